"""Turn a categorical column into level positions, or a binary target into 0 and 1."""

import math
from collections.abc import Callable

import numpy as np

from coordinator_free.arrays import Vector
from coordinator_free.errors import InputError
from coordinator_free.rows import Column, name_key
from peer.tables.decoding import UNDECODED
from peer.tables.numbers import CellError, Evidence, NumberReader, not_a_number
from peer.tables.source import Cells, Source, listed, shown
from peer.tables.spelling import LIKELY_MISSING, is_number, is_sheet_error, plain_number


class LevelReader:
    """Matches a cell to a level by its text, or else by its value: 1.0 is the level 1."""

    def __init__(self, column: Column, numbers: NumberReader, source: Source) -> None:
        self._column, self._numbers, self._source = column, numbers, source
        self._levels = column.levels if column.levels is not None else (str(column.positive),)
        self._by_key: dict[str, float] = {}
        self._by_value: dict[float, float] = {}
        for position, level in enumerate(self._levels):
            if level.strip() in numbers.missing.markers:
                raise InputError(
                    f"the level {shown(level)} of {shown(column.name)} also marks a missing value\n"
                    "Leave it out of the levels, or rename it in the data."
                )
            code = float(position if column.positive is None else _same(level, column.positive))
            self._by_key[name_key(level)] = code
            if (value := plain_number(level)) is not None:
                self._by_value.setdefault(value, code)
        self._positive_seen = False

    def read(self, cells: Cells, nearby: Callable[[], Evidence]) -> Vector:
        if cells.dtype == object:
            items = cells.tolist()
            index = {cell: position for position, cell in enumerate(dict.fromkeys(items))}
            distinct, inverse = list(index), np.fromiter(map(index.get, items), np.intp, len(items))
        else:
            unique, inverse = np.unique(cells, return_inverse=True)
            distinct = unique.tolist()
        codes = np.empty(len(distinct))
        for position, cell in enumerate(distinct):
            try:
                codes[position] = self._code(cell, nearby)
            except CellError as error:
                raise CellError(int(np.argmax(inverse == position)), str(error)) from None
        self._positive_seen |= bool((codes == 1).any())
        if self._column.levels is None and not self._positive_seen:
            self._check_letters(distinct, inverse)
        return codes[inverse]

    def _code(self, cell: str | float, nearby: Callable[[], Evidence]) -> float:
        if isinstance(cell, str) and cell.strip() in self._numbers.missing.markers:
            return math.nan  # NA is missing even where Na is a level
        if not isinstance(cell, float) and name_key(str(cell)) in self._by_key:
            return self._by_key[name_key(str(cell))]
        if isinstance(cell, str) and cell in self._numbers.missing:
            return math.nan
        if is_number(cell):
            value = self._value(cell, nearby)
            if math.isnan(value):
                return value
            if value in self._by_value:
                return self._by_value[value]
        if self._column.levels is not None:
            raise CellError(
                0,
                f"{shown(cell)} is not one of the job's levels ({listed(self._levels)})\n"
                "Correct the cell, or add the level at every site. If it means no value, "
                f"give --missing {shown(cell)}.{self._source.encoding_hint()}",
            )
        text = str(cell).strip()
        if UNDECODED in text:
            raise CellError(0, f"{shown(cell)} has unreadable letters\nGive the file's --encoding.")
        if is_sheet_error(text):
            raise CellError(0, not_a_number(text))
        if text.casefold() in LIKELY_MISSING or text.lstrip("+-").casefold() == "inf":
            raise CellError(
                0,
                f"{shown(cell)} would count as a negative outcome\n"
                f"Correct the cell. If it means no value, give --missing {shown(cell)}.",
            )
        return 0.0

    def _value(self, cell: str | float, nearby: Callable[[], Evidence]) -> float:
        if isinstance(cell, str):
            if not cell.strip().isdecimal():
                self._numbers.settle([cell], nearby)
            values = self._numbers.read_column([cell], nearby)
        else:
            values = np.array([cell], dtype=np.float64)
        self._numbers.missing.blank_out(values)
        return float(values[0])

    def _check_letters(self, distinct: list[object], inverse: Cells) -> None:
        """Under a wrong code page the positive level would never match, and all rows be 0."""
        if self._source.guessed_encoding is None or self._levels[0].isascii():
            return
        for position, cell in enumerate(distinct):
            if not str(cell).isascii():
                raise CellError(
                    int(np.argmax(inverse == position)),
                    f"no cell is {shown(self._levels[0])}, and {shown(cell)} may be misread"
                    + self._source.encoding_hint(),
                )


def _same(level: str, other: str) -> bool:
    value = plain_number(level)
    return name_key(level) == name_key(other) or (
        value is not None and value == plain_number(other)
    )
