"""A launch from its keys to its result."""

from pathlib import Path

from deploy.launcher.keysmith import Keysmith
from deploy.launcher.request import Launched, Request
from peer.events import Events
from peer.imports import quick_imports


def launch(request: Request, keysmith: Keysmith, evidence: Path | None, events: Events) -> Launched:
    keysmith.ask(request.graph.names)
    with quick_imports():  # only now, so that the keys are made meanwhile
        from deploy.launcher.peers import run_peers, warm_up

        warm_up(request)
    keys = keysmith.collect(request.timeout)
    return run_peers(request, keys, keysmith.scratch, evidence, events)
