"""Numbers as whole numbers modulo a power of two, in which a uniform mask hides any value.

Each ring takes a vector in pieces. A piece ends with one more word, which is zero at every peer.
It is masked like the others, so its total shows whether the masks have cancelled.
"""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from coordinator_free.arrays import Vector
from coordinator_free.noise import RandomBytes
from coordinator_free.summing.masks import PIECE_WORDS, Words

#: Every float64 is a whole multiple of 2⁻¹⁰⁷⁴ and below 2¹⁰²⁴. That leaves 77 bits for carries.
_FINEST_BIT = 1074
WIDE_WORDS = 34
_WIDE_BYTES = 8 * WIDE_WORDS
_HALF_LANE = 1 << (64 * WIDE_WORDS - 1)
#: With a lower exponent, the factor that turns a value into a whole number would overflow.
_LOWEST_EXPONENT = -959


class Ring(Protocol):
    """An element is a whole piece. `+=` and `-=` work on elements."""

    words_a_value: int

    def encode(self, values: Vector, piece: slice) -> Any:
        """The element that stands for `values[piece]`."""

    def decode(self, words: Words, piece: slice) -> Vector: ...

    def from_words(self, words: Words) -> Any: ...

    def to_words(self, element: Any, count: int) -> Words: ...


def pieces(ring: Ring, size: int) -> Iterator[tuple[slice, int]]:
    """The values in each piece, and how many words it takes."""
    most = (PIECE_WORDS - 1) // ring.words_a_value
    for start in range(0, size, most):
        stop = min(start + most, size)
        yield slice(start, stop), (stop - start) * ring.words_a_value + 1


class Wide:
    """2,176 bits a value, which hold any sum of floats exactly.

    A piece is one Python integer, with the values side by side in lanes, so a mask is added in one
    step. `remainders` are added to the values without rounding.
    """

    words_a_value = WIDE_WORDS

    def __init__(self, remainders: Vector | None = None) -> None:
        self._remainders = remainders

    def encode(self, values: Vector, piece: slice) -> int:
        wholes = list(map(_whole, values[piece].tolist()))
        if self._remainders is not None:
            lows = map(_whole, self._remainders[piece].tolist())
            wholes = [high + low for high, low in zip(wholes, lows, strict=True)]
        lanes = b"".join((whole + _HALF_LANE).to_bytes(_WIDE_BYTES, "little") for whole in wholes)
        return int.from_bytes(lanes, "little") - _half_lanes(len(wholes))

    def decode(self, words: Words, piece: slice) -> Vector:
        """Python rounds the quotient of two integers correctly."""
        count = piece.stop - piece.start
        lanes = self.to_words(self.from_words(words) + _half_lanes(count), len(words)).tobytes()
        wholes = (
            int.from_bytes(lanes[start : start + _WIDE_BYTES], "little") - _HALF_LANE
            for start in range(0, count * _WIDE_BYTES, _WIDE_BYTES)
        )
        return np.array([whole / (1 << _FINEST_BIT) for whole in wholes])

    def from_words(self, words: Words) -> int:
        return int.from_bytes(words.tobytes(), "little")

    def to_words(self, element: int, count: int) -> Words:
        reduced = element & ((1 << 64 * count) - 1)
        return np.frombuffer(reduced.to_bytes(8 * count, "little"), "<u8")


def _whole(value: float) -> int:
    numerator, denominator = value.as_integer_ratio()
    return numerator << (_FINEST_BIT + 1 - denominator.bit_length())


def _half_lanes(count: int) -> int:
    """Added to a piece, this makes every lane positive, so that none borrows from the next."""
    return int.from_bytes(_HALF_LANE.to_bytes(_WIDE_BYTES, "little") * count, "little")


class Whole:
    """One 64-bit word a value, for values that are whole numbers already."""

    words_a_value = 1

    def encode(self, values: Vector, piece: slice) -> Words:
        return _as_words(values[piece])

    def decode(self, words: Words, piece: slice) -> Vector:
        return words[:-1].view("<i8").astype(float)

    def from_words(self, words: Words) -> Words:
        return words

    def to_words(self, element: Words, count: int) -> Words:
        return element


def _as_words(wholes: Vector) -> Words:
    words = np.empty(len(wholes) + 1, "<i8")
    words[:-1], words[-1] = wholes, 0
    return words.view("<u8")


class Fixed(Whole):
    """One word a value, in steps of 2⁻⁶³ of a public power of two that is above the total."""

    def __init__(self, exponents: NDArray[np.int16], parts: NDArray[np.uint32]) -> None:
        """Each exponent is for a run of entries whose length is in `parts`, or else for one."""
        self._exponents = np.repeat(exponents, parts) if len(parts) > 1 else exponents

    @staticmethod
    def exponents_for(total_bounds: Vector) -> NDArray[np.int16]:
        above = np.where(total_bounds > 0, np.frexp(total_bounds)[1], _LOWEST_EXPONENT)
        return np.maximum(above, _LOWEST_EXPONENT).astype("<i2")

    def step(self, piece: slice) -> Vector:
        exponents = self._exponents[piece] if len(self._exponents) > 1 else self._exponents
        return np.ldexp(1.0, exponents - 63)

    def encode(self, values: Vector, piece: slice) -> Words:
        steps = values[piece] * (1 / self.step(piece))
        return _as_words(np.rint(steps, out=steps))

    def decode(self, words: Words, piece: slice) -> Vector:
        values: Vector = words[:-1].view("<i8") * self.step(piece)
        return values


class Capped(Whole):
    """Counts whose total is opened only as far as `limit`.

    A peer that reaches the limit by itself enters a uniform word, and then the total is uniform
    too. That falls below the limit by chance `limit` times in 2⁶⁴.
    """

    def __init__(self, limit: int, random_bytes: RandomBytes) -> None:
        self._limit = limit
        self._random_bytes = random_bytes

    def encode(self, values: Vector, piece: slice) -> Words:
        words = _as_words(values[piece])
        uniform = np.frombuffer(self._random_bytes(words.nbytes), "<u8")
        return np.where(words < self._limit, words, uniform)

    def decode(self, words: Words, piece: slice) -> Vector:
        return np.array(np.minimum(words[:-1], np.uint64(self._limit)), dtype=float)
