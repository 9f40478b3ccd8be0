"""Agreeing privately on how large the data are, where a sum needs a bound and has none.

For each power of 16, the peers find out whether any of them has a value that reaches it. What
becomes public is the highest such power, and not who reaches it, nor how many do.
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

#: For each private flag, whether it is true at any peer.
AnyPeer = Callable[[NDArray[np.bool_]], NDArray[np.bool_]]


def agree_on_bounds(magnitudes: Vector, any_peer: AnyPeer) -> Vector:
    """For each entry, a power of 16 above every peer's magnitude, or 0 if all those are 0."""
    top = _top_bins(magnitudes, *_USUAL_BINS, any_peer)
    present = top >= _USUAL_BINS[0]
    unusual = (top == _USUAL_BINS[0]) | (top == _USUAL_BINS[1])
    if unusual.any():
        top[unusual] = _top_bins(magnitudes[unusual], *_ALL_BINS, any_peer)
    return np.where(present, np.ldexp(1.0, _BITS_PER_BIN * top), 0.0)


def _top_bins(
    magnitudes: Vector, lowest: int, highest: int, any_peer: AnyPeer
) -> NDArray[np.int64]:
    """One below `lowest` where all peers have 0."""
    own_bins = np.clip(-(-np.frexp(magnitudes)[1] // _BITS_PER_BIN), lowest, highest)
    reached = (np.arange(lowest, highest + 1) <= own_bins[:, None]) & (magnitudes > 0)[:, None]
    anywhere = any_peer(reached.ravel()).reshape(reached.shape)
    return np.asarray(lowest - 1 + anywhere.sum(axis=1))
