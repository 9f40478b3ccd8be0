"""Running the real command, alone or as several sites."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from tests.support.networks import make_network

SUBPERT = [sys.executable, "-m", "subpert"]
DEADLINE = 120
#: So small a penalty keeps a job running until the test ends it.
ENDLESS = ["--penalty", "1e-6", "--max-rounds", "100000000"]


def run(*arguments, cwd=None):
    command = [*SUBPERT, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=cwd, timeout=DEADLINE)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def run_python(program, cwd=None):
    command = [sys.executable, "-c", program]
    done = subprocess.run(command, capture_output=True, text=True, cwd=cwd, timeout=DEADLINE)
    assert done.returncode == 0, done.stderr
    return done


def launch(*arguments):
    done = run("launch", *arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def wait_until(condition, what):
    deadline = time.monotonic() + DEADLINE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return found


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


class Processes:
    """Commands in the background, with their output in files. Leaving the block ends them."""

    def __init__(self, folder):
        self.folder = folder
        self.processes = {}

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for process in self.processes.values():
            process.kill()
            process.wait()

    def spawn(self, name, *arguments, cwd=None, **more):
        out, err = (self.folder / f"{name}.{stream}" for stream in ("out", "err"))
        with out.open("w") as stdout, err.open("w") as stderr:
            self.processes[name] = subprocess.Popen(
                [*SUBPERT, *map(str, arguments)],
                stdout=stdout,
                stderr=stderr,
                cwd=cwd or self.folder,
                **more,
            )
        return self.processes[name]

    def stderr(self, name):
        return (self.folder / f"{name}.err").read_text()

    def finish(self, name):
        status = self.processes[name].wait(DEADLINE)
        assert "Traceback" not in self.stderr(name), self.stderr(name)
        stdout = (self.folder / f"{name}.out").read_text()
        return subprocess.CompletedProcess(name, status, stdout, self.stderr(name))


class Sites(Processes):
    """Peers started one by one, each with a small array to average."""

    def __init__(self, folder, graph):
        super().__init__(folder)
        self.roster, _ = make_network(folder, graph)
        self.names = graph.names
        self.values = np.random.default_rng(0).normal(size=(graph.size, 4))
        for name, values in zip(self.names, self.values, strict=True):
            np.save(folder / f"{name}.npy", values)

    def address(self, name):
        return self.roster.cards[self.roster.index(name)].address

    def start(self, name, *options, file=None):
        files = [file or f"{name}.npy", "--network", "network.toml", "--key", f"{name}.key"]
        return self.spawn(name, "peer", "average", *files, "--json", *options)

    def start_all(self, *options, **own):
        for name in self.names:
            self.start(name, *options, *own.get(name, ()))

    def assert_all_right(self):
        for name in self.names:
            done = self.finish(name)
            assert done.returncode == 0, done.stderr
            found = json.loads(done.stdout)["array"]
            np.testing.assert_allclose(found, self.values.mean(axis=0), rtol=0, atol=1e-9)
