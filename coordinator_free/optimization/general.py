"""A user's own convex problem, whose noise and penalty are sized by asking it a few questions."""

from collections.abc import Mapping

import numpy as np

from coordinator_free.arrays import Vector
from coordinator_free.errors import InputError
from coordinator_free.network import Estimate, Network
from coordinator_free.optimization.problems import LocalProblem

#: Under this weight the minimiser is, to good accuracy, a short step down the gradient at zero.
_STIFF = 1e9


def solve_general(
    network: Network, problem: LocalProblem, offsets: Mapping[int, Vector] | None
) -> Estimate:
    """Besides the result, this makes public a coarse scale and the peers' mean curvature."""
    checked = _Checked(problem)
    zero = np.zeros(checked.size)
    near = checked.minimise(1.0, zero)
    gradient = _STIFF * checked.minimise(_STIFF, zero)
    sizes = [np.abs(vector).max() for vector in (near, gradient, *(offsets or {}).values())]
    # A push of v moves the minimiser by v/(1 + curvature).
    push = np.full(checked.size, max(sizes) or 1.0) / 16
    moved = float((checked.minimise(1.0, push) - near) @ push)
    curvature = min(max(float(push @ push) / moved - 1, 0.0), _STIFF) if moved > 0 else 0.0

    label = f"problem of size {checked.size}"
    scale, bound = network.bounds([max(sizes), curvature], f"scale of {label}")
    typical = network.total(curvature, "curvature", bound, auxiliary=True).value[0] / network.size
    curvature = float(typical) if typical > 1e-9 else 1.0
    return network.solve(checked, label, scale, kind="custom", curvature=curvature, offsets=offsets)


class _Checked:
    """Keeps a user's mistakes, such as writing to an argument, away from the optimizer."""

    def __init__(self, problem: LocalProblem) -> None:
        if not (hasattr(problem, "size") and hasattr(problem, "minimise")) or problem.size < 1:
            raise InputError(
                f"a {type(problem).__name__} is not a local problem\n"
                "It needs a positive `size` and a method `minimise(weight, linear)`."
            )
        self._problem = problem
        self.size = int(problem.size)

    def minimise(self, weight: float, linear: Vector) -> Vector:
        x = np.array(self._problem.minimise(weight, linear.copy()), dtype=float, ndmin=1)
        if x.shape != (self.size,):
            raise InputError(
                f"minimise returned the shape {x.shape}, and the problem's size is {self.size}\n"
                "Return a flat array of that size."
            )
        return x
