"""Tables that are already in memory."""

import math
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from coordinator_free.errors import InputError
from peer.tables.options import ReadOptions
from peer.tables.source import (
    Cells,
    Piece,
    Source,
    StoredPiece,
    check_width,
    rows_per_piece,
    shown,
)


class FrameSource(Source):
    def __init__(self, data: object, label: str, options: ReadOptions) -> None:
        self.label = label
        names, columns = _named_columns(data, label, options.names)
        self.header = [str(name) for name in names]
        self._columns = [_as_array(column) for column in columns]
        for name, column in zip(self.header, self._columns, strict=True):
            if column.ndim != 1:
                raise InputError(f"{label}, column {shown(name)} is not a flat sequence of values")
            if len(column) != len(self._columns[0]):
                raise InputError(
                    f"{label}, column {shown(name)} has {len(column)} values, "
                    f"but {shown(self.header[0])} has {len(self._columns[0])}"
                )

    def pieces(self, positions: Sequence[int]) -> Iterator[Piece]:
        rows, most = range(len(self._columns[0])), rows_per_piece(len(self.header))
        for start in rows[::most]:
            part = slice(start, start + most)
            cells = {n: as_cells(self._columns[n][part]) for n in positions}
            yield StoredPiece(cells, rows[part], "row at position")


def as_cells(values: Cells) -> Cells:
    """Values of any type in the forms that a piece holds."""
    if values.dtype.kind == "b":
        return values
    if values.dtype.kind in "iuf":
        return values.astype(np.float64)
    items = values.astype(str) if values.dtype.kind in "mM" else values
    return np.fromiter(map(_as_cell, items.tolist()), object, len(values))


def _as_cell(value: object) -> str | float:
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Real | Decimal):
        try:
            number = float(value)
        except OverflowError:
            return math.inf
        return "" if math.isnan(number) else number
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None or type(value).__name__ in ("NAType", "NaTType") else str(value)


def _named_columns(
    data: Any, label: str, names: Sequence[str] | None
) -> tuple[Sequence[object], Sequence[object]]:
    if isinstance(data, Mapping):
        check_width(label, len(data))
        return list(data), list(data.values())
    if hasattr(data, "columns") and hasattr(data, "iloc"):
        own = list(data.columns)
        check_width(label, len(own))
        columns = [data.iloc[:, n] for n in range(len(own))]
        if names is None or own != list(range(len(own))):  # pandas numbers unnamed columns
            return own, columns
    elif isinstance(data, np.ndarray) and data.dtype.names:
        return _named_columns({name: data[name] for name in data.dtype.names}, label, names)
    elif isinstance(data, np.ndarray) and data.ndim == 2:
        check_width(label, data.shape[1])
        columns = list((np.asarray(data) if isinstance(data, np.matrix) else data).T)
    else:
        raise InputError(
            f"{label} is not a table: got {type(data).__name__}\n"
            "Pass a pandas DataFrame, a mapping of name to values, or a 2-D array with names."
        )
    if names is None or len(names) != len(columns):
        raise InputError(
            f"{label} has {len(columns)} columns, but {len(names or ())} names were given\n"
            "Give one name for each column of an array."
        )
    return names, columns


def _as_array(column: Any) -> Cells:
    if isinstance(column, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(column), np.array(None), column.data.astype(object))
    if hasattr(column, "__array__"):
        return np.asarray(column)
    if isinstance(column, Sequence) and not isinstance(column, str | bytes):
        if any(isinstance(item, list | tuple | np.ndarray) for item in column[:1]):
            return np.empty((0, 0))
        return np.fromiter(column, object, len(column))  # NumPy would make [1.5, "NA"] all text
    return np.empty(())
