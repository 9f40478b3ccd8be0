"""Arrays to average, from .npy files or from memory."""

import math
from pathlib import Path
from tokenize import TokenError
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import ArrayLike, NDArray

from coordinator_free.errors import InputError
from coordinator_free.rows import LARGEST_VALUE
from peer.tables.files import DataFile

MAX_VALUES = 2**25


def read_array(path: Path) -> NDArray[np.float64]:
    """The array in a .npy file. Its header is checked before any memory is set aside."""
    file = DataFile(path)
    with file.open() as stream:
        shape, dtype = _read_header(stream, file.label)
        _check_form(shape, dtype, file.label)
        promised, held = math.prod(shape) * dtype.itemsize, file.size - stream.tell()
        if promised != held:
            raise InputError(
                f"{path} holds {held:,} bytes of data, but its shape {shape} needs {promised:,}\n"
                "It is cut short, or holds more than one array. Save it again with numpy.save."
            )
        stream.seek(0)
        values = npy.read_array(stream, allow_pickle=False)
    return check_array(values, file.label)


def check_array(values: ArrayLike, label: str) -> NDArray[np.float64]:
    """The values as float64, if every one is a real, finite number."""
    try:
        array = np.asarray(values)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{label} is not a rectangular array of numbers: {error}") from None
    _check_form(array.shape, array.dtype, label)
    if type(values) is not np.ndarray and np.ma.is_masked(values):  # np.ma is slow to import
        raise InputError(f"{label} has masked values\nFill them in: an array cannot have gaps.")
    with np.errstate(over="ignore"):
        numbers = array.astype(np.float64, order="C", copy=False)
    usable = (numbers >= -LARGEST_VALUE) & (numbers <= LARGEST_VALUE)
    if not usable.all():
        index = [int(i) for i in np.unravel_index(usable.argmin(), numbers.shape)]
        place = f" at index {index}" if index else ""
        raise InputError(
            f"{label} holds {numbers[tuple(index)]}{place}\n"
            f"Every value must be a finite number no larger than {LARGEST_VALUE:g}."
        )
    return numbers


def _read_header(stream: BinaryIO, label: str) -> tuple[tuple[int, ...], np.dtype[Any]]:
    readers = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}
    try:
        shape, _, dtype = readers[npy.read_magic(stream)](stream)
        if any(length < 0 for length in shape):
            raise ValueError(shape)
    except (ValueError, KeyError, TypeError, SyntaxError, TokenError):
        raise InputError(
            f"{label} is not a .npy file of numbers\n"
            "Save one array with numpy.save. Archives (.npz) and pickles are not read."
        ) from None
    return shape, dtype


def _check_form(shape: tuple[int, ...], dtype: np.dtype[Any], label: str) -> None:
    if dtype.kind not in "biuf":
        kinds = {"c": "complex numbers", "U": "text", "S": "text", "O": "Python objects"}
        raise InputError(
            f"{label} holds {kinds.get(dtype.kind, f'values of type {dtype}')}, not real numbers"
        )
    count = math.prod(shape)
    if count == 0:
        raise InputError(f"{label} is an empty array, of shape {shape}")
    if count > MAX_VALUES:
        raise InputError(
            f"{label} has {count:,} values, and the limit is {MAX_VALUES:,}\n"
            "Split it, and average each part in a job of its own."
        )
