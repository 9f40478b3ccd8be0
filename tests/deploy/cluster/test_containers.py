"""Clusters on a real Docker engine. The base is made locally, so no registry is asked."""

import fcntl
import json
import os
import re
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from coordinator_free.errors import InputError
from deploy.cluster import engine
from deploy.cluster.base import local_base
from tests.support.containers import SEARCH, WINE, wine_fit

ROOT = Path(__file__).parents[3]

pytestmark = [pytest.mark.xdist_group("docker"), pytest.mark.timeout(900)]


def run(*command, check=True, **more):
    words = list(map(str, command))
    done = subprocess.run(words, capture_output=True, text=True, timeout=600, **more)
    assert not (check and done.returncode), done.stdout + done.stderr
    return done


@pytest.fixture(scope="module", autouse=True)
def images(tmp_path_factory):
    try:
        engine.require_engine()
        engine.compose_command()
    except InputError as error:
        pytest.skip(str(error).splitlines()[0])
    # Workers take turns, or one would remove layers that another is building on.
    with (tmp_path_factory.getbasetemp().parent / "docker.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        untagged = ["docker", "images", "-q", "-f", "dangling=true", "-f", "label=app=subpert"]
        earlier = run("docker", "images", "--format", "{{.ID}} {{.Repository}}:{{.Tag}}").stdout
        base, image = local_base(ROOT), f"subpert-test:{os.urandom(4).hex()}"
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("SUBPERT_BASE", base)
            patch.setenv("SUBPERT_IMAGE", image)
            patch.setenv("SUBPERT_NO_PULL", "1")
            yield
        made = [image, *run(*untagged).stdout.split(), base]
        run("docker", "rmi", *(name for name in made if name not in earlier), check=False)


class Cluster:
    """Driven by plain Compose commands."""

    def __init__(self, folder):
        self.name = f"subpert-test-{os.urandom(4).hex()}"
        self._compose = [*engine.compose_command(), "-f", folder / "docker-compose.yml"]

    def compose(self, *words):
        return run(*self._compose, "-p", self.name, *words).stdout

    def container(self, service):
        labels = (f"project={self.name}", f"service={service}")
        filters = [f"--filter=label=com.docker.compose.{label}" for label in labels]
        return run("docker", "ps", "--all", "--quiet", *filters).stdout.strip()

    def inside(self, service, *command, **more):
        return run("docker", "exec", "-i", self.container(service), *command, **more)

    def copy(self, service, path, to):
        run("docker", "cp", f"{self.container(service)}:{path}", to)
        return to

    def status(self, service):
        return int(run("docker", "wait", self.container(service)).stdout)

    def log(self, service):
        done = run("docker", "logs", self.container(service))
        return done.stdout + done.stderr

    def await_key(self, service):
        deadline = time.monotonic() + 120
        while "made a key" not in self.log(service):
            assert time.monotonic() < deadline, self.log(service)
            time.sleep(0.2)


@contextmanager
def cluster_in(folder):
    cluster = Cluster(folder)
    try:
        yield cluster
    finally:
        cluster.compose("down", "--volumes", "--timeout", "1")


def write_cluster(folder, *arguments):
    # With this mask, the source and the data are their owner's alone.
    run(sys.executable, "-m", "subpert", "compose", *arguments, "--out", folder, umask=0o077)
    return folder


def run_up(folder, *options):
    """What `make cluster` runs. It must leave nothing behind, however the job ends."""
    done = run(sys.executable, "-m", "deploy.cluster.up", folder, *options, check=False)
    project = re.search(r"subpert-[0-9a-f]{8}", done.stdout + done.stderr)
    assert project, done.stdout + done.stderr
    for listing in (["ps", "--all"], ["network", "ls"], ["volume", "ls"]):
        assert project[0] not in run("docker", *listing).stdout
    return done


def test_committed_cluster_prints_the_pooled_answer_and_the_audit_and_exits(tmp_path):
    peers = [f"peer-{number}" for number in range(1, 9)]
    with cluster_in(ROOT) as cluster:
        printed = cluster.compose("up", "--build", "--no-color")
        assert {cluster.status(service) for service in (*peers, "tap", "report")} == {0}
        sites = cluster.copy("setup", "/sites", tmp_path / "sites")
        out = cluster.copy("report", "/board/out", tmp_path / "out")
    rows = [np.loadtxt(sites / peer / "data.csv", delimiter=",", skiprows=1) for peer in peers]
    found = json.loads((out / "result.json").read_text())["result"]
    np.testing.assert_allclose(list(found.values()), np.mean(rows, axis=0), rtol=0, atol=1e-9)
    assert "Largest error against the pooled data" in printed
    assert len(re.findall(r"peer-\d +protected", printed)) == 8
    audit = json.loads(run(sys.executable, "-m", "subpert", "audit", out, "--json").stdout)
    assert audit["plaintext_messages"] > 50


@pytest.mark.skipif(not WINE.exists(), reason="needs the wine data in ../shared")
def test_ten_containers_fit_the_wine_data_as_numpy_does(tmp_path):
    job = ["lstsq", WINE, "--target", "quality", "--peers", 10, "--seed", 1]
    done = run_up(write_cluster(tmp_path / "wine", *job), "--out", tmp_path / "out")
    assert done.returncode == 0, done.stdout + done.stderr
    found = json.loads((tmp_path / "out" / "result.json").read_text())["result"]
    np.testing.assert_allclose(list(found.values()), wine_fit(), rtol=1e-6)


def test_a_job_that_does_not_converge_gives_status_4_and_no_result(tmp_path):
    folder = write_cluster(tmp_path / "cluster", "average", "--peers", 3, "--max-rounds", 2)
    done = run_up(folder, "--out", tmp_path / "out")
    assert done.returncode == 4, done.stdout + done.stderr
    assert not list((tmp_path / "out").iterdir())


def test_peers_see_only_their_own_secrets_and_a_run_after_a_killed_one_has_new_keys(tmp_path):
    column = "Cost $HOME \"net\" 'é'"
    names = ["-A $USER", 'St. Mary\'s "B"', "c=${C}"]
    values = np.random.default_rng(1).normal(size=(3, 4))
    for name, own in zip(names, values.tolist(), strict=True):
        lines = ['"{}"'.format(column.replace('"', '""')), *map(repr, own)]
        (tmp_path / f"{name}.csv").touch(mode=0o600)
        (tmp_path / f"{name}.csv").write_text("\n".join(lines))
    files = [tmp_path / f"{name}.csv" for name in names]
    folder = write_cluster(tmp_path / "a $b", "average", *files, "--topology", "complete")

    with cluster_in(folder) as cluster:
        # Without peer-3, the others hold their keys and wait.
        cluster.compose("up", "--build", "--detach", "setup", "peer-1", "peer-2", "tap", "report")
        secrets = {f"data {n}": repr(own[0]) for n, own in enumerate(values.tolist(), start=1)}
        for number in (1, 2):
            cluster.await_key(f"peer-{number}")
            key = cluster.inside(f"peer-{number}", "cat", f"/tmp/{names[number - 1]}.key").stdout
            secrets[f"key {number}"] = re.search(r"PRIVATE KEY-----\s+(\S+)", key)[1]
        readable = {"peer-1": ["data 1", "key 1"], "peer-2": ["data 2", "key 2"], "tap": []}
        for service, own in readable.items():
            search = cluster.inside(service, "python", "-c", SEARCH, input=json.dumps(secrets))
            assert json.loads(search.stdout) == own
            process = cluster.inside(service, "cat", "/proc/1/status").stdout
            assert re.search(r"Uid:\s+[1-9]", process)
            assert re.search(r"CapBnd:\s+0+\n", process)
        for service, allowed in (("peer-1", True), ("peer-2", False)):
            done = cluster.inside(service, "sh", "-c", ": >> /board/peer-1/card", check=False)
            assert (done.returncode == 0) == allowed

        run("docker", "kill", cluster.container("peer-2"))
        cluster.compose("up", "--detach", "--no-deps", "peer-3")
        statuses = [cluster.status(service) for service in ("peer-1", "peer-3", "report", "tap")]
        assert statuses == [3, 3, 3, 0]
        assert f"peer-2 ({names[1]}) died" in cluster.log("report")

        cluster.compose("up")
        assert cluster.status("report") == 0, cluster.log("report")
        assert len(set(re.findall(r"fingerprint (.+)", cluster.log("peer-1")))) == 2
        kept = cluster.copy("report", "/board/out/result.json", tmp_path / "result.json")
    found = json.loads(kept.read_text())["result"]
    assert found == {column: pytest.approx(values.mean(), abs=1e-9)}
