"""What forked peers share with the launcher and with each other."""

import json
import signal
import subprocess
import sys

import pytest

from coordinator_free.graphs import topologies
from tests.support.commands import run_python
from tests.support.networks import make_network

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only on Linux are peers forked")

LAUNCH = """
import sys
from deploy.main import main
sys.argv[1:] = ["launch", "lstsq", "--peers", "4", "--topology", "ring", "--json", *{more}]
main()
"""

#: The key share is on X25519 or on P-256.
FIRST_FLIGHTS = """
import os, re
from pathlib import Path
from peer.identity.keys import Key
from peer.identity.roster import Roster
from peer.link.tls import Credentials
from peer.session import secret_bytes

other = Roster.read(Path("network.toml")).cards[1]
secret_bytes(2**20)
for _ in range(4):
    if not os.fork():
        tls = Credentials(Key.read(Path("a.key"))).start(other, server_side=False)
        hello = tls.shake(b"")
        key_share = re.search("(?:0024001d0020|004500170041)(.{64})", hello.hex())[1]
        print(hello[11:43].hex(), key_share, secret_bytes(2**20)[:32].hex(), flush=True)
        os._exit(0)
    os.wait()
"""

#: Lists the key and data files that the launcher opens, its forks, and whether it could make a key.
WATCH = """
import os, sys
launcher = os.getpid()
def watch(event, arguments):
    if event == "os.fork":
        print("fork", "cryptography.x509" in sys.modules, file=sys.stderr)
    elif event == "open" and os.getpid() == launcher and str(arguments[0])[-4:] in (".key", ".csv"):
        print(str(arguments[0])[-3:], file=sys.stderr)
sys.addaudithook(watch)
"""


def test_forked_peers_draw_different_secrets(tmp_path):
    make_network(tmp_path, topologies.ring("ab"))
    drawn = run_python(FIRST_FLIGHTS, cwd=tmp_path).stdout.split()
    assert len(set(drawn)) == len(drawn) == 12


def test_the_launcher_touches_no_key_and_no_data_before_its_last_fork():
    seen = run_python(WATCH + LAUNCH.format(more=[])).stderr.splitlines()
    assert seen[:5] == ["fork False"] * 5
    assert set(seen[5:]) == {"csv"}  # the data that it generates


def test_a_launch_works_where_peers_cannot_be_forked():
    spawning = "from deploy.launcher import processes; processes.FORKS = False\n"
    more = ["--tap", "peer-1:peer-2", "--optimizer", "tree"]
    report = json.loads(run_python(spawning + LAUNCH.format(more=more)).stdout)
    assert report["pooled_error"] < 1e-9 and report["audit"]["plaintext_messages"] > 0


def test_long_turns_keep_the_priority_and_the_policy_that_a_user_chose():
    ask = "from deploy.launcher.scheduling import take_long_turns; take_long_turns()"
    show = "print(os.nice(0), os.sched_getscheduler(0) == os.SCHED_IDLE)"
    assert run_python(f"import os; os.nice(40); {ask}; {show}").stdout == "19 False\n"
    idle = "os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))"
    assert run_python(f"import os; {idle}; {ask}; {show}").stdout.endswith(" True\n")


#: Kills the launcher from within the keysmith, which then goes on writing keys slowly.
KILL_AMID_KEYS = """
import os, signal, sys, tempfile, time
launcher, tempfile.tempdir = os.getpid(), os.getcwd()
def watch(event, arguments):
    if event == "open" and str(arguments[0]).endswith("1.key") and os.getppid() == launcher:
        os.kill(launcher, signal.SIGKILL)
    elif event == "os.rmdir":
        time.sleep(0.2)
    elif event == "open" and str(arguments[0]).endswith(".key"):
        time.sleep(0.12)
sys.addaudithook(watch)
"""


def test_a_launcher_that_is_killed_while_keys_are_written_leaves_none(tmp_path):
    command = [sys.executable, "-c", KILL_AMID_KEYS + LAUNCH.format(more=[])]
    # The output ends only when the keysmith has exited too.
    finished = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=60)
    assert (finished.returncode, finished.stderr) == (-signal.SIGKILL, b"")
    assert list(tmp_path.iterdir()) == []
