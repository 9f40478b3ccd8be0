"""Names for the array types in signatures, and two reductions that are worth making fast."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]

EPSILON = float(np.finfo(np.float64).eps)
#: Up to this length, copying vectors into a matrix costs less than a NumPy call for each.
_SHORT = 2**13


def exceeds(values: Matrix, limit: float) -> bool:
    """Whether any value is beyond ±limit. NaN is not. It makes no copy of the values."""
    highest, lowest = (end.reduce(values, axis=None, initial=0.0) for end in (np.fmax, np.fmin))
    return bool(highest > limit or lowest < -limit)


def weighted_sum(weights: Sequence[float], vectors: Sequence[Vector]) -> Vector:
    if len(vectors[0]) <= _SHORT:
        total: Vector = np.dot(np.array(weights), np.array(vectors))
        return total
    total = weights[0] * vectors[0]
    for weight, vector in zip(weights[1:], vectors[1:], strict=True):
        total += vector if weight == 1 else weight * vector
    return total
