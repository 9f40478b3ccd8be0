"""One site's sums for `describe`, over the rows where each pair of columns is present."""

import numpy as np

from coordinator_free.analyses.blocks import typical_values
from coordinator_free.arrays import Matrix, Vector


class Moments:
    """In each matrix, entry (j, k) is about column j, over the rows that also have column k."""

    def __init__(self, width: int) -> None:
        self.counts, self._sums, self._squares, self._products = np.zeros((4, width, width))
        #: The sum of each column's absolute values.
        self.sizes = np.zeros(width)
        self._shift = np.zeros(width)

    def add(self, block: Matrix) -> None:
        present = ~np.isnan(block)
        fresh = (np.diag(self.counts) == 0) & present.any(axis=0)
        if fresh.any():
            self._shift[fresh] = typical_values(block[:, fresh])
        self.sizes += np.where(present, np.abs(block), 0.0).sum(axis=0)
        shifted = np.where(present, block - self._shift, 0.0)
        self._products += shifted.T @ shifted
        # With nothing missing, one column of ones stands for all.
        marks = np.ones((len(block), 1)) if present.all() else present.astype(float)
        self.counts += marks.T @ marks
        self._sums += shifted.T @ marks
        self._squares += np.square(shifted).T @ marks

    def about(self, centre: Vector) -> tuple[Matrix, Matrix, Matrix]:
        """The sums, sums of squares and cross products of the values less `centre`."""
        move = (self._shift - centre)[:, None]
        sums = self._sums + move * self.counts
        squares = self._squares + move * (self._sums + sums)
        return sums, squares, self._products + move * sums.T + self._sums * move.T
