"""The local problem of least squares."""

from collections.abc import Callable

import numpy as np

from coordinator_free.arrays import Matrix, Vector

Solver = Callable[[Vector], Vector]


def ridge_solver(matrix: Matrix, weight: float) -> Solver:
    """A function that solves (matrixᵀmatrix + weight·I)x = b, and is cheap to call again."""
    rows, columns = matrix.shape
    if columns <= rows + 1 or weight == 0:
        inverse = np.linalg.inv(matrix.T @ matrix + weight * np.eye(columns))
        return lambda b: inverse @ b
    # Woodbury's identity needs no square matrix with a row for each column.
    gain = np.linalg.solve(matrix @ matrix.T + weight * np.eye(rows), matrix)
    return lambda b: (b - (matrix @ b) @ gain) / weight


def triangular_factor(matrix: Matrix) -> Matrix:
    """The R of a QR decomposition, which has the same cross products as the matrix."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def fewest_rows(matrix: Matrix, target: Vector) -> tuple[Matrix, Vector]:
    """A system with no more rows than columns, whose squared residual differs by a constant."""
    matrix, target = np.asarray(matrix, dtype=float), np.asarray(target, dtype=float)
    rows, columns = matrix.shape
    if rows <= columns:
        return matrix, target
    factor = triangular_factor(np.column_stack((matrix, target)))
    return factor[:columns, :columns].copy(), factor[:columns, columns].copy()


class LeastSquares:
    """f(x) = ½‖target − matrix·x‖². A weight of 0 needs a matrix of full column rank."""

    def __init__(self, matrix: Matrix, target: Vector) -> None:
        self._matrix, target = fewest_rows(matrix, target)
        self._moment: Vector = target @ self._matrix
        self._solver: tuple[float, Solver] | None = None
        self.size = len(self._moment)

    def minimise(self, weight: float, linear: Vector) -> Vector:
        if self._solver is None or self._solver[0] != weight:
            self._solver = weight, ridge_solver(self._matrix, weight)
        return self._solver[1](self._moment + linear)
