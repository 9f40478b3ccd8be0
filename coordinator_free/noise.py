"""The noise in the duals: how much, and how it is drawn."""

import math
from collections.abc import Callable

import numpy as np

from coordinator_free.arrays import Vector

#: Gives that many random bytes. Real peers pass a cryptographic generator.
RandomBytes = Callable[[int], bytes]


def deviation_for(leak_bits: float) -> float:
    """The σ, in units of the data's size, at which ½ log₂(1 + 1/σ²) is `leak_bits`."""
    deviation = 1 / math.sqrt(math.expm1(2 * leak_bits * math.log(2)))
    return float(f"{deviation:.8g}")  # peers compare it, and their libm's last bits may differ


def leak_bits_at(deviation: float) -> float:
    """The inverse of `deviation_for`."""
    if deviation < 1e-150:
        return math.inf
    return math.log1p(deviation**-2) / (2 * math.log(2))


def uniform(random_bytes: RandomBytes, count: int) -> Vector:
    """Uniform on the open interval from 0 to 1."""
    words = np.frombuffer(random_bytes(8 * count), dtype="<u8")
    values: Vector = (words >> np.uint64(12)).astype(np.float64)
    values += 0.5
    values *= 2.0**-52
    return values


def gaussian(random_bytes: RandomBytes, count: int) -> Vector:
    """Standard normal values, by the Box–Muller transform.

    The angle comes in through the tangent of its half, which NumPy computes several times faster
    than a sine and a cosine.
    """
    radius, tangent = uniform(random_bytes, count + count % 2).reshape(2, -1)
    radius = np.sqrt(-2 * np.log(radius))
    tangent = np.tan(np.pi * (tangent - 0.5))
    squared = tangent * tangent
    radius /= 1 + squared
    return np.concatenate((radius * (1 - squared), 2 * radius * tangent))[:count]
