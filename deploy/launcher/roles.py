"""What the launcher's children do. Each is forked before any key or data exists."""

import hashlib
import json
import math
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from coordinator_free.graphs.graph import Graph
from coordinator_free.job import Job
from coordinator_free.protocols.node import Progress
from deploy.launcher.children import Line
from deploy.tap.capture import CaptureWriter
from peer.events import Events
from peer.files import explained_write
from peer.identity.address import Address
from peer.identity.keys import Card, Key
from peer.identity.roster import Roster
from peer.link.listening import allow_many_files, free_port
from peer.site import Site
from peer.tables import ReadOptions
from peer.work import open_data, preload, run_peer

KEY_FILE = "peer.key"
_BATCH_SECONDS = 0.1


def be_peer(
    graph: Graph, job: Job, name: str, folder: Path, line: Line, await_order: Callable[[], Any]
) -> None:
    """Take a port, then run exactly what `subpert peer` runs.

    The public graph and job come with the fork, so that no peer spends time on parsing them.
    """
    listener, address = free_port()
    line.say("ready", address)
    preload(job, graph, graph.names.index(name))
    order = await_order()
    cards = {
        other: Card(other, Address(host, port), bytes.fromhex(certificate))
        for other, (host, port, certificate) in zip(graph.names, order["cards"], strict=True)
    }
    site = Site(
        roster=Roster(tuple(cards.values()), graph),
        key=Key(folder / KEY_FILE, name, cards[name].certificate),
        listen=listener,
        via={other: Address.parse(relay) for other, relay in order["via"].items()},
        timeout=order["timeout"],
        view_path=Path(order["view"]) if order["view"] else None,
    )
    events = _Forwarded(line, speaks_for_all=site.index == site.roster.graph.tree.root)
    data = open_data(Path(order["file"]), ReadOptions(**order["reading"]))
    result = run_peer(site, job, data, events)
    finished = time.monotonic()
    events.flush()

    document = result.as_json()
    own = {key: document.pop(key) for key in ("rounds", "messages", "bytes")}
    digest = hashlib.blake2b(json.dumps(document).encode())
    if result.array is not None:
        digest.update(np.ascontiguousarray(result.array).data)
        if events.speaks_for_all:
            with explained_write(folder):
                np.save(folder / "result.npy", result.array)
    own |= {"digest": digest.hexdigest(), "finished": finished, "peak_bytes": _peak_memory()}
    line.say("done", own, result.as_json() if events.speaks_for_all else None)


def be_tap(count: int, line: Line, await_order: Callable[[], Any]) -> None:
    """One process holds all the relays. The launcher ends it with the peers."""
    from deploy.tap.relay import Relay, run_relays

    allow_many_files()
    listeners = [free_port() for _ in range(count)]
    line.say("ready", [str(address) for _, address in listeners])
    relays = [
        Relay(listener, Address.parse(forward), CaptureWriter(Path(path), link))
        for (listener, _), (link, forward, path) in zip(listeners, await_order(), strict=True)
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
