"""Starting the peers and the tap. No message between peers passes through the launcher."""

import socket
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from coordinator_free.analyses.run import table_analysis
from coordinator_free.optimization.steps import choose_steps
from deploy.launcher.children import Children
from deploy.launcher.gathering import gather
from deploy.launcher.inputs import Share
from deploy.launcher.request import Launched, Request
from deploy.launcher.roles import ARRAY_FILE, TappedLink, be_peer, be_tap
from peer import view
from peer.events import Events
from peer.files import explained_write, prepare_folder
from peer.identity.address import Address
from peer.identity.keys import Card, Key
from peer.identity.roster import Roster
from peer.job_file import write_job
from peer.link.listening import allow_many_files, free_port
from peer.site import Site
from peer.tables.files import is_array_file

#: Peers would import these late, and each for itself.
_PRELOADED_FOR_TABLES = ("peer.tables.opening", "encodings.utf_8_sig")


def warm_up(request: Request) -> None:
    """Do once, before the fork, what each peer would otherwise repeat. None of it is secret."""
    files = request.inputs.files
    if not (files and is_array_file(files[0])):
        for module in _PRELOADED_FOR_TABLES:
            import_module(module)
    job = request.inputs.job
    _ = request.graph.tree, choose_steps(request.graph, job.settings, None), table_analysis(job)
    AESGCM(bytes(32)).encrypt(bytes(12), b"", b"")  # the first use sets the library up


def run_peers(
    request: Request, keys: Sequence[Key], scratch: Path, evidence: Path | None, events: Events
) -> Launched:
    """The keys lie in `scratch`. Without `evidence`, no peer is tapped or corrupt."""
    inputs, names = request.inputs, request.graph.names
    allow_many_files()
    with Children(scratch) as children, ExitStack() as ports:
        listeners, addresses = _free_ports(len(keys), ports)
        relays, relay_addresses = _free_ports(len(request.taps), ports)
        certificates = [key.certificate for key in keys]
        roster = Roster(tuple(map(Card, names, addresses, certificates)), request.graph)
        _ = roster.digest  # once, rather than at each peer
        via: list[dict[str, Address]] = [{} for _ in keys]
        for (dialler, listener), address in zip(request.taps, relay_addresses, strict=True):
            via[dialler][names[listener]] = address
        views = _record(request, roster, evidence) if evidence else {}
        sites = [
            Site(
                roster=roster,
                key=key,
                listen=listeners[index],
                via=via[index],
                timeout=request.timeout,
                view_path=views.get(index),
            )
            for index, key in enumerate(keys)
        ]

        # A peer starts work at once. Ports that are yet to be served keep its calls waiting.
        orders = list(map(_order, inputs.own_shares()))
        peers = []
        for index, site in enumerate(sites):
            strays = [*listeners[index + 1 :], *relays]
            role, order = partial(be_peer, site, inputs.job), orders[index] if orders else None
            peers.append(children.start(site.card.name, role, strays, order))
            listeners[index].close()
        if evidence and relays:
            links = _tapped_links(request, roster, relays, evidence / "captures")
            children.start("the tap", partial(be_tap, links)).order(None)
        ports.close()

        truth = None
        if not orders:  # data are dealt or generated only now, so that no peer inherits them
            folders = [scratch / str(index) for index in range(len(keys))]
            for folder in folders:
                with explained_write(folder):
                    folder.mkdir()
            shares, truth = inputs.prepare(folders, request.seed, events.tell)
            for peer, share in zip(peers, shares, strict=True):
                peer.order(_order(share))
        return gather(children, peers, scratch / ARRAY_FILE, truth, events)


def _order(share: Share) -> tuple[str, dict[str, Any]]:
    return str(share.path), vars(share.reading)


def _free_ports(count: int, stack: ExitStack) -> tuple[list[socket.socket], list[Address]]:
    listeners, addresses = [], []
    for _ in range(count):
        listener, address = free_port()
        listeners.append(stack.enter_context(listener))
        addresses.append(address)
    return listeners, addresses


def _record(request: Request, roster: Roster, evidence: Path) -> dict[int, Path]:
    """Write what is public for the audit, and give the places of the corrupt peers' views."""
    roster.write(evidence / "network.toml")
    write_job(evidence / "job.toml", request.inputs.job)
    if request.corrupt:
        prepare_folder(evidence / "corrupt", [])
    names = roster.graph.names
    return {index: evidence / "corrupt" / (names[index] + view.SUFFIX) for index in request.corrupt}


def _tapped_links(
    request: Request, roster: Roster, relays: Sequence[socket.socket], folder: Path
) -> list[TappedLink]:
    from deploy.tap import capture

    prepare_folder(folder, [])
    return [
        TappedLink(
            (roster.cards[dialler].name, roster.cards[listener].name),
            relay,
            roster.cards[listener].address,
            folder / f"link-{dialler + 1}-{listener + 1}{capture.SUFFIX}",
        )
        for (dialler, listener), relay in zip(request.taps, relays, strict=True)
    ]
