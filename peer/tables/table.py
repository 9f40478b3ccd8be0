"""A table of any format, and the rows that a job selects from it."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from coordinator_free.arrays import Matrix
from coordinator_free.errors import InputError
from coordinator_free.rows import Column, Rows, name_key
from peer.tables.converting import Converter
from peer.tables.options import ReadOptions
from peer.tables.source import Piece, Source, listed, shown
from peer.tables.spelling import Missing, is_text
from peer.tables.totals import RunningTotals, check_labels

#: A selection of up to this many cells (32 MB) is kept after its first reading.
KEPT_CELLS = 4_000_000

_PANDAS_INDEX = re.compile(r"Unnamed: \d+(\.\d+)?|__index_level_\d+__")
_INVISIBLE = str.maketrans("", "", "\ufeff\u200b\u200e\u200f")


class Table:
    """Named columns, from which a job selects those that it uses."""

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self._source, self._options = source, options
        self.label = source.label
        trimmed = (" ".join(name.translate(_INVISIBLE).split()) for name in source.header)
        self._names = {
            position: name
            for position, name in enumerate(trimmed)
            if name and not _PANDAS_INDEX.fullmatch(name)
        }
        if not self._names:
            raise InputError(f"{self.label} has no named columns")
        self.names = tuple(self._names.values())
        self._positions: dict[str, list[int]] = {}
        for position, name in self._names.items():
            self._positions.setdefault(name_key(name), []).append(position)
        self._selections: dict[frozenset[tuple[int, Column]], _Selection] = {}

    def text_columns(self) -> tuple[str, ...]:
        """The columns that are plainly text in the first piece, such as ids, dates and notes."""
        if any(piece.parsed(list(self._names), (), ".") for piece in self._opening[:1]):
            return ()  # all are plain numbers, and that is quick to see
        missing = Missing(self._options.missing)
        return tuple(
            name
            for piece in self._opening[:1]
            for position, name in self._names.items()
            if (cells := piece.column(position)).dtype == object
            and is_text(cells.tolist(), missing)
        )

    def select(
        self, columns: Sequence[Column], progress: Callable[[int], None] | None = None
    ) -> Rows:
        """These columns as numbers. The first piece is checked at once."""
        used = [(self._find(column.name), column._replace(name="")) for column in columns]
        key = frozenset(used)
        if key not in self._selections:
            unique = list(dict.fromkeys(used))
            self._selections[key] = _Selection(self._source, self._opening, unique, self._options)
        selection = self._selections[key]
        slots = {entry: slot for slot, entry in enumerate(selection.used)}
        return _SelectedRows(tuple(columns), selection, [slots[entry] for entry in used], progress)

    @cached_property
    def _opening(self) -> list[Piece]:
        """The first piece, and the next, which shows whether there are more."""
        pieces = self._source.pieces(range(len(self._source.header)))
        return list(islice(pieces, 2))

    def _find(self, name: str) -> int:
        positions = self._positions.get(name_key(name), [])
        if len(positions) == 1:
            return positions[0]
        has = f"Its columns are {listed(self.names)}."
        if positions:
            raise InputError(
                f"{self.label} has {len(positions)} columns named {shown(name)} "
                f"(numbers {', '.join(str(n + 1) for n in positions[:10])})\n"
                f"{has}\nRename all but one."
            )
        from difflib import get_close_matches

        close = get_close_matches(name_key(name), self._positions, n=1)
        hint = f" Did you mean {shown(self._names[self._positions[close[0]][0]])}?" if close else ""
        raise InputError(
            f"{self.label} has no column {shown(name)}\n{has}{hint}{self._source.encoding_hint()}"
        )


class _Selection:
    """The blocks of numbers for one set of columns: kept if few, or else read anew each time."""

    def __init__(
        self,
        source: Source,
        opening: Sequence[Piece],
        used: Sequence[tuple[int, Column]],
        options: ReadOptions,
    ) -> None:
        self._source, self._opening, self.used, self._options = source, opening, used, options
        self._kept: list[Matrix] | None = None
        if len(opening) > 1:
            Converter(source, used, options).convert(opening[0])
        else:
            self._kept = list(self._read(iter(opening))) or [np.empty((0, len(used)))]

    def blocks(self) -> Iterator[Matrix]:
        if self._kept is not None:
            yield from self._kept
            return
        kept, cells = [], 0
        for block in self._read(self._source.pieces([position for position, _ in self.used])):
            cells += block.size
            kept.append(block)
            if cells > KEPT_CELLS:
                kept.clear()
            yield block
        if cells <= KEPT_CELLS:
            self._kept = kept

    def _read(self, pieces: Iterator[Piece]) -> Iterator[Matrix]:
        source = self._source
        converter = Converter(source, self.used, self._options)
        totals = RunningTotals(len(converter.numeric))
        last = None
        for piece in pieces:
            block, last = converter.convert(piece), piece
            if source.hand_made:
                totals.add(block[:, converter.numeric])
            yield block
        if source.hand_made and last is not None:
            check_labels(source, self._opening[0], last)
            totals.check(source, last)


class _SelectedRows(NamedTuple):
    columns: Sequence[Column]
    selection: _Selection
    slots: list[int]
    progress: Callable[[int], None] | None

    def chunks(self) -> Iterator[Matrix]:
        rows = 0
        for block in self.selection.blocks():
            rows += len(block)
            if self.progress is not None:
                self.progress(rows)
            yield block[:, self.slots]
