"""The attack on `--method direct`: a site's XᵀX from how its x answers its neighbours'.

Each update obeys G·x − Xᵀy = known + coefficients·masks, with G the site's curvature. Xᵀy and the
masks stay the same from round to round, so a few combinations of rounds remove them whatever their
size. What is left is linear in G. LASSO obeys the same on each entry that is not zero, with one
more constant times that entry's sign.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coordinator_free.arrays import EPSILON, Matrix
from coordinator_free.graphs.graph import Graph
from coordinator_free.privacy.evidence import Trace
from coordinator_free.privacy.replay import Conditions, conditions

PROBLEMS = ("least-squares", "lasso")
#: A direction counts as measured if x moved along it by this much, relative to its largest.
_CLEAR = 1e4 * EPSILON
#: Equations that miss by more than this do not describe the peer's updates.
_MISFIT = 1e-10
#: An eigenvalue below this share of the largest is taken for zero.
_FLAT = 1e-7
_MOST_UPDATES = 1000


class Curvature(NamedTuple):
    #: The share of the matrix that was measured.
    share: float
    #: XᵀX in the data's units, if all was. With an intercept, X is centred on the pooled means.
    gram: Matrix | None


class _Fit(NamedTuple):
    """directions·G = answers, at the entries that were fitted. The directions are orthonormal."""

    directions: Matrix
    answers: Matrix


def attack_curvature(graph: Graph, traces: Sequence[Trace], peer: int) -> Curvature:
    """`traces` are solves with the same matrix."""
    plan = traces[-1].plan
    size, sparse = plan.size, plan.problem == "lasso"
    found = [
        heard
        for trace in traces
        if trace.plan.size == size
        and (heard := conditions(trace, peer, graph.neighbours[peer], _MOST_UPDATES))
    ]
    if not found:
        return Curvature(0.0, None)
    if sparse:
        fits = [_fit(found, [entry], sparse) for entry in range(size)]
        share = sum(len(fit.directions) for fit in fits) / size**2
        whole = [entry for entry, fit in enumerate(fits) if len(fit.directions) == size]
        rows = [fits[entry].answers[:, 0] @ fits[entry].directions for entry in whole]
        known = _Fit(np.eye(size)[whole], np.reshape(rows, (-1, size)))
    else:
        known = _fit(found, list(range(size)), sparse)
        share = len(known.directions) / size
    if (matrix := _completed(known)) is None:
        return Curvature(share, None)
    scales = np.array(plan.public.get("column_scales", 1.0), dtype=float)
    gram = (matrix + matrix.T) / 2 * np.outer(scales, scales)
    return Curvature(1.0, gram / plan.public.get("objective_factor", 1.0))


def _fit(found: list[Conditions], entries: list[int], sparse: bool) -> _Fit:
    pairs = [_unmasked(heard, entries, sparse) for heard in found]
    moves, answers = (np.vstack(part) for part in zip(*pairs, strict=True))
    left, strengths, right = np.linalg.svd(moves, full_matrices=False)
    clear = strengths > _CLEAR
    explained = left[:, clear].T @ answers
    if np.abs(answers - left[:, clear] @ explained).max(initial=0.0) > _MISFIT:
        return _Fit(right[:0], explained[:0])
    return _Fit(right[clear], explained / strengths[clear, None])


def _completed(known: _Fit) -> Matrix | None:
    """A site with few rows has a G of low rank, which a few directions determine (Nyström)."""
    directions, answers = known
    if len(directions) == directions.shape[1]:
        return directions.T @ answers
    eigenvalues, vectors = np.linalg.eigh(answers @ directions.T, UPLO="U")
    curved = eigenvalues > _FLAT * eigenvalues.max(initial=0.0)
    if not 0 < 2 * curved.sum() <= len(directions):
        return None
    factor = (vectors[:, curved] / np.sqrt(eigenvalues[curved])).T @ answers
    return np.asarray(factor.T @ factor)


def _unmasked(heard: Conditions, entries: list[int], sparse: bool) -> tuple[Matrix, Matrix]:
    """Moves of x, and G's answers to them at these entries, scaled so that rounding is ε."""
    constants = np.column_stack((np.ones(len(heard.x)), heard.coefficients))
    usable = np.ones(len(heard.x), dtype=bool)
    if sparse:
        signs = np.sign(heard.x[:, entries[0]])
        constants, usable = np.column_stack((constants, signs)), signs != 0
    basis, strengths, _ = np.linalg.svd(constants[usable], full_matrices=False)
    basis = basis[:, strengths > 1e-13 * strengths.max(initial=0.0)]
    size = max(np.abs(heard.x).max(), np.abs(heard.known).max()) or 1.0
    both = np.hstack((heard.x, heard.known[:, entries]))[usable] / size
    both -= basis @ (basis.T @ both)
    return both[:, : -len(entries)], both[:, -len(entries) :]
