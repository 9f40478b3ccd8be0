"""A room's random geometric graph. Each person gets a point on arrival, and keeps it."""

import math
from collections.abc import Collection, Mapping
from random import Random

import networkx

from coordinator_free.graphs.graph import Graph

Point = tuple[float, float]

#: A person is exposed only if all their neighbours collude.
NEIGHBOURS = 3
_CANDIDATES = 8


def new_point(taken: Collection[Point], rng: Random) -> Point:
    """The loneliest of a few random points, so that names do not overlap on a projector."""
    candidates = [(rng.random(), rng.random()) for _ in range(_CANDIDATES)]
    return max(candidates, key=lambda new: min((math.dist(new, old) for old in taken), default=0))


def geometric_edges(points: Mapping[str, Point]) -> tuple[tuple[str, str], ...]:
    """Links within the paper's radius, r² = 2 ln(n)/n, widened until the graph protects all."""
    names = sorted(points)
    if len(names) < 2:
        return ()
    pairs = [(a, b, math.dist(points[a], points[b])) for a in names for b in names if a < b]
    radius = math.sqrt(2 * math.log(len(names)) / len(names))
    while True:
        edges = tuple((a, b) for a, b, distance in pairs if distance <= radius)
        if _protects(names, edges):
            return edges
        radius *= 1.05


def protects(graph: Graph) -> bool:
    return _protects(graph.names, graph.named_edges)


def _protects(names: Collection[str], edges: Collection[tuple[str, str]]) -> bool:
    """All have enough neighbours, and nobody splits the room alone and learns each part's sum."""
    links = networkx.Graph(list(edges))
    links.add_nodes_from(names)
    fewest = min(degree for _, degree in links.degree)
    return fewest >= min(NEIGHBOURS, len(names) - 1) and bool(networkx.is_biconnected(links))
