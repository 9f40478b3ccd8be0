"""Jobs and standing sites on a real Kubernetes node, in namespaces that enforce `restricted`."""

import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner

from coordinator_free import __version__
from deploy.cluster.folder import SOURCE
from deploy.main import subpert
from tests.support.containers import SEARCH, WINE, wine_fit
from tests.support.kubernetes import IMAGE, Namespace, eventually, needs_node

pytestmark = needs_node

INDEX = "batch.kubernetes.io/job-completion-index"
#: So small a penalty takes thousands of rounds, which leaves time to interfere.
SLOW = ["--topology", "ring", "--max-rounds", 10**7, "--penalty"]


class Job:
    def __init__(self, namespace, folder, *arguments):
        self.namespace, self.folder, self.name = namespace, folder, f"subpert-{folder.name}"
        words = [*arguments, "--engine", "kubernetes", "--image", IMAGE, "--out", folder]
        CliRunner().invoke(subpert, ["compose", *map(str, words)], catch_exceptions=False)

    def start(self):
        self.namespace.apply(self.folder)

    def selector(self, index):
        return f"job-name={self.name},{INDEX}={index}"

    def pod(self, index):
        (pod,) = self.namespace.get("pods", "-l", self.selector(index))["items"]
        return pod

    def log(self, index):
        words = ["logs", "--tail=-1", "-l", self.selector(index)]
        return self.namespace.run(*words, check=False).stdout

    def await_links(self, index):
        eventually(lambda: "is linked to all" in self.log(index))

    def inside(self, index, *command, **more):
        name = self.pod(index)["metadata"]["name"]
        return self.namespace.run("exec", "-i", name, "--", *command, **more).stdout

    def ending(self, seconds=180):
        def ended():
            conditions = self.namespace.get("job", self.name)["status"].get("conditions", [])
            return {each["type"] for each in conditions} & {"Complete", "Failed"}

        return eventually(ended, seconds).pop()

    def document(self):
        assert self.ending() == "Complete", self.log(0)
        return json.loads(self.log(0).splitlines()[-1])

    def host_status(self):
        return self.pod(0)["status"]["containerStatuses"][0]["state"]["terminated"]["exitCode"]

    def fingerprint(self, index):
        return re.search("fingerprint (.+)", self.log(index))[1]


@pytest.fixture
def new_namespace():
    made = []

    def make():
        made.append(Namespace(f"test-{os.urandom(4).hex()}"))
        return made[-1]

    yield make
    for one in made:
        print(one.run("logs", "--prefix", "-l", "app.kubernetes.io/name", check=False).stdout)
        print(one.run("get", "events", check=False).stdout)
        one.remove()


@pytest.fixture
def namespace(new_namespace):
    return new_namespace()


def test_the_namespace_refuses_a_pod_that_is_not_restricted(namespace):
    refused = namespace.run("run", "plain", "--image", IMAGE, "--dry-run=server", check=False)
    assert refused.returncode and 'violates PodSecurity "restricted' in refused.stderr


@pytest.mark.skipif(not WINE.exists(), reason="needs the wine data in ../shared")
def test_eight_pods_fit_the_wine_data_to_8_digits(namespace, tmp_path):
    job = Job(namespace, tmp_path / "wine", "lstsq", WINE, "--target", "quality", "--peers", 8)
    job.start()
    found = job.document()
    np.testing.assert_allclose(list(found["result"].values()), wine_fit(), rtol=5e-9)
    assert re.search(r"(?m)^alcohol +0\.276197", job.log(0))
    assert len(re.findall(r"peer-\d +protected", job.log(0))) == 8
    assert found["audit"]["plaintext_messages"] > 50


def test_a_deleted_pod_fails_the_job_by_name_and_the_next_job_has_new_keys(namespace, tmp_path):
    job = Job(namespace, tmp_path / "slow", "average", "--peers", 4, *SLOW, 0.003)
    job.start()
    job.await_links(3)
    first_key = job.fingerprint(3)
    namespace.run("delete", "pod", "-l", job.selector(3), "--wait=false")
    # Well within --timeout, after which even a pod that nobody missed would end the job.
    assert job.ending(60) == "Failed"
    assert "there is no result: peer-3 died or was stopped" in job.log(0)
    assert job.host_status() == 3
    assert not any("x01" in job.log(index) for index in range(5))
    events = namespace.get("events", "--field-selector", "reason=SuccessfulCreate")["items"]
    assert len(events) == 5, "a pod was replaced"

    namespace.run("delete", "job", job.name, "--cascade=foreground")
    job.start()
    found = job.document()
    rows = [np.loadtxt(f, delimiter=",", skiprows=1) for f in job.folder.glob("data/peer-*/*")]
    assert "x01" in job.log(0) and "Largest error against the pooled data" in job.log(0)
    np.testing.assert_allclose(list(found["result"].values()), np.mean(rows, 0), rtol=0, atol=1e-9)
    assert job.fingerprint(3) != first_key


