"""subpert check"""

from contextlib import ExitStack
from pathlib import Path

import click

from coordinator_free.errors import NetworkError
from coordinator_free.graphs.weak_points import find_weak_points
from peer.advice import graph_warnings, key_warnings
from peer.commands.options import PATH, listen_option
from peer.identity.address import Address
from peer.identity.keys import Key
from peer.identity.roster import Roster
from peer.link.probe import NO_ANSWER, Probe
from peer.site import Site
from peer.terminal import Terminal
from peer.text import aligned, listing


@click.command()
@click.argument("network", type=PATH)
@click.option("--key", type=PATH, metavar="FILE", help="Also ask each neighbour to prove its key.")
@listen_option
@click.option(
    "--timeout", default=20.0, metavar="SECONDS", help="Wait for neighbours. [default: 20]"
)
def check(network: Path, key: Path | None, listen: str | None, timeout: float) -> None:
    """Show how well a network protects each site, before any data moves.

    With --key, also call each neighbour. It answers if it is running `subpert peer`, or this same
    check.

    \b
    Example:
      subpert check network.toml --key clinic-a.key
    """
    roster = Roster.read(network)
    bind = Address.parse(listen) if listen else None
    site = key and Site(roster=roster, key=Key.read(key), listen=bind, timeout=timeout)
    _describe(roster)
    for warning in graph_warnings(roster.graph) + (key_warnings(site.key) if site else []):
        Terminal().warn(warning)
    if site:
        _call_neighbours(site)


def _describe(roster: Roster) -> None:
    graph, names = roster.graph, roster.graph.names
    weak = find_weak_points(graph)
    rows = [["site", "address", "fingerprint", "colluders to expose it"]]
    for card, neighbours in zip(roster.cards, graph.neighbours, strict=True):
        # One honest neighbour's mask is enough to hide a site, so it takes them all.
        colluders = f"{len(neighbours)}: {listing([names[j] for j in neighbours], 5)}"
        rows.append([card.name, str(card.address), card.fingerprint, colluders])
    click.echo(aligned(rows))
    click.echo(f"\n{graph.size} peers, {len(graph.edges)} links.")
    cut_peers = listing([names[i] for i in weak.cut_peers], graph.size)
    bridges = listing([f"{names[i]}:{names[j]}" for i, j in weak.bridges], graph.size)
    click.echo(f"Peers that alone cut the graph: {cut_peers or 'none'}.")
    click.echo(f"Links that alone cut the graph: {bridges or 'none'}.")
    if weak.smallest_cut:
        group = listing([names[i] for i in weak.smallest_cut], graph.size)
        click.echo(
            f"The fewest peers that cut it: {len(weak.smallest_cut)} ({group}). "
            "Together they would learn the sum of each part."
        )


def _call_neighbours(site: Site) -> None:
    with Terminal(logs_waits=True) as terminal, ExitStack() as stack:
        try:
            listener = stack.enter_context(site.listener())
        except NetworkError as error:
            cause = str(error).partition("\n")[0]
            terminal.warn(f"{cause}\nThat is as it should be if this site's peer is running.")
            listener = None
        findings = Probe(site, listener).run(terminal.waiting)
    click.echo()
    for card, trouble in findings.items():
        outcome = (trouble or "answers with the right key").partition("\n")[0]
        click.echo(f"{card.name} at {card.address}: {outcome}")
    if troubles := [trouble for trouble in findings.values() if trouble not in (None, NO_ANSWER)]:
        raise NetworkError(troubles[0])
    if silent := [card.name for card, trouble in findings.items() if trouble]:
        raise NetworkError(
            f"no answer from {listing(silent)} within {site.timeout:g} s\nEach must be running "
            "`subpert check --key` or `subpert peer` now, with its port open to this site."
        )
