"""A room as its commands run it, timed from the host's Enter."""

import json
import subprocess
import time
from contextlib import ExitStack
from statistics import fmean
from threading import Timer
from typing import NamedTuple

import numpy as np

from coordinator_free.errors import NetworkError
from deploy.bench.contenders import SUBPERT, reserved_port
from deploy.bench.work import SEED

_CODE = "7-violet-anchor"
_LONGEST_SECONDS = 600.0


class RoomRun(NamedTuple):
    #: From the start, through the roll call, consent and links, until the host has the result.
    seconds: float
    rounds: int
    relayed: int
    error: float


def run_room(people: int, *join_options: str) -> RoomRun:
    values = np.random.default_rng(SEED).lognormal(11, 0.5, people).round(2).tolist()
    with ExitStack() as stack:
        at = str(reserved_port(stack))

        def spawn(*arguments: str, stream: int) -> "subprocess.Popen[str]":
            process = subprocess.Popen(
                [*SUBPERT, *arguments, "--json"],
                stdin=stream,
                stdout=subprocess.PIPE,
                stderr=stream,
                text=True,
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        host = spawn("host", "average", "--code", _CODE, "--listen", at, stream=subprocess.PIPE)
        watchdog = Timer(_LONGEST_SECONDS, host.kill)
        watchdog.start()
        stack.callback(watchdog.cancel)
        join = ("join", _CODE, "--at", at, "--yes", "--timeout", "300", *join_options)
        guests = [spawn(*join, "--value", str(v), stream=subprocess.DEVNULL) for v in values]
        if not any(f"({people} of {people})" in line for line in host.stderr or ()):
            raise NetworkError("the benchmark's room closed before all had joined")

        started = time.monotonic()
        print(file=host.stdin, flush=True)
        first_line = host.stdout.readline() if host.stdout else ""
        seconds = time.monotonic() - started
        if not first_line or not host.stdout:
            raise NetworkError(f"the benchmark's room failed\n{host.communicate()[1][-500:]}")
        report = json.loads(first_line + host.stdout.read())
        reports = [report, *(json.loads(guest.communicate(timeout=60)[0]) for guest in guests)]

    error = max(abs(own["result"]["value"] / fmean(values) - 1) for own in reports)
    if error > 1e-9 or len(report["sites"]) != people:
        raise NetworkError(f"the benchmark's room is off by {error:.1e}, or left someone out")
    relayed = sum(len(own.get("relayed") or ()) for own in reports[1:]) // 2
    return RoomRun(seconds, report["rounds"], relayed, error)
