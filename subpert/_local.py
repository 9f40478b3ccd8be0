"""Trying a program or a job on peers of your own, simulated or real."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from coordinator_free.analyses.result import Result
from coordinator_free.errors import InputError
from coordinator_free.graphs import topologies
from coordinator_free.graphs.graph import Graph
from coordinator_free.simulator import Simulator
from peer.advice import graph_warnings
from peer.identity.keys import check_name
from subpert._processes import run_processes
from subpert._session import Session, gather, settings_of

Input = TypeVar("Input")
Output = TypeVar("Output")
Topology = str | Iterable[tuple[str, str]]


def simulate(
    program: Callable[[Session, Input], Output],
    inputs: Sequence[Input] | Mapping[str, Input],
    *,
    topology: Topology = "geometric",
    seed: int | None = None,
    **settings: Any,
) -> dict[str, Output]:
    """Call `program(session, input)` for each peer, all in this process. Gives each one's output.

    `inputs` has one entry a peer: by name, or as a list for peer-1, peer-2 and so on. `topology`
    is geometric, ring, complete or a list of name pairs. Here `seed` fixes the noise too.
    """
    graph, own = _arrange(inputs, topology, seed)
    outputs = Simulator(graph, np.random.default_rng(seed)).analyse(
        lambda network: program(Session(network), own[network.node.index]), settings_of(settings)
    )
    return dict(zip(graph.names, outputs, strict=True))


def run_local(
    program: Callable[[Session, Input], Output],
    inputs: Sequence[Input] | Mapping[str, Input],
    *,
    topology: Topology = "geometric",
    seed: int | None = None,
    timeout: float = 60.0,
    **settings: Any,
) -> dict[str, Output]:
    """As `simulate`, on real peers: a process each, with keys, TLS and ZeroMQ on loopback."""
    graph, own = _arrange(inputs, topology, seed)
    outputs = run_processes(program, own, graph, settings_of(settings), timeout)
    return dict(zip(graph.names, outputs, strict=True))


def launch(
    task: str,
    inputs: Sequence[Any] | Mapping[str, Any],
    *,
    topology: Topology = "geometric",
    seed: int | None = None,
    timeout: float = 60.0,
    **options: Any,
) -> Result:
    """Run one job on real local peers, as `subpert launch` does, with one input a peer."""
    graph, own = _arrange(inputs, topology, seed)
    gathered = gather(task, options)
    gathered.require_known_sites(graph.names)
    program = partial(_run_task, task, options)
    results = run_processes(program, own, graph, gathered.job().settings, timeout)
    # Each peer warned of its own place in the graph. One warning covers them all.
    shared = [text for text in results[0].warnings if text not in graph_warnings(graph, 0)]
    return replace(
        results[0],
        rounds=max(result.rounds for result in results),
        messages=sum(result.messages for result in results),
        bytes=sum(result.bytes for result in results),
        warnings=(*graph_warnings(graph), *shared),
        notes=tuple(
            f"{name}: {note}"
            for name, result in zip(graph.names, results, strict=True)
            for note in result.notes
        ),
    )


def _run_task(task: str, options: dict[str, Any], session: Session, data: Any) -> Result:
    return session.run(task, data, **options)


def _arrange(
    inputs: Sequence[Input] | Mapping[str, Input], topology: Topology, seed: int | None
) -> tuple[Graph, list[Input]]:
    if isinstance(inputs, str) or hasattr(inputs, "columns"):
        raise InputError("inputs is one table, not one a peer\nGive a list, or a dict by name.")
    if isinstance(inputs, Mapping):
        named = {check_name(str(name)): value for name, value in inputs.items()}
    else:
        named = dict(zip(topologies.numbered_names(len(inputs)), inputs, strict=True))
    names = sorted(named)
    if isinstance(topology, str):
        graph = topologies.build(topology, names, np.random.default_rng(seed))
    else:
        graph = topologies.listed(names, topology)
    return graph, [named[name] for name in names]
