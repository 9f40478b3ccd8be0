"""Excel workbooks (xlsx), read row by row."""

import re
import warnings
from collections.abc import Generator, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from itertools import chain, islice
from typing import Any

import numpy as np

from coordinator_free.errors import InputError, SubpertError
from coordinator_free.rows import name_key
from peer.tables.files import DataFile
from peer.tables.header import SAMPLE_ROWS, Record, extent, find_header
from peer.tables.options import ReadOptions
from peer.tables.source import Piece, Source, StoredPiece, listed, rows_per_piece, shown
from peer.tables.spelling import is_number


class WorkbookSource(Source):
    hand_made = True

    def __init__(self, file: DataFile, options: ReadOptions) -> None:
        self._file = file
        with self._open(values=True) as book, _quietly():
            self._sheet = _choose_sheet(book, options.sheet, file.label)
        self.label = f"{file.label}, sheet {shown(self._sheet)}"
        with closing(self._records(options.header_line or 1)) as records, _quietly():
            sample = list(islice(records, SAMPLE_ROWS))
        # A table may start in any column.
        self._margin = min((_first_filled(record) for record in sample), default=0)
        width = max(map(extent, sample), default=0) - self._margin
        sample = [record._replace(cells=self._cut(record, width)) for record in sample]
        header = find_header(sample, options, self.label, "row")
        self.header, self._data_row = header.names, header.data_line
        if sample and len(self.header) != width:
            raise InputError(
                f"{self.label} has {width} columns, but --names has {len(self.header)}"
            )

    def pieces(self, positions: Sequence[int]) -> Iterator[Piece]:
        width = len(self.header)
        with closing(self._records(self._data_row)) as records:
            while True:
                with _quietly():
                    rows = list(islice(records, rows_per_piece(width)))
                self._file.check_unchanged()
                if not rows:
                    return
                cells = np.array([self._cut(row, width) for row in rows], dtype=object)
                yield StoredPiece(dict(enumerate(cells.T)), [row.line for row in rows])

    def _cut(self, record: Record, width: int) -> list[str | float]:
        cells = record.cells[self._margin : self._margin + width]
        return [*cells, *[""] * (width - len(cells))]

    def _records(self, first_row: int) -> Generator[Record, None, None]:
        """The rows that are not blank. openpyxl gives values or formulas, so both are read."""
        with self._open(values=True) as values, self._open(values=False) as formulas:
            uncalculated = self._is_uncalculated()
            rows = zip(_rows(values[self._sheet]), _rows(formulas[self._sheet]), strict=True)
            for number, (saved, written) in enumerate(rows, start=1):
                cells = [_cell(*pair, uncalculated) for pair in zip(saved, written, strict=True)]
                record = Record(number, number, cells)
                if number >= first_row and (length := extent(record)):
                    yield record._replace(cells=cells[:length])

    def _is_uncalculated(self) -> bool:
        """Some libraries save 0 for every formula, and ask Excel to calculate on opening."""
        from zipfile import ZipFile

        with self._file.open() as stream, ZipFile(stream) as archive:
            name = "xl/workbook.xml"
            settings = archive.read(name) if name in archive.namelist() else b""
        return bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))

    @contextmanager
    def _open(self, values: bool) -> Iterator[Any]:
        label = self._file.label
        try:
            from openpyxl import load_workbook
        except ImportError:
            raise InputError(
                f"{label} is a workbook, and reading it needs the extra 'excel'\n"
                "Install it: pip install 'subpert[excel]'"
            ) from None
        with self._file.open() as stream:
            try:
                with _quietly():
                    book = load_workbook(stream, read_only=True, data_only=values, keep_links=False)
                with closing(book):
                    yield book
            except SubpertError:
                raise
            except Exception as error:  # openpyxl lets through whatever its zip or XML raises
                raise InputError(
                    f"{label} is not a readable xlsx workbook: {error}\n"
                    "Save it again as xlsx or CSV. If it is a zip archive, unpack it."
                ) from None


def _quietly() -> AbstractContextManager[None]:
    """openpyxl warns about styles and extensions that have no bearing on the values."""
    return warnings.catch_warnings(action="ignore")


def _rows(sheet: Any) -> Any:
    sheet.reset_dimensions()  # a wrong stated size would cut rows off
    return sheet.iter_rows()


def _choose_sheet(book: Any, wanted: str | None, label: str) -> str:
    titles: list[str] = [sheet.title for sheet in book.worksheets]
    if wanted is not None:
        for title in titles:
            if name_key(title) == name_key(str(wanted)):
                return title
        raise InputError(f"{label} has no sheet {shown(wanted)}\nIts sheets are {listed(titles)}.")
    tops = {sheet.title: _top(sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"}
    # A sheet of notes, with no number in it, does not compete with a sheet of data.
    used: list[str] = [title for title, cells in tops.items() if any(map(is_number, cells))]
    used = used or [title for title, cells in tops.items() if cells]
    if not used:
        raise InputError(f"{label} is empty")
    if len(used) > 1:
        raise InputError(
            f"{label} has {len(used)} sheets with data: {listed(used)}\nChoose one with --sheet."
        )
    return used[0]


def _top(sheet: Any) -> list[str]:
    """What the first rows of a sheet hold."""
    rows = ([str(cell.value) for cell in row if cell.value is not None] for row in _rows(sheet))
    return list(chain.from_iterable(islice(filter(None, rows), SAMPLE_ROWS)))


def _first_filled(record: Record) -> int:
    return next(n for n, cell in enumerate(record.cells) if str(cell).strip())


def _cell(saved: Any, written: Any, uncalculated: bool) -> str | float:
    value = saved.value
    if written.data_type == "f":
        unsaved = value is None and saved.data_type != "str"
        if unsaved or (uncalculated and value == 0):
            return written.value if isinstance(written.value, str) else "=(array formula)"
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value)
