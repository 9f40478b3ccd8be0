"""The extreme eigenvalues of a graph, which set the best step sizes."""

from functools import lru_cache

import numpy as np

from coordinator_free.arrays import Vector
from coordinator_free.graphs.graph import Graph
from coordinator_free.graphs.weights import edge_weights, totals_at_peers

#: Above this size a dense matrix would cost more than SciPy's sparse solver.
_DENSE_LIMIT = 300


@lru_cache(maxsize=8)
def walk_eigenvalues(graph: Graph, balanced: bool = False) -> Vector:
    """Ascending eigenvalues of D⁻¹A, with at least the two at each end. The last is 1."""
    first, second = ends = np.array(graph.edges).T
    weights = edge_weights(graph, balanced)
    totals = totals_at_peers(ends, weights)
    return _extremes(graph, np.zeros(graph.size), weights / np.sqrt(totals[first] * totals[second]))


@lru_cache(maxsize=8)
def laplacian_eigenvalues(graph: Graph) -> Vector:
    """Ascending eigenvalues of D − A, with at least the two at each end. The first is 0."""
    return _extremes(graph, np.array(graph.degrees, dtype=float), -np.ones(len(graph.edges)))


def _extremes(graph: Graph, diagonal: Vector, off_diagonal: Vector) -> Vector:
    first, second = np.array(graph.edges).T
    if graph.size <= _DENSE_LIMIT:
        matrix = np.diag(diagonal)
        matrix[second, first] = off_diagonal  # eigvalsh reads the lower triangle only
        return np.linalg.eigvalsh(matrix).astype(float)

    from scipy.sparse import coo_array, diags_array
    from scipy.sparse.linalg import eigsh

    half = coo_array((off_diagonal, (first, second)), shape=(graph.size, graph.size))
    start = np.cos(np.arange(graph.size) ** 2.0)  # fixed, so that every peer finds the same
    found: Vector = eigsh(
        (half + half.T + diags_array(diagonal)).tocsr(),
        k=4,
        which="BE",
        v0=start,
        ncv=60,
        tol=1e-10,
        return_eigenvectors=False,
    )
    return np.sort(found)
