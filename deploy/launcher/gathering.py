"""Listening to the running peers, until all have given the same result."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from coordinator_free.analyses.result import Result
from coordinator_free.errors import NetworkError
from coordinator_free.protocols.node import Progress
from deploy.launcher.children import Child, Children
from deploy.launcher.inputs import Truth
from deploy.launcher.request import Launched
from peer.events import Events
from peer.site import DEFAULT_MAX_WAIT
from peer.text import listing


def gather(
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
        pids=[child.process.pid or 0 for child in peers],
        progress=progress,
        round_ends=round_ends,
        truth=truth,
        protocol_seconds=max(report["finished"] for report in reports) - linked,
        peak_bytes=max(report["peak_bytes"] for report in reports),
    )
