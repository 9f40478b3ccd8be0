"""subpert launch"""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click
import numpy as np

from coordinator_free.errors import InputError, SubpertError
from coordinator_free.graphs.graph import Edge, Graph
from coordinator_free.settings import require_seconds
from deploy import generated
from deploy.launcher import launch as launcher
from deploy.launcher.inputs import DEFAULT_PEERS, Inputs
from deploy.launcher.request import EVIDENCE, REPORT_FILE, Launched, Request
from peer.advice import graph_warnings, job_warnings
from peer.commands.network import choose_graph
from peer.commands.options import (
    PATH,
    gather_options,
    graph_options,
    job_options,
    json_option,
    task_argument,
)
from peer.commands.output import show_result
from peer.files import prepare_folder, write_file
from peer.results import RESULT_FILES, result_document, save_result
from peer.terminal import Terminal
from peer.text import listing, printable


@click.command()
@task_argument
@click.argument("files", nargs=-1, type=PATH, metavar="[FILE]...")
@click.option("--peers", type=int, metavar="N", help=f"[default: one a file, or {DEFAULT_PEERS}]")
@graph_options
@click.option("--tap", multiple=True, metavar="all|A:B", help="Record this link. Repeatable.")
@click.option("--corrupt", multiple=True, metavar="NAME", help="It tells the attacker all it sees.")
@click.option("--out", type=PATH, metavar="DIR", help="Keep the result, report and captures here.")
@json_option
@click.option(
    "--timeout", default=60.0, metavar="SECONDS", help="Wait for a silent peer. [default: 60]"
)
@job_options
def launch(
    task: str,
    files: tuple[Path, ...],
    peers: int | None,
    topology: str | None,
    edges: Path | None,
    seed: int | None,
    tap: tuple[str, ...],
    corrupt: tuple[str, ...],
    out: Path | None,
    wants_json: bool,
    timeout: float,
    **flags: Any,
) -> None:
    """Run a job on this machine, with one process for each peer.

    TASK is average, describe, lstsq, lasso or logistic. Several files make one peer each. One file
    is dealt out to --peers N. With no file, the data are generated. The graph is geometric unless
    you choose. With --tap or --corrupt, the audit follows the result.

    \b
    Examples:
      subpert launch average --peers 20 --seed 1
      subpert launch lstsq north.csv south.csv west.csv --target cost
      subpert launch average --peers 5 --tap all --out run
    """
    require_seconds("timeout", timeout)
    inputs = Inputs.plan(files, peers, gather_options(task, flags))
    graph = choose_graph(inputs.names, topology, edges, seed, "geometric")
    request = Request(
        inputs=inputs,
        graph=graph,
        seed=seed,
        taps=tapped_edges(graph, tap),
        corrupt=[_index(graph, name, "--corrupt") for name in corrupt],
        timeout=timeout,
    )
    if out:
        prepare_folder(out, (*RESULT_FILES, *EVIDENCE, REPORT_FILE))
    with tempfile.TemporaryDirectory(prefix="subpert-") as scratch:
        evidence = out or Path(scratch)
        with Terminal() as terminal, _tidy_after_failure(request, evidence):
            for warning in graph_warnings(graph) + job_warnings(inputs.job):
                terminal.warn(warning)
            wanted = evidence if out or request.taps or request.corrupt else None
            launched = launcher.launch(request, Path(scratch), wanted, terminal)

        # The result is safe on disk, or on the screen, before anything else is tried.
        document = result_document(inputs.job, launched.result, out) | _about(request, launched)
        if out:
            save_result(out, launched.result, document)
        who = f"{graph.size} processes on {len(graph.edges)} links hold this same result"
        error = document.get("pooled_error")
        if not wants_json:
            show_result(launched.result, document, wants_json, who)
            if error is not None:
                click.echo(f"Largest error against the pooled data: {error:.1e}")

        audit = None
        if request.taps or request.corrupt:
            with _optional_step("the audit") as terminal:
                terminal.status("attacking what was overheard")
                from deploy.audit.run import audit_folder

                audit = audit_folder(evidence)
                if wants_json:
                    document["audit"] = audit.as_json()
    if audit and not wants_json:
        click.echo(f"\n{audit}")
    if out:
        with _optional_step("the report") as terminal:
            if audit:
                terminal.status("drawing the report")
            from deploy.report.page import render

            write_file(out / REPORT_FILE, render(request, launched, audit, error).encode())
            document["report_file"] = str(out.absolute() / REPORT_FILE)
    if wants_json:
        show_result(launched.result, document, wants_json, who)
    elif "report_file" in document:
        click.echo(printable(f"\nReport: {document['report_file']}"))


@contextmanager
def _tidy_after_failure(request: Request, folder: Path) -> Iterator[None]:
    """Leave the folder fit for the next try, unless it holds a record that is worth an audit."""
    try:
        yield
    except BaseException as error:
        if isinstance(error, InputError) or not (request.taps or request.corrupt):
            for path in (folder / name for name in EVIDENCE):  # none was there before the launch
                if path.is_dir():
                    shutil.rmtree(path, ignore_errors=True)
                else:
                    path.unlink(missing_ok=True)
        raise


@contextmanager
def _optional_step(name: str) -> Iterator[Terminal]:
    """Whatever goes wrong in here, the job has succeeded and its result stands."""
    with Terminal() as terminal:
        try:
            yield terminal
        except Exception as error:
            cause = error if isinstance(error, SubpertError) else repr(error)
            terminal.warn(f"{name} failed: {cause}\nThe result is not affected.")


def tapped_edges(graph: Graph, taps: tuple[str, ...]) -> list[Edge]:
    edges: set[Edge] = set()
    for text in taps:
        if text == "all":
            edges.update(graph.edges)
            continue
        if text.count(":") != 1:
            raise InputError(f"--tap cannot be {text!r}\nWrite all, or two names as A:B.")
        first, second = sorted(_index(graph, name, "--tap") for name in text.split(":"))
        if second not in graph.neighbours[first]:
            linked = listing([graph.names[j] for j in graph.neighbours[first]])
            raise InputError(
                f"--tap {text}: these two are not linked\n{graph.names[first]} is linked to "
                f"{linked}. Fix the graph with --seed, --topology or --edges."
            )
        edges.add((first, second))
    return sorted(edges)


def _index(graph: Graph, name: str, option: str) -> int:
    if name not in graph.names:
        raise InputError(
            f"{option} names {name!r}, which is not a peer\n"
            f"The peers are {listing(list(graph.names), 30)}."
        )
    return graph.names.index(name)


def _about(request: Request, launched: Launched) -> dict[str, Any]:
    names = request.graph.names
    about = {
        "peers": [{"name": n, "pid": pid} for n, pid in zip(names, launched.pids, strict=True)],
        "edges": request.graph.named_edges,
        "protocol_seconds": launched.protocol_seconds,
        "peak_memory_bytes": launched.peak_bytes,
    }
    if launched.truth and (found := launched.result.result):
        columns, tables = launched.truth
        pooled = generated.pooled_answer(request.inputs.job, columns, np.vstack(tables))
        about["pooled_result"] = pooled
        about["pooled_error"] = max(abs(found[name] - pooled[name]) for name in pooled)
    return about
