"""Starting the peers and gathering their results. No message between peers passes through here."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from coordinator_free.analyses.result import Result
from coordinator_free.errors import NetworkError
from coordinator_free.graphs.graph import Edge, Graph
from coordinator_free.optimization.steps import choose_steps
from coordinator_free.protocols.node import Progress
from deploy.launcher.children import Child, Children
from deploy.launcher.inputs import Inputs, Truth
from deploy.launcher.roles import KEY_FILE, be_peer, be_tap
from deploy.tap import capture
from peer import view
from peer.events import Events
from peer.files import explained_write, prepare_folder
from peer.identity.address import Address
from peer.identity.keys import Card, new_identity
from peer.identity.roster import Roster
from peer.job_file import write_job
from peer.link.listening import allow_many_files
from peer.site import DEFAULT_MAX_WAIT
from peer.text import listing

#: What a launch leaves for `subpert audit`: public files, and what the adversary holds.
EVIDENCE = ("network.toml", "job.toml", "captures", "corrupt")
#: Every peer needs these, and imports them late.
_PRELOADED = ("encodings.utf_8_sig", "heapq")


@dataclass(frozen=True, kw_only=True)
class Request:
    inputs: Inputs
    graph: Graph
    seed: int | None
    taps: Sequence[Edge]
    corrupt: Sequence[int]
    timeout: float


@dataclass(frozen=True, kw_only=True)
class Launched:
    #: With the whole network's messages and bytes.
    result: Result
    pids: list[int]
    #: Every round of every solve.
    progress: list[Progress]
    #: When each of those rounds ended, on a monotonic clock.
    round_ends: list[float]
    truth: Truth | None
    #: From when the last link came up until the last peer had finished.
    protocol_seconds: float
    #: The largest peer's resident memory.
    peak_bytes: int


def launch(request: Request, scratch: Path, evidence: Path, events: Events) -> Launched:
    """Keys and dealt data go into `scratch`, which the caller removes."""
    names = request.graph.names
    folders = [scratch / str(index) for index in range(len(names))]
    allow_many_files()
    _warm_up(request)

    with Children(scratch) as children:
        peers = [
            children.start(name, partial(be_peer, request.graph, request.inputs.job, name, folder))
            for name, folder in zip(names, folders, strict=True)
        ]
        tap = request.taps and children.start("the tap", partial(be_tap, len(request.taps)))
        ready = dict(children.listen(children.all, "ready", request.timeout))

        addresses = [Address(*ready[child][1]) for child in peers]
        roster = Roster(tuple(map(_make_key, names, addresses, folders)), request.graph)
        cards = [[*card.address, card.certificate.hex()] for card in roster.cards]
        shares, truth = request.inputs.prepare(folders, request.seed, events.tell)
        via: list[dict[str, str]] = [{} for _ in names]
        if tap:
            for (dialler, listener), relay in zip(request.taps, ready[tap][1], strict=True):
                via[dialler][names[listener]] = relay
            tap.order(_tap_orders(request.taps, roster, evidence / "captures"))
        if request.corrupt:
            prepare_folder(evidence / "corrupt", [])

        for index, (child, share) in enumerate(zip(peers, shares, strict=True)):
            view_path = evidence / "corrupt" / f"{child.name}{view.SUFFIX}"
            order = {
                "cards": cards,
                "file": str(share.path),
                "reading": asdict(share.reading),
                "via": via[index],
                "timeout": request.timeout,
                "view": str(view_path) if index in request.corrupt else None,
            }
            child.order(order)
        roster.write(evidence / "network.toml")
        write_job(evidence / "job.toml", request.inputs.job)
        array_path = folders[request.graph.tree.root] / "result.npy"
        return _gather(children, peers, array_path, truth, events)


def _warm_up(request: Request) -> None:
    """Do once, before the fork, what each child would otherwise repeat. None of it is secret."""
    for module in _PRELOADED:
        import_module(module)
    _ = request.graph.tree, choose_steps(request.graph, request.inputs.job.settings, None)
    AESGCM(bytes(32)).encrypt(bytes(12), b"", b"")  # the first use sets the library up


def _make_key(name: str, address: Address, folder: Path) -> Card:
    """It lasts for one launch, in a private folder, so it is not worth waiting for the disk."""
    card, key_file = new_identity(name, address)
    with explained_write(folder):
        folder.mkdir(mode=0o700)
        (folder / KEY_FILE).touch(mode=0o600)
        (folder / KEY_FILE).write_bytes(key_file)
    return card


def _tap_orders(taps: Sequence[Edge], roster: Roster, folder: Path) -> list[list[Any]]:
    prepare_folder(folder, [])
    names = roster.graph.names
    return [
        [
            (names[dialler], names[listener]),
            str(roster.cards[listener].address),
            str(folder / f"link-{dialler + 1}-{listener + 1}{capture.SUFFIX}"),
        ]
        for dialler, listener in taps
    ]


def _gather(
    children: Children, peers: list[Child], array_path: Path, truth: Truth | None, events: Events
) -> Launched:
    waiting = [child.name for child in peers]
    progress: list[Progress] = []
    round_ends: list[float] = []
    notes: dict[str, list[str]] = {}
    reports: list[dict[str, Any]] = []
    document: dict[str, Any] = {}
    linked = 0.0
    events.waiting(waiting, len(peers))
    # The peers watch each other, so this deadline matters only if all of them freeze.
    for child, heard in children.listen(peers, "done", DEFAULT_MAX_WAIT):
        match heard:
            case ["up", when]:
                linked = max(linked, when)
                waiting.remove(child.name)
                events.waiting(waiting, len(peers))
            case ["warn", text]:
                events.warn(f"{child.name}: {text}")
            case ["tell", text]:
                notes.setdefault(text, []).append(child.name)
            case ["reading", rows]:
                events.reading(rows)
            case ["progress", batch]:
                round_ends += (when for when, _ in batch)
                progress += (Progress(*entry) for _, entry in batch)
                events.progress(progress[-1])
            case ["done", report, whole]:
                reports.append(report)
                document = whole or document
    for who, text in sorted((sorted(who), text) for text, who in notes.items()):
        events.tell(f"{'every peer' if len(who) == len(peers) else listing(who)}: {text}")

    if len({report["digest"] for report in reports}) != 1:
        raise NetworkError("the peers ended with different results\nPlease report this as a bug.")
    result = replace(
        Result.from_json(document, np.load(array_path) if array_path.exists() else None),
        rounds=max(report["rounds"] for report in reports),
        messages=sum(report["messages"] for report in reports),
        bytes=sum(report["bytes"] for report in reports),
    )
    return Launched(
        result=result,
        pids=[child.process.pid for child in peers],
        progress=progress,
        round_ends=round_ends,
        truth=truth,
        protocol_seconds=max(report["finished"] for report in reports) - linked,
        peak_bytes=max(report["peak_bytes"] for report in reports),
    )
