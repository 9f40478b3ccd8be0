"""Agreeing privately on how large the data are, so that the noise can follow them.

Each peer marks the power of 16 that bounds its value in a vector of zeros. The vectors are summed
under fixed noise, and the highest marked power is the scale. What becomes public is how many
peers fall into each bin, not which.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from coordinator_free.arrays import Vector

_BITS_PER_BIN = 4
#: Nearly all data lie between 1e-12 and 1e18, and short vectors are cheap. The two outer bins
#: catch the rest, which costs a second sum.
_USUAL_BINS = (-11, 16)
_ALL_BINS = (-240, 240)

LARGEST_BOUND = 2.0 ** (_BITS_PER_BIN * _ALL_BINS[1])

SumMarks = Callable[[Vector], Vector]


def agree_on_bounds(magnitudes: Vector, sum_marks: SumMarks) -> Vector:
    """For each entry, a power of 16 above every peer's magnitude, or 0 if all those are 0."""
    top, present = _top_bins(magnitudes, *_USUAL_BINS, sum_marks)
    unusual = present & ((top == _USUAL_BINS[0]) | (top == _USUAL_BINS[1]))
    if unusual.any():
        top[unusual] = _top_bins(magnitudes[unusual], *_ALL_BINS, sum_marks)[0]
    return np.where(present, np.ldexp(1.0, _BITS_PER_BIN * top), 0.0)


def _top_bins(
    magnitudes: Vector, lowest: int, highest: int, sum_marks: SumMarks
) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    own_bins = np.clip(-(-np.frexp(magnitudes)[1] // _BITS_PER_BIN), lowest, highest)
    marks = np.zeros((len(magnitudes), highest - lowest + 1))
    marks[np.arange(len(magnitudes)), own_bins - lowest] = magnitudes > 0
    occupied = sum_marks(marks.ravel()).reshape(marks.shape) > 0
    return highest - occupied[:, ::-1].argmax(axis=1), np.asarray(occupied.any(axis=1))
