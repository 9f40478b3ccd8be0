"""Each command of the README runs as typed, unless its prompt says that it is for one of several
machines. `make test` is this suite.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from deploy.cluster import engine
from deploy.cluster.base import local_base

ROOT = Path(__file__).parents[1]
BLOCKS = re.findall(r"```console\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
LINES = [line for block in BLOCKS for line in block.splitlines() if not re.match(r"\S+\$ ", line)]

slow_set_up = pytest.mark.skipif(
    not os.environ.get("SUBPERT_TEST_SET_UP"),
    reason="installs from a package index, so it runs with SUBPERT_TEST_SET_UP=1, as in .ci/run",
)


def commands(*starts):
    found = [line for line in LINES if line.startswith(starts)]
    assert found, starts
    return found


def type_in(line, folder, programs=None, **variables):
    path = os.pathsep.join([str(programs or Path(sys.executable).parent), os.environ["PATH"]])
    # An outer make must not pass its flags on.
    environment = os.environ | {"PATH": path, "MAKEFLAGS": ""} | variables
    done = subprocess.run(
        line, shell=True, cwd=folder, env=environment, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, (line, done.stderr)
    return done.stdout


def test_no_command_is_left_out():
    assert commands("subpert ", "make demo", "make test", "pip ", "docker compose up") == LINES


def test_the_subpert_commands_run_on_the_samples(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    printed = "".join(type_in(line, tmp_path) for line in commands("subpert "))
    assert "240 rows" in printed and "protected" in printed
    assert (tmp_path / "run" / "report.html").exists() and (tmp_path / "network.toml").exists()


@slow_set_up
@pytest.mark.timeout(900)
def test_a_fresh_clone_runs_the_demo_and_installs(tmp_path):
    shutil.copytree(ROOT, clone := tmp_path / "clone", ignore=shutil.ignore_patterns(".*", "out"))
    (demo,), (install,) = commands("make demo"), commands("pip ")
    assert re.findall(r"exposed (\d+) of 20", type_in(demo, clone)) == ["20", "0"]
    # The demo's environment has the libraries already. The copy in it now replaces the clone.
    programs = clone / ".venv" / "bin"
    type_in(install, clone, programs)
    shutil.rmtree(clone / "deploy")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    assert "240 rows" in type_in(commands("subpert launch")[0], tmp_path, programs)


@slow_set_up
@pytest.mark.timeout(900)
@pytest.mark.xdist_group("docker")
@pytest.mark.skipif(not engine.succeeds("docker", "compose", "ls"), reason="needs Compose 2")
def test_docker_compose_up_gives_the_pooled_answer():
    name = f"subpert-test-{os.urandom(4).hex()}"
    variables = {"SUBPERT_BASE": local_base(ROOT), "SUBPERT_IMAGE": name}
    variables["COMPOSE_PROJECT_NAME"] = name
    try:
        printed = type_in(commands("docker")[0], ROOT, **variables)
    finally:
        type_in("docker compose down --volumes --rmi all", ROOT, **variables)
    assert (
        float(re.search(r"Largest error against the pooled data: ([\d.e-]*\d)", printed)[1]) < 1e-9
    )