def test_a_pod_reads_only_its_own_secrets_and_a_deleted_host_fails_the_job(namespace, tmp_path):
    values = np.random.default_rng(1).normal(size=3).tolist()
    files = [tmp_path / f"{name}.csv" for name in ("-A $(INDEX)", 'St. Mary\'s "B"', "c=é")]
    for file, value in zip(files, values, strict=True):
        file.write_text(f"cost\n{value!r}\n")
    job = Job(namespace, tmp_path / "endless", "average", *files, *SLOW, 1e-5)
    job.start()
    secrets = {f"data {index}": repr(value) for index, value in enumerate(values, start=1)}
    for index in (1, 2):
        job.await_links(index)
        key = job.inside(index, "sh", "-c", "cat /tmp/*/own.key")
        secrets[f"key {index}"] = re.search(r"PRIVATE KEY-----\s+(\S+)", key)[1]
    for index, own in {0: [], 2: ["data 2", "key 2"]}.items():
        found = job.inside(index, "python", "-c", SEARCH, input=json.dumps(secrets))
        assert json.loads(found) == own
    assert "serviceaccount" not in job.inside(1, "cat", "/proc/mounts")

    namespace.run("delete", "pod", "-l", job.selector(0), "--wait=false")
    assert job.ending(60) == "Failed"


def test_peers_on_volume_claims_give_the_answer_or_name_a_missing_file(namespace, tmp_path):
    values = {"east": 1.5, "north": 4.0, "west": 16.25}
    for name, value in values.items():
        namespace.claim(name, tmp_path / name)
        (tmp_path / name / "my $(INDEX).csv").write_text(f"cost\n{value}\n")
    claims = [word for name in values for word in ("--claim", f"{name}:my $(INDEX).csv")]
    good = Job(namespace, tmp_path / "good", "average", *claims)
    bad = Job(namespace, tmp_path / "bad", "average", *claims[:-1], "west:absent.csv")
    good.start()
    bad.start()
    assert good.document()["result"] == {"cost": pytest.approx(np.mean([*values.values()]))}
    assert bad.ending() == "Failed"
    assert "peer-3 (west) cannot use its data" in bad.log(0)
    assert bad.host_status() == 2
    assert "absent.csv does not exist" in namespace.run("logs", f"job/{bad.name}-peer-3").stdout


def test_a_standing_sites_pod_is_deleted_and_comes_back_with_its_ledger(new_namespace, tmp_path):
    def subpert(*words):
        command = [sys.executable, "-m", "subpert", *words]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)

    def ask():
        job = ["describe", "--features", "age,cost", "--data", "visits", "--json"]
        return subpert("ask", *job, "--network", "network.toml", "--key", "ann.key")

    def ledger():
        command = ["python", "-m", "subpert", "ledger", "/site/site.toml", "--json"]
        return json.loads(north.run("exec", pod, "--", *command).stdout)

    def ready_pod(site):
        for found in site.get("pods")["items"]:
            if any(status["ready"] for status in found["status"].get("containerStatuses", [])):
                return found["metadata"]["uid"]
        return None

    sites = {name: new_namespace() for name in ("north", "south", "west")}
    north, pod = sites["north"], "subpert-site-0"
    for name, site in sites.items():
        subpert("keygen", name, "--address", f"subpert-site.{site.name}.svc.cluster.local:7700")
    subpert("keygen", "ann")
    subpert("network", *(f"{name}.card" for name in (*sites, "ann")))
    rows = np.random.default_rng(1).normal(50, 10, size=(3, 30, 4))
    for (name, site), own in zip(sites.items(), rows, strict=True):
        folder = shutil.copytree(SOURCE / "deploy/cluster/standing", tmp_path / name)
        shutil.copy(tmp_path / f"{name}.key", folder / "site.key")
        shutil.copy(tmp_path / "network.toml", folder)
        text = (folder / "kustomization.yaml").read_text()
        for key, old, new in zip(
            ("newName", "newTag"), ("subpert-cluster", __version__), IMAGE.split(":"), strict=True
        ):
            text = text.replace(f"{key}: {old}", f"{key}: {new}")
        (folder / "kustomization.yaml").write_text(text)
        site.claim("subpert-data", folder / "data")
        site.volume(f"ledger-{pod}", folder / "ledger")
        header = {"header": "age,sex,bmi,cost", "comments": ""}
        np.savetxt(folder / "data" / "visits.csv", own, delimiter=",", **header)
        site.apply(folder)
    first, *_ = [eventually(lambda site=site: ready_pod(site)) for site in sites.values()]

    done = ask()
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["result"]["cost"] == pytest.approx(rows[..., 3].mean(), 1e-12)
    before = ledger()
    assert [(entry["asker"], entry["outcome"]) for entry in before] == [("ann", "done")]

    north.run("delete", "pod", pod)
    assert eventually(lambda: ready_pod(north)) != first
    assert ledger() == before
    assert "WARNING" not in north.run("logs", pod).stdout

    # Only a site that remembers the first job's rows can tell that this total would expose one.
    with (tmp_path / "north" / "data" / "visits.csv").open("a") as file:
        file.write("51,49,50,52\n")
    refused = ask()
    assert refused.returncode == 2 and "differ" in refused.stderr, refused.stderr
    assert [entry["outcome"] for entry in ledger()] == ["done", "refused"]
