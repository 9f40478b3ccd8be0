import math

import networkx
import numpy as np
import pytest

from coordinator_free.errors import InputError
from coordinator_free.graphs import topologies
from coordinator_free.graphs.graph import Graph
from coordinator_free.graphs.spectrum import laplacian_eigenvalues, walk_eigenvalues
from coordinator_free.graphs.weak_points import find_weak_points
from tests.support.networks import geometric


def test_geometric_graph_links_the_points_within_the_papers_radius():
    points = np.random.default_rng(1).random((2, 30)).T
    radius = math.sqrt(2 * math.log(30) / 30)
    expected = networkx.random_geometric_graph(30, radius, pos=dict(enumerate(points)))
    assert geometric(30, seed=1).edges == tuple(sorted(expected.edges))


def test_geometric_graphs_are_drawn_again_until_connected():
    # A first draw of 3 points is disconnected about once in ten.
    graphs = [networkx.Graph(geometric(3, seed).edges) for seed in range(200)]
    assert all(len(graph) == 3 and networkx.is_connected(graph) for graph in graphs)


@pytest.mark.parametrize("size", [2, 5, 40])
def test_diameter_and_tree_match_networkx(size):
    for graph in (geometric(size), topologies.ring(topologies.numbered_names(size))):
        reference = networkx.Graph(graph.edges)
        assert graph.diameter == networkx.diameter(reference)
        assert graph.tree.depth == networkx.radius(reference)
        distance = networkx.shortest_path_length(reference, graph.tree.root)
        for node, parent in enumerate(graph.tree.parent):
            assert node == graph.tree.root or distance[parent] == distance[node] - 1


def test_a_large_graphs_bounds_and_spectrum_agree_with_dense_methods():
    graph = geometric(600)
    reference = networkx.Graph(graph.edges)
    diameter = networkx.diameter(reference, usebounds=True)
    assert diameter <= graph.diameter <= 1.5 * diameter
    ends = [0, 1, -2, -1]
    walk = 1 - networkx.normalized_laplacian_spectrum(reference)[::-1]
    assert walk_eigenvalues(graph) == pytest.approx(walk[ends], abs=1e-8)
    laplacian = networkx.laplacian_spectrum(reference)
    assert laplacian_eigenvalues(graph) == pytest.approx(laplacian[ends], abs=1e-7)


@pytest.mark.parametrize(
    ("names", "pairs", "message"),
    [
        ("a", [], "at least 2 peers"),
        ("abcd", ["ab", "cd"], "disconnected: no path leads from a to c, d"),
        ("ab", ["ab", "bb"], "b is linked to itself"),
        ("ab", ["ax"], "'x', which is not a peer"),
    ],
)
def test_a_bad_graph_is_refused_with_its_fault(names, pairs, message):
    with pytest.raises(InputError, match=message):
        topologies.listed(names, pairs)


def test_weak_points_of_two_triangles_joined_by_one_link():
    weak = find_weak_points(
        Graph("abcdef", [(0, 1), (0, 2), (1, 2), (2, 3), (3, 4), (3, 5), (4, 5)])
    )
    assert (weak.cut_peers, weak.bridges, len(weak.smallest_cut)) == ([2, 3], [(2, 3)], 1)
    assert find_weak_points(topologies.complete("abc")).smallest_cut == []
