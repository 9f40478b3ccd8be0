"""Turn the used columns of each piece into a block of numbers."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import chain

import numpy as np

from coordinator_free.arrays import Matrix, Vector, exceeds
from coordinator_free.errors import InputError
from coordinator_free.rows import LARGEST_VALUE, Column
from peer.tables.levels import LevelReader
from peer.tables.numbers import CellError, Evidence, NumberReader
from peer.tables.options import ReadOptions
from peer.tables.source import Cells, Piece, Source, shown
from peer.tables.spelling import is_number

_GLANCE_ROWS = 5


class Converter:
    """Converts pieces in order, since earlier ones settle how later ones are read."""

    def __init__(
        self, source: Source, used: Sequence[tuple[int, Column]], options: ReadOptions
    ) -> None:
        self._source = source
        self._positions = [position for position, _ in used]
        self._numbers = NumberReader(options, source.implies_point)
        self._levels = {
            slot: LevelReader(column, self._numbers, source)
            for slot, (_, column) in enumerate(used)
            if column.levels is not None or column.positive is not None
        }
        #: The places in a block of the columns that hold plain numbers.
        self.numeric = [slot for slot in range(len(used)) if slot not in self._levels]
        self._first: Piece | None = None

    def convert(self, piece: Piece) -> Matrix:
        if self._first is None:
            self._first = piece
        cells = self._cells(piece)
        # People's formats give every column; the others give only those asked for.
        visible = range(len(self._source.header)) if self._source.hand_made else self._positions
        nearby = cache(lambda: Evidence(_texts([piece.column(n) for n in visible])))
        block = np.empty((len(piece), len(cells)), order="F")
        written = [slot for slot in self.numeric if cells[slot].dtype == object]
        for slot in set(self.numeric).difference(written):
            block[:, slot] = cells[slot]
        if written:
            self._read_written({slot: cells[slot] for slot in written}, block, piece, nearby)
        for slot in self.numeric:
            self._numbers.missing.blank_out(block[:, slot])
        for slot, reader in self._levels.items():
            with self._located(piece, slot):
                block[:, slot] = reader.read(cells[slot], nearby)
        self._check_size(block, piece)
        return block

    def _cells(self, piece: Piece) -> list[Cells]:
        worded = {self._positions[slot] for slot in self._levels}
        numeric = [self._positions[s] for s in self.numeric if self._positions[s] not in worded]
        parsed = piece.parsed(numeric, sorted(worded), self._numbers.decimal)
        is_open = self._numbers.decimal is None and self._source.implies_point
        if not parsed and is_open and piece is self._first:
            parsed = self._parsed_with_points(piece, numeric, sorted(worded))
        return [parsed[n] if parsed else piece.column(n) for n in self._positions]

    def _parsed_with_points(
        self, piece: Piece, numeric: Sequence[int], worded: Sequence[int]
    ) -> Mapping[int, Cells]:
        """A point in a used number settles the decimal mark. Most files show one in a few rows."""
        parsed = piece.parsed(numeric, worded, ".")
        rows = range(min(len(piece), _GLANCE_ROWS)) if parsed else ()
        cells = (piece.cell(row, position) for row in rows for position in numeric)
        if any("." in cell and cell not in self._numbers.missing for cell in cells):
            self._numbers.decimal = "."
            return parsed
        return {}

    def _read_written(
        self,
        columns: Mapping[int, Cells],
        block: Matrix,
        piece: Piece,
        nearby: Callable[[], Evidence],
    ) -> None:
        cells = np.stack(list(columns.values()), axis=1).ravel().tolist()
        if set(map(type, cells)) <= {str}:
            values = self._numbers.read_plain(cells)
            if values is None and self._numbers.decimal is None:
                self._numbers.settle(cells, nearby)
                values = self._numbers.read_plain(cells)
            if values is not None:
                block[:, list(columns)] = values.reshape(len(block), len(columns))
                return
        self._numbers.settle(_texts(list(columns.values())), nearby)
        for slot, column in columns.items():
            with self._located(piece, slot):
                block[:, slot] = self._read_mixed(column, nearby)

    def _read_mixed(self, cells: Cells, nearby: Callable[[], Evidence]) -> Vector:
        """A cell that is stored as a number is never read again as text."""
        is_text = np.array([isinstance(cell, str) for cell in cells], dtype=bool)
        values = np.empty(len(cells))
        values[~is_text] = cells[~is_text]
        try:
            values[is_text] = self._numbers.read_column(cells[is_text].tolist(), nearby)
        except CellError as error:
            raise CellError(int(np.flatnonzero(is_text)[error.row]), str(error)) from None
        return values

    def _check_size(self, block: Matrix, piece: Piece) -> None:
        if exceeds(block, LARGEST_VALUE):
            row, slot = map(int, np.argwhere(np.abs(block) > LARGEST_VALUE)[0])
            with self._located(piece, slot):
                raise CellError(
                    row,
                    f"{shown(piece.column(self._positions[slot])[row])} is "
                    f"{'infinite' if np.isinf(block[row, slot]) else 'too large'}\n"
                    f"Values must be no larger than {LARGEST_VALUE:g}. "
                    "If it means no value, give it to --missing.",
                )

    @contextmanager
    def _located(self, piece: Piece, slot: int) -> Iterator[None]:
        try:
            yield
        except CellError as error:
            source = self._source
            name = source.header[self._positions[slot]]
            message = f"{source.label}, {piece.place(error.row)}, column {shown(name)}: {error}"
            if error.row == 0 and self._starts_with_words(piece):
                message += (
                    "\nIf this row holds the column names, give --header-line. "
                    "If it holds units, delete it."
                )
            raise InputError(message) from None

    def _starts_with_words(self, piece: Piece) -> bool:
        if not self._source.hand_made or piece is not self._first:
            return False
        return not any(is_number(piece.column(n)[0]) for n in range(len(self._source.header)))


def _texts(columns: Sequence[Cells]) -> Iterator[str]:
    cells = chain.from_iterable(column.tolist() for column in columns if column.dtype == object)
    return (cell for cell in cells if isinstance(cell, str))
