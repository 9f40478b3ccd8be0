"""The library in someone else's process, and in someone else's folder."""

import subprocess
import sys

import pytest

from coordinator_free.graphs import topologies
from tests.support.commands import run, run_python
from tests.support.networks import make_network

HOST = """
import gc, os, resource, signal, threading
from concurrent.futures import ThreadPoolExecutor

def state():
    return dict(
        limit=resource.getrlimit(resource.RLIMIT_NOFILE),
        environment=dict(os.environ),
        collector=(gc.isenabled(), gc.get_freeze_count()),
        signals=list(map(signal.getsignal, (signal.SIGINT, signal.SIGTERM, signal.SIGCHLD))),
        threads=threading.active_count(),
        descriptors=len(os.listdir("/proc/self/fd")),
        children=open(f"/proc/self/task/{os.getpid()}/children").read(),
    )

def site(name):
    with subpert.connect("network.toml", f"{name}.key") as session:
        return round(session.sum(1.0))

resource.setrlimit(resource.RLIMIT_NOFILE, (256, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
before = state()
import subpert
with ThreadPoolExecutor(3) as pool:
    assert list(pool.map(site, "abc")) == [3, 3, 3]
    assert pool.submit(subpert.launch, "average", [[1.0], [3.0]]).result().array.round() == 2
assert state() == before, (state(), before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's /proc")
def test_a_session_and_a_launch_leave_the_process_as_it_was(tmp_path):
    make_network(tmp_path, topologies.ring("abc"))
    run_python(HOST, cwd=tmp_path)


def test_the_command_runs_nothing_from_the_working_folder(tmp_path):
    for name in ("deploy", "peer", "click"):
        (tmp_path / f"{name}.py").write_text("open('ran', 'w')")
    assert run("launch", "average", "--peers", 2, cwd=tmp_path).returncode == 0
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("hiding", "program"),
    [
        ("peer", "import subpert; subpert.connect"),
        ("deploy", "import subpert; subpert.launch('', [])"),
    ],
)
def test_a_file_that_hides_our_package_is_named_and_not_run(tmp_path, hiding, program):
    (tmp_path / f"{hiding}.py").write_text("open('ran', 'w')")
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, timeout=60
    )
    assert f"{hiding}.py hides subpert's own package" in done.stderr
    assert not (tmp_path / "ran").exists()
