"""subpert compose"""

import shlex
from pathlib import Path
from typing import Any

import click

from coordinator_free.settings import require_seconds
from deploy.cluster.compose_file import FILE_NAME
from deploy.cluster.folder import write_cluster
from deploy.cluster.plan import Plan
from deploy.launcher.inputs import Inputs
from deploy.launcher.request import tapped_edges
from peer.advice import graph_warnings, job_warnings
from peer.commands.network import choose_graph
from peer.commands.options import (
    PATH,
    TASK_HELP,
    gather_options,
    graph_options,
    job_options,
    paths_argument,
    task_argument,
)
from peer.site import DEFAULT_TIMEOUT
from peer.terminal import Terminal

_DEFAULT_PEERS = 8


@click.command(epilog=TASK_HELP)
@task_argument
@paths_argument("files", metavar="[FILE]...")
@click.option("--peers", type=int, metavar="N", help=f"[default: one a file, or {_DEFAULT_PEERS}]")
@graph_options
@click.option(
    "--tap", multiple=True, metavar="all|A:B", help="The links to record. [default: the first]"
)
@click.option("--out", required=True, type=PATH, metavar="DIR", help="Write the cluster here.")
@click.option(
    "--timeout",
    default=DEFAULT_TIMEOUT,
    metavar="SECONDS",
    help=f"Wait for an absent or silent peer. [default: {DEFAULT_TIMEOUT:g}]",
)
@job_options
def compose(
    task: str,
    files: tuple[Path, ...],
    peers: int | None,
    topology: str | None,
    edges: Path | None,
    seed: int | None,
    tap: tuple[str, ...],
    out: Path,
    timeout: float,
    **flags: Any,
) -> None:
    """Write a Docker Compose cluster, with one container for each peer.

    TASK, files and options are those of `subpert launch`. DIR gets the compose file, the source
    and a copy of the data, so it can be moved to any machine that has Docker.

    \b
    Example:
      subpert compose lstsq wine.csv --target quality --peers 10 --out wine
      cd wine && docker compose up
    """
    require_seconds("timeout", timeout)
    if not files and peers is None:
        peers = _DEFAULT_PEERS
    inputs = Inputs.plan(files, peers, gather_options(task, flags))
    graph = choose_graph(inputs.names, topology, edges, seed, "geometric")
    plan = Plan(
        job_options=inputs.job.options(),
        names=graph.names,
        links=tuple(graph.edges),
        tapped=tuple(tapped_edges(graph, tap) or graph.edges[:1]),
        readings=None,
        seed=None if files else seed,
        timeout=timeout,
    )
    terminal = Terminal()
    write_cluster(out, plan, inputs, terminal.tell)
    for warning in graph_warnings(graph) + job_warnings(inputs.job):
        terminal.warn(warning)
    if len(files) > 1:
        for service, name in zip(plan.services, plan.names, strict=True):
            click.echo(f"{service} is {name}")
    click.echo(f"Wrote {out / FILE_NAME}: {graph.size} peers, {len(graph.edges)} links.")
    click.echo(f"Start it with: cd {shlex.quote(str(out.absolute()))} && docker compose up")
