"""What a release wrote still opens, and what was written against it still runs."""

import csv
import json
import runpy
import shutil
import tomllib
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from tests.support.commands import Processes, launch, run
from tests.support.networks import reserved_port
from tests.support.surface import surface

RELEASED = Path(__file__).parent / "released"
FILES = RELEASED / "files"
SITES = ("north", "south", "west")
TABLES = [Path(__file__).parents[1] / "examples" / f"{name}.csv" for name in SITES]
#: Keys that must stay, but whose values tell of one run rather than of the data.
OF_THE_RUN = {"error_bound", "spread_digits", "rounds", "messages", "bytes", "leak_bits", "edges"}
OF_THE_RUN |= {"peers", "protocol_seconds", "peak_memory_bytes", "subpert_version", "version"}


def assert_holds(found, released, where=""):
    """`found` may have gained keys."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert key in found, f"{where}/{key}"
            if key not in OF_THE_RUN:
                assert_holds(found[key], value, f"{where}/{key}")
    elif isinstance(released, float):
        assert found == pytest.approx(released, rel=1e-6), where
    else:
        assert found == released, where


def test_every_released_flag_name_and_parameter_is_still_there():
    now = surface()
    for name, members in json.loads((RELEASED / "surface.json").read_text()).items():
        assert name in now
        # A list, not a set: callers may give parameters by position.
        assert [member for member in now[name] if member in members] == members, name


@pytest.mark.parametrize("job", ["average-pdmm", "lstsq-tree", "describe", "lasso", "logistic"])
def test_a_released_job_file_gives_the_released_result(job, tmp_path):
    released = json.loads((FILES / job / "result.json").read_text())
    launch(released["task"], *TABLES, "--job", FILES / job / "job.toml", "--out", tmp_path)
    assert_holds(json.loads((tmp_path / "result.json").read_text()), released)
    old, new = (
        list(csv.reader((folder / "result.csv").read_text().splitlines()))
        for folder in (FILES / job, tmp_path)
    )
    assert new[0][: len(old[0])] == old[0]
    assert [row[0] for row in new] == [row[0] for row in old]


@pytest.mark.parametrize("job", ["average-pdmm", "average-unmasked", "lstsq-tree"])
def test_released_captures_and_views_give_the_released_audit(job):
    released = json.loads((FILES / job / "audit.json").read_text())
    found = json.loads(run("audit", FILES / job, "--json").stdout)
    for key in ("sealed_messages", "plaintext_messages", "tapped_links"):
        assert found[key] == released[key]
    for name, finding in released["peers"].items():
        now = found["peers"][name]
        assert now.keys() >= finding.keys()
        assert (now["verdict"], now["estimate_of"]) == (finding["verdict"], finding["estimate_of"])
        assert now["estimate"] == pytest.approx(finding["estimate"], rel=1e-6, abs=1e-3)


def test_released_cards_make_the_released_network(tmp_path):
    cards, released = sorted((FILES / "cards").glob("*.card")), FILES / "cards" / "network.toml"
    assert run("network", *cards, "--out", tmp_path / "network.toml").returncode == 0
    old, new = (tomllib.loads(path.read_text()) for path in (released, tmp_path / "network.toml"))
    assert (new["peers"], new["edges"]) == (old["peers"], old["edges"])
    listed = run("check", released).stdout
    assert "3692 c624 bbf7 18b3 1ae5 29fa b72a 7c87" in listed
    assert "[::1]:7403" in listed


def write_released_key(name, folder):
    """A key file as that release wrote it, built here so that no private key is committed."""
    secret = Ed25519PrivateKey.generate()
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, f"subpert peer {name}")])
    certificate = (
        x509.CertificateBuilder(subject, subject, secret.public_key(), x509.random_serial_number())
        .not_valid_before(datetime(1970, 1, 1, tzinfo=UTC))
        .not_valid_after(datetime(9999, 12, 31, tzinfo=UTC))
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .sign(secret, None)
        .public_bytes(serialization.Encoding.PEM)
        .decode()
    )
    private = secret.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    ).decode()
    (path := folder / f"{name}.key").touch(mode=0o600)
    path.write_text(
        '# Secret. This file never leaves its site.\nformat = "subpert-key"\nversion = 1\n'
        f'name = "{name}"\ncertificate = """\n{certificate}"""\nprivate_key = """\n{private}"""\n'
    )
    return certificate


def test_released_keys_run_a_job_in_a_released_network_file(tmp_path):
    network = (FILES / "cards" / "network.toml").read_text()
    for card in tomllib.loads(network)["peers"]:
        network = network.replace(card["certificate"], write_released_key(card["name"], tmp_path))
        network = network.replace(card["address"], str(reserved_port()))
    (tmp_path / "network.toml").write_text(network)
    shutil.copy(FILES / "average-pdmm" / "job.toml", tmp_path)
    ages = np.concatenate([np.loadtxt(t, delimiter=",", skiprows=1, usecols=0) for t in TABLES])
    with Processes(tmp_path) as peers:
        for name, table in zip(SITES, TABLES, strict=True):
            files = ["--job", "job.toml", "--network", "network.toml", "--key", f"{name}.key"]
            peers.spawn(name, "peer", "average", table, *files, "--json")
        for name in SITES:
            done = peers.finish(name)
            assert done.returncode == 0, done.stderr
            assert json.loads(done.stdout)["result"]["age"] == pytest.approx(ages.mean(), rel=1e-9)


@pytest.mark.parametrize(
    ("program", "expected"),
    [
        ("python_page", "intercept"),
        ("paper_page", "0.54150982"),
        ("clocks", "garden  +2.3125"),
        ("federated_averaging", " 2.0091953"),
        ("huber", "real peers [ 2.079736"),
    ],
)
def test_a_released_program_still_runs(program, expected, capsys):
    runpy.run_path(str(RELEASED / "programs" / f"{program}.py"), run_name="__main__")
    assert expected in capsys.readouterr().out
