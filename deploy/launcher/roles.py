"""What the peers and the tap do. They are forked from a launcher that holds no key and no data."""

import hashlib
import json
import math
import socket
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from coordinator_free.job import Job
from coordinator_free.protocols.node import Progress
from deploy.launcher.line import Line
from peer.events import Events
from peer.files import explained_write
from peer.identity.address import Address
from peer.imports import load_compiled_part
from peer.site import Site
from peer.tables.options import ReadOptions
from peer.work import computes_p_values, open_data, run_peer

ARRAY_FILE = "result.npy"
_BATCH_SECONDS = 0.1


def be_peer(site: Site, job: Job, line: Line, await_order: Callable[[], Any]) -> None:
    """Run exactly what `subpert peer` runs, on the file that the order names.

    The public network and job come with the fork, so that no peer spends time on parsing them.
    """
    if computes_p_values(site, job):
        load_compiled_part("scipy.special", "_ufuncs")  # a tenth of the whole package's 0.3 s
    file, reading = await_order()
    events = _Forwarded(line, speaks_for_all=site.index == site.roster.graph.tree.root)
    data = open_data(Path(file), ReadOptions(**reading))
    result = run_peer(site, job, data, events)
    finished = time.monotonic()
    events.flush()

    document = result.as_json()
    own = {key: document.pop(key) for key in ("rounds", "messages", "bytes")}
    digest = hashlib.blake2b(json.dumps(document).encode())
    if result.array is not None:
        digest.update(np.ascontiguousarray(result.array).data)
        if events.speaks_for_all:
            with explained_write(path := site.key.path.with_name(ARRAY_FILE)):
                np.save(path, result.array)
    own |= {"digest": digest.hexdigest(), "finished": finished, "peak_bytes": _peak_memory()}
    line.say("done", own, result.as_json() if events.speaks_for_all else None)


class TappedLink(NamedTuple):
    names: tuple[str, str]
    listener: socket.socket
    forward: Address
    capture: Path


def be_tap(links: Sequence[TappedLink], line: Line, await_order: Callable[[], Any]) -> None:
    """One process holds all the relays. The launcher ends it with the peers."""
    from deploy.tap.capture import CaptureWriter
    from deploy.tap.relay import Relay, run_relays

    await_order()
    relays = [
        Relay(link.listener, link.forward, CaptureWriter(link.capture, link.names))
        for link in links
    ]
    run_relays(relays, math.inf)


def _peak_memory() -> int:
    if sys.platform == "win32":
        return 0
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


class _Forwarded(Events):
    def __init__(self, line: Line, speaks_for_all: bool) -> None:
        self.speaks_for_all = speaks_for_all
        self._line = line
        self._batch: list[tuple[float, Progress]] = []
        self._next_batch = time.monotonic() + _BATCH_SECONDS

    def warn(self, text: str) -> None:
        self._line.say("warn", text)

    def tell(self, text: str) -> None:
        self._line.say("tell", text)

    def waiting(self, missing: list[str], total: int) -> None:
        if not missing:
            self._line.say("up", time.monotonic())

    def reading(self, rows: int) -> None:
        if rows >= 10_000:
            self._line.say("reading", rows)

    def progress(self, progress: Progress) -> None:
        if self.speaks_for_all:
            self._batch.append((now := time.monotonic(), progress))
            if now >= self._next_batch:
                self.flush()

    def flush(self) -> None:
        if self._batch:
            self._line.say("progress", self._batch)
        self._batch = []
        self._next_batch = time.monotonic() + _BATCH_SECONDS
