"""Warnings that follow from the graph and the job alone, before any data moves."""

from coordinator_free.analyses.warnings import DIRECT_WARNING
from coordinator_free.graphs.graph import Graph
from coordinator_free.job import Job
from peer.text import listing


def graph_warnings(graph: Graph, site: int | None = None) -> list[str]:
    """About the whole network, or about one site."""
    if graph.size == 2:
        return [
            "with two peers, the result tells each the other's input\n"
            "Add a third site if that matters."
        ]
    lonely = [
        f"{graph.names[i]} (by {graph.names[neighbours[0]]})"
        for i, neighbours in enumerate(graph.neighbours)
        if len(neighbours) == 1 and site in (i, None)
    ]
    if not lonely:
        return []
    return [
        f"one neighbour alone could expose {listing(lonely)}\n"
        "Give every site at least two links, as --topology ring or complete does."
    ]


def job_warnings(job: Job) -> list[str]:
    warnings = [DIRECT_WARNING] if job.method == "direct" else []
    if job.settings.noise_variance == 0:
        warnings.append(
            "--noise-variance 0 turns privacy off: anyone who sees the traffic can work out "
            "every site's input"
        )
    return warnings
