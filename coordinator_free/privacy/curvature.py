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
#: A direction counts as measured if x moved along it by this many times the rounding.
_CLEAR = 1e4
_MOST_UPDATES = 400


class Curvature(NamedTuple):
    #: The share of the matrix's degrees of freedom that was measured.
    share: float
    #: XᵀX in the data's units, if all was. With an intercept, X is centred on the pooled means.
    gram: Matrix | None


def attack_curvature(graph: Graph, traces: Sequence[Trace], peer: int) -> Curvature:
    """`traces` are solves with the same matrix."""
    plan = traces[-1].plan
    most = _MOST_UPDATES + 4 * plan.size
    found = [
        (trace.plan.problem == "lasso", heard)
        for trace in traces
        if trace.plan.size == plan.size and (heard := conditions(graph, trace, peer, most))
    ]
    if not found:
        return Curvature(0.0, None)
    entries = range(plan.size)
    groups = [[entry] for entry in entries] if plan.problem == "lasso" else [list(entries)]
    matrix, measured = np.zeros((plan.size, plan.size)), 0
    for group in groups:
        pairs = [_unmasked(heard, group, sparse) for sparse, heard in found]
        moves, answers = (np.vstack(part) for part in zip(*pairs, strict=True))
        left, strengths, right = np.linalg.svd(moves, full_matrices=False)
        clear = strengths > _CLEAR * EPSILON
        matrix[:, group] = (right[clear].T / strengths[clear]) @ (left[:, clear].T @ answers)
        measured += int(clear.sum()) * len(group)
    if measured < matrix.size:
        return Curvature(measured / matrix.size, None)
    scales = np.array(plan.public.get("column_scales", 1.0), dtype=float)
    gram = (matrix + matrix.T) / 2 * np.outer(scales, scales)
    return Curvature(1.0, gram / plan.public.get("objective_factor", 1.0))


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
