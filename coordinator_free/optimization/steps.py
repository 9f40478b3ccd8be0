"""Step sizes that every peer derives from the public graph."""

import math
from typing import NamedTuple

from coordinator_free.graphs.graph import Graph
from coordinator_free.graphs.spectrum import laplacian_eigenvalues, walk_eigenvalues
from coordinator_free.settings import Settings

#: Plain PDMM can circle for ever where a local problem is not strongly convex.
_GENERAL_THETA = 0.1


class Steps(NamedTuple):
    #: The penalty c of PDMM and ADMM, or the step t of dual ascent.
    penalty: float
    theta: float = 0.0
    #: For dual ascent: the weight of the proximal term, in units of t times the node's degree.
    proximal: float = 0.0


def choose_steps(graph: Graph, settings: Settings, curvature: float | None) -> Steps:
    """The user's steps where given, else good ones.

    `curvature` is a public guess at the second derivative of a typical local problem. None
    stands for an average, where it is known to be exactly 1 everywhere.
    """
    if settings.optimizer == "tree":
        return Steps(0.0)
    if settings.optimizer == "dual-ascent" and curvature is None:
        eigenvalues = laplacian_eigenvalues(graph)
        step = 2 / (eigenvalues[1] + eigenvalues[-1])
        return Steps(float(settings.penalty or _rounded(step)))

    theta = settings.theta
    if theta is None:
        theta = _GENERAL_THETA if settings.optimizer == "pdmm" and curvature else 0.0
    undamped = (settings.optimizer, settings.schedule, theta) == ("pdmm", "sync", 0)
    penalty = (curvature or 1.0) * _critical_penalty(graph, count_alternating_modes=undamped)
    if settings.optimizer == "dual-ascent":
        # The proximal term must outweigh t·L, and L ≤ (1 − lowest eigenvalue)·D.
        proximal = _rounded(1.02 * (1 - walk_eigenvalues(graph)[0]))
        return Steps(float(settings.penalty or _rounded(penalty / proximal)), proximal=proximal)
    return Steps(float(settings.penalty or _rounded(penalty)), float(theta))


def _critical_penalty(graph: Graph, count_alternating_modes: bool) -> float:
    """On a d-regular graph, c·d = 1/√(1 − μ²) critically damps the mode with eigenvalue μ."""
    modes = walk_eigenvalues(graph)[:-1]
    if count_alternating_modes:
        # A bipartite graph's mode at −1 is never excited.
        modes = abs(modes[modes > -1 + 1e-9])
    slowest = float(modes.max(initial=0.0))
    typical_degree = math.exp(sum(map(math.log, graph.degrees)) / graph.size)
    # Uneven degrees blur the optimum, and too little damping costs more than too much.
    margin = 1.0 if min(graph.degrees) == max(graph.degrees) else 1.1
    return margin / (typical_degree * math.sqrt(1 - slowest**2))


def _rounded(value: float) -> float:
    """Three digits, so that machines whose last bits differ still derive the same step.

    The nudge moves values such as 0.3125, which real graphs produce, off a rounding boundary.
    """
    return float(f"{value * (1 - 1e-7):.3g}")
