"""A launch from its keys to its result."""

from functools import partial
from pathlib import Path

from deploy.launcher.children import Children
from deploy.launcher.keysmith import be_keysmith
from deploy.launcher.request import Launched, Request
from peer.events import Events
from peer.identity.keys import Key
from peer.imports import quick_imports


def launch(request: Request, scratch: Path, evidence: Path | None, events: Events) -> Launched:
    """Keys and dealt data go into `scratch`, which the caller removes."""
    names = request.graph.names
    paths = [scratch / f"{index}.key" for index in range(len(names))]
    with Children(scratch) as helpers:
        keysmith = helpers.start("the keysmith", partial(be_keysmith, names, paths))
        with quick_imports():  # only now, so that the keys are made on another core meanwhile
            from deploy.launcher.peers import run_peers, warm_up

            warm_up(request)
        heard = dict(helpers.listen([keysmith], "certificates", request.timeout))
    keys = list(map(Key, paths, names, map(bytes.fromhex, heard[keysmith][1])))
    return run_peers(request, keys, scratch, evidence, events)
