"""Where a graph gives colluding peers, or a failure, the most leverage."""

from collections.abc import Collection
from dataclasses import dataclass

from coordinator_free.graphs.graph import Edge, Graph

#: A peer is exposed only if all its neighbours collude.
NEIGHBOURS = 3


@dataclass(frozen=True)
class WeakPoints:
    #: Peers that split the graph by themselves, and so learn the sum of each part.
    cut_peers: list[int]
    #: Links that are the only path between two parts.
    bridges: list[Edge]
    #: A smallest set of peers that splits the graph. Empty if it is complete, and none does.
    smallest_cut: list[int]


def find_weak_points(graph: Graph) -> WeakPoints:
    import networkx

    links = networkx.Graph(graph.edges)
    is_complete = min(graph.degrees) == graph.size - 1
    return WeakPoints(
        cut_peers=sorted(networkx.articulation_points(links)),
        bridges=sorted((min(edge), max(edge)) for edge in networkx.bridges(links)),
        smallest_cut=[] if is_complete else sorted(networkx.minimum_node_cut(links)),
    )


def protects_all(names: Collection[str], edges: Collection[tuple[str, str]]) -> bool:
    """All have enough neighbours, and nobody splits the graph alone and learns each part's sum."""
    import networkx

    links = networkx.Graph(list(edges))
    links.add_nodes_from(names)
    fewest = min(degree for _, degree in links.degree)
    return fewest >= min(NEIGHBOURS, len(names) - 1) and bool(networkx.is_biconnected(links))
