"""Edge weights under which averaging on a graph of uneven degrees settles sooner.

PDMM is fastest when the penalties on a peer's edges add up to one value that depends on the graph.
With one penalty for all edges, that cannot hold at a crowded peer and at a lonely one alike.
"""

from bisect import bisect_left
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from coordinator_free.arrays import Vector
from coordinator_free.graphs.graph import Graph

_PASSES = 8
#: Where the totals stay further apart, as in a tree, balancing would only starve some edges.
_WORST_IMBALANCE = 1.1
#: Weights are multiples of this, so that they add up without rounding.
_GRAIN = 2.0**-20


@lru_cache(maxsize=8)
def balanced_weights(graph: Graph) -> Vector | None:
    """A weight for each edge, about 1 on average, such that each peer's add up to nearly the same.

    None if the degrees are even already, or cannot be evened out. Both ends of an edge need the
    very same weight, so only operations that IEEE 754 fixes to the bit are used, in a fixed order.
    """
    if min(graph.degrees) == max(graph.degrees):
        return None
    first, second = ends = np.array(graph.edges).T
    weights = _novelty(graph)
    for _ in range(_PASSES):  # Sinkhorn's scaling
        totals = totals_at_peers(ends, weights)
        weights /= np.sqrt(totals[first] * totals[second])
    weights = np.ceil(weights * (2 * len(graph.edges) / graph.size / _GRAIN)) * _GRAIN
    totals = totals_at_peers(ends, weights)
    return weights if totals.max() <= _WORST_IMBALANCE * totals.min() else None


@lru_cache(maxsize=8)
def edge_weights(graph: Graph, balanced: bool) -> Vector:
    """The balanced ones if they are wanted and exist, or else 1 for each edge."""
    weights = balanced_weights(graph) if balanced else None
    return np.ones(len(graph.edges)) if weights is None else weights


def totals_at_peers(ends: NDArray[np.int_], weights: Vector) -> Vector:
    """`ends` has a row of first ends and a row of second ends."""
    return np.bincount(ends.ravel(), np.tile(weights, 2)).astype(float)


def weights_around(graph: Graph, node: int, balanced: bool) -> list[float]:
    """Those of one peer's edges, in the order of its neighbours."""
    weights = edge_weights(graph, balanced)
    edges = ((min(node, other), max(node, other)) for other in graph.neighbours[node])
    return [float(weights[bisect_left(graph.edges, edge)]) for edge in edges]


def _novelty(graph: Graph) -> Vector:
    """How little the neighbourhoods of an edge's ends overlap. Such edges carry news furthest."""
    around = [{node, *neighbours} for node, neighbours in enumerate(graph.neighbours)]
    shared = np.array([len(around[i] & around[j]) for i, j in graph.edges])
    either = np.array([len(around[i]) + len(around[j]) for i, j in graph.edges]) - shared
    novelty: Vector = (either - shared + 1) / either
    return novelty
