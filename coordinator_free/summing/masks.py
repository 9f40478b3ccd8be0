"""Uniform masks, expanded from one secret seed a link."""

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray

Words = NDArray[np.uint64]

SEED_SIZE = 32
#: Sums travel in pieces of at most this many 64-bit words, which fit in the processor's cache.
PIECE_WORDS = 2**16
_AES_BLOCK_WORDS = 2
_ZEROS = memoryview(bytes(8 * PIECE_WORDS))


class Keystream:
    """The masks of one link in one sum: AES-256-CTR, with the sum's serial number as the nonce."""

    def __init__(self, seed: bytes, serial: int) -> None:
        nonce = serial.to_bytes(8, "big") + bytes(8)
        self._encryptor = Cipher(algorithms.AES(seed), modes.CTR(nonce)).encryptor()

    def next(self, count: int, scratch: Words) -> Words:
        """The next `count` words, which last until `scratch` is used again."""
        self._encryptor.update_into(_ZEROS[: 8 * count], scratch.data.cast("B"))
        return scratch[:count]


def scratch_for(count: int) -> Words:
    """`update_into` may ask for a block more than it writes."""
    return np.empty(count + _AES_BLOCK_WORDS, "<u8")


def adds_mask(node: int, neighbour: int) -> bool:
    """One end of a link adds its mask, and the other takes it away."""
    return node < neighbour


class LinkSeeds:
    """One peer's seeds for one job. Each sum takes a new serial number, so no mask repeats."""

    def __init__(self) -> None:
        self._seeds: dict[int, bytes] = {}
        self._serial = 0

    def plant(self, neighbour: int, seed: bytes) -> None:
        self._seeds[neighbour] = seed

    def next_sum(self, neighbours: tuple[int, ...]) -> tuple[int, dict[int, Keystream]]:
        """A serial number that was never given before, and each link's masks under it."""
        self._serial += 1
        return self._serial, {j: Keystream(self._seeds[j], self._serial) for j in neighbours}
