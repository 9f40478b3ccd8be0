"""The local problem of LASSO, solved exactly by an active-set method.

With H = matrixᵀmatrix + weight·I and b = matrixᵀtarget + linear, the smooth part's negative
gradient is the slope b − Hx. The KKT conditions ask that it be alpha_j·sign(x_j) on each non-zero
entry, and at most alpha_j in size on the others.
Once the signs are known, that is one linear system.
"""

import numpy as np
from numpy.typing import ArrayLike

from coordinator_free.arrays import EPSILON, Matrix, Vector
from coordinator_free.errors import NotConvergedError
from coordinator_free.optimization.least_squares import Solver, fewest_rows, ridge_solver

#: Guessing signs nearly always ends within this many tries, but it can cycle.
_GUESSES = 8
#: This share of H's diagonal is added where the weight alone may leave H singular.
_LEAST_WEIGHT = 1e-12


class Lasso:
    """f(x) = ½‖target − matrix·x‖² + Σ alpha_j|x_j|, with one alpha or one for each entry."""

    def __init__(self, matrix: Matrix, target: Vector, alpha: ArrayLike) -> None:
        self._matrix, target = fewest_rows(matrix, target)
        self._moment: Vector = target @ self._matrix
        self.size = len(self._moment)
        self._alpha = np.broadcast_to(np.asarray(alpha, dtype=float), self.size)
        self._norms: Vector = np.linalg.norm(self._matrix, axis=0)
        self._least_weight = _LEAST_WEIGHT * float(self._norms.max() ** 2 or 1.0)
        self._signs = np.zeros(self.size)
        self._solver: tuple[tuple[float, bytes], Solver] | None = None

    def minimise(self, weight: float, linear: Vector) -> Vector:
        b = self._moment + linear
        x = np.zeros(self.size)
        if not np.isfinite(b).all():  # a diverging run, which its monitor reports
            return x + np.nan
        if weight >= self._least_weight:
            for _ in range(_GUESSES):
                x = self._solve_on(self._signs, weight, b - self._alpha * self._signs)
                # Leaving the weight out makes one test of both the signs and the zeros.
                descent = self._descent(x, 0.0, b)
                signs = np.sign(descent) * (np.abs(descent) > self._alpha)
                if (signs == self._signs).all() and (x * signs >= 0).all():
                    return x
                self._signs = signs
            x[x * self._signs <= 0] = 0.0
        x = self._descend(x, weight, b)
        self._signs = np.sign(x)
        return x

    def _descent(self, x: Vector, weight: float, b: Vector) -> Vector:
        descent: Vector = b - (self._matrix @ x) @ self._matrix
        return descent - weight * x if weight else descent

    def _solve_on(self, signs: Vector, weight: float, right_side: Vector) -> Vector:
        """Solve Hx = right_side on the entries with a sign, holding the others at zero."""
        free = signs != 0
        key = weight, free.tobytes()
        if self._solver is None or self._solver[0] != key:
            self._solver = key, ridge_solver(self._matrix[:, free], weight)
        x = np.zeros(self.size)
        x[free] = self._solver[1](right_side[free])
        return x

    def _descend(self, x: Vector, weight: float, b: Vector) -> Vector:
        """Newton steps that stop where an entry reaches zero. Each lowers the objective."""
        ridge = max(weight, self._least_weight)
        signs = np.sign(x)
        for _ in range(1000 + 50 * self.size):
            descent = self._descent(x, weight, b)
            sizes = np.abs(b) + weight * np.abs(x) + self._norms * (self._norms @ np.abs(x))
            rounding = 32 * EPSILON * sizes
            if np.all((signs == 0) | (np.abs(descent - self._alpha * signs) <= rounding)):
                excess = np.where(signs == 0, np.abs(descent) - self._alpha - rounding, 0.0)
                if excess.max() <= 0:
                    return x
                freed = np.argsort(-excess)[: self._room(signs, ridge > weight)]
                freed = freed[excess[freed] > 0]
                signs[freed] = np.sign(descent[freed])
            step = self._solve_on(signs, ridge, descent - self._alpha * signs)
            crossing = np.flatnonzero((x + step) * signs < 0)
            reach = -x[crossing] / step[crossing]
            length = reach.min(initial=1.0)
            x = x + length * step
            stopped = crossing[reach <= length]
            x[stopped] = signs[stopped] = 0.0
        raise NotConvergedError(
            "the LASSO step did not settle, because some columns are almost collinear\n"
            "Leave some of them out with --features, or raise --alpha."
        )

    def _room(self, signs: Vector, singular: bool) -> int:
        """How many zeros to free at once: enough to double the rest, while rows can fix them."""
        used = int(np.count_nonzero(signs))
        return max(1, min(used, len(self._matrix) - used) if singular else used)


class DampedLasso:
    """A `Lasso` that is pulled back while its x is too large to be the answer.

    PDMM's and ADMM's masks leave all nodes' x with a common offset as large as the noise. Where
    the pooled rows leave f flat, only the penalty wears it down, in about noise/alpha rounds.
    So from its call number `start`, while Σ alpha_j|x_j| at its last x is above `limit`, a step
    takes `DAMPING` times the weight. Both are public, and `limit` must exceed that sum at the
    answer, as twice the mean of all nodes' f(0) does. The answer is then unchanged.
    """

    DAMPING = 1.25

    def __init__(
        self, matrix: Matrix, target: Vector, alpha: ArrayLike, limit: float, start: int = 2
    ) -> None:
        self._lasso = Lasso(matrix, target, alpha)
        self.size = self._lasso.size
        self._alpha = np.broadcast_to(np.asarray(alpha, dtype=float), self.size)
        self._limit = limit
        self._calls_to_start = start
        self._too_large = False

    def minimise(self, weight: float, linear: Vector) -> Vector:
        self._calls_to_start -= 1
        damped = self._too_large and self._calls_to_start <= 0
        x = self._lasso.minimise(weight * self.DAMPING if damped else weight, linear)
        self._too_large = bool(self._alpha @ np.abs(x) > self._limit)
        return x
