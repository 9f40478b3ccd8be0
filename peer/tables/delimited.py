"""Text files: CSV and its relatives, and columns aligned with spaces."""

import io
import re
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing
from functools import cached_property
from itertools import chain, islice

import numpy as np

from coordinator_free.errors import InputError
from peer.tables.bulk import parse_lines
from peer.tables.decoding import SAMPLE_BYTES, find_encoding
from peer.tables.dialect import ONE_COLUMN, Dialect, find_dialect
from peer.tables.files import DataFile
from peer.tables.header import SAMPLE_ROWS, Record, extent, find_header, usual_width
from peer.tables.options import ReadOptions
from peer.tables.source import Cells, Piece, Source, check_width, rows_per_piece, shown
from peer.tables.spelling import Missing

#: Long notes would otherwise make a piece of few cells large.
_PIECE_CHARACTERS = 1 << 22
_DECLARED_DELIMITER = re.compile(r'"?sep=([^\w"\n])"?[,;\s]*', re.I)


class DelimitedSource(Source):
    hand_made = True

    def __init__(self, file: DataFile, options: ReadOptions) -> None:
        self._file, self.label = file, file.label
        self.markers = Missing(options.missing).markers
        with file.open() as stream:
            start = stream.read(SAMPLE_BYTES)
        self._encoding, guessed = find_encoding(start, options.encoding, self.label)
        self.guessed_encoding = self._encoding if guessed else None

        lines, first_line, declared = self._first_lines(options.header_line or 1)
        stated = declared or options.delimiter_character
        self.dialect, sample = find_dialect(lines, first_line, stated, options)
        self.implies_point = self.dialect in (Dialect(","), ONE_COLUMN)
        header = find_header(sample, options, self.label, "line")
        self.header, self._data_line = header.names, header.data_line
        check_width(self.label, len(self.header))
        if len(self.header) == 1 and re.search(r"\w,\w", self.header[0]) and not options.decimal:
            raise InputError(
                f"{self.label} has only one column, named {shown(self.header[0])}\n"
                "Remove any quotes round whole rows, or check --delimiter. "
                "If it really is one column, give --decimal."
            )
        self._names_from = "--names" if header.names is options.names else "the header"
        self._named_width = extent(Record(0, 0, self.header))
        rows = [record for record in sample if record.line >= self._data_line]
        #: Rows may end with a delimiter that the header lacks, if they do so as a rule.
        self._row_width = usual_width(rows) if rows else len(self.header)

    def pieces(self, positions: Sequence[int]) -> Iterator[Piece]:
        most, line = rows_per_piece(len(self.header)), self._data_line
        with closing(self._blocks()) as blocks:
            stream = islice(chain.from_iterable(blocks), line - 1, None)
            while lines := _take(stream, most):
                piece = TextPiece(self, lines, line)
                if piece.has_open_quote():
                    piece.finish_last_row(stream)
                self._file.check_unchanged()
                if not all(map(self.dialect.is_blank, lines)):
                    yield piece
                line += len(lines)
        self._file.check_unchanged()

    def fitted(self, record: Record) -> Sequence[str | float]:
        """A row whose length is not the header's, if only delimiters at its end differ."""
        cells, width = record.cells, len(self.header)
        if self._named_width <= len(cells) < width:
            return [*cells, *[""] * (width - len(cells))]
        if len(cells) == self._row_width > width and extent(record) <= self._named_width:
            return cells[:width]
        if len(cells) > width:
            remedy = "Put quotes round a cell that holds the delimiter, and name every column."
        else:
            remedy = "Mark each missing value, as NA for example, and delete notes below the table."
        text = (" " if self.dialect.gap else self.dialect.delimiter).join(map(str, cells))
        raise InputError(
            f"{self.label}, line {record.line} has {len(cells)} "
            f"{'cell' if len(cells) == 1 else 'cells'}, but {self._names_from} has {width}: "
            f"{shown(text)}\n{remedy}\n"
            "If the layout was mistaken, give --delimiter or --header-line."
        )

    def _first_lines(self, first_line: int) -> tuple[list[str], int, str | None]:
        """Lines to detect the layout from, the number of the first, and Excel's sep= mark."""
        with closing(self._blocks()) as blocks:
            stream = chain.from_iterable(blocks)
            top = next(stream, "")
            declared = _DECLARED_DELIMITER.fullmatch(top)
            if declared:
                first_line = max(first_line, 2)
            rest = islice(chain([top], stream), min(first_line - 1, self._file.size), None)
            lines: list[str] = []
            filled = size = 0
            for line in rest:
                lines.append(line)
                filled, size = filled + bool(line.strip(",; \t\n")), size + len(line)
                if filled > 2 * SAMPLE_ROWS or (filled > 4 and size > _PIECE_CHARACTERS // 8):
                    break
        return lines, first_line, declared[1] if declared else None

    def _blocks(self) -> Generator[list[str], None, None]:
        """The decoded lines, some at a time."""
        with self._file.open() as raw, io.TextIOWrapper(raw, self._encoding, "replace") as stream:
            try:
                if top := stream.readline():
                    yield [top.lstrip("\ufeff").rstrip("\x1a")]  # a doubled byte-order mark
                while lines := stream.readlines(1 << 14):
                    lines[-1] = lines[-1].rstrip("\x1a")  # the end-of-file mark of DOS
                    yield lines
            except UnicodeError as error:
                raise InputError(
                    f"{self.label} cannot be read as {self._encoding}: {error}\n"
                    "Leave out --encoding, or give the right one."
                ) from None


class TextPiece:
    """Lines that are split into cells only if NumPy's parser cannot take them whole."""

    def __init__(self, source: DelimitedSource, lines: list[str], first_line: int) -> None:
        self._source, self._lines, self._first_line = source, lines, first_line
        self._dialect: Dialect = source.dialect
        self._parsed_whole = False
        self._last_parsed: tuple[object, Mapping[int, Cells]] = (None, {})
        self._single_rows: dict[int, Sequence[str | float]] = {}

    def __len__(self) -> int:
        return len(self._lines) if self._parsed_whole else len(self._split[0])

    def place(self, row: int) -> str:
        return f"line {self._split[0][row]}"

    def column(self, position: int) -> Cells:
        return self._split[1][:, position]

    def cell(self, row: int, position: int) -> str | float:
        if self._parsed_whole and row not in self._single_rows:  # then each line is one row
            records = self._dialect.records([self._lines[row]], 1, None)
            self._single_rows[row] = [cell for record in records for cell in record.cells]
        cells = self._single_rows.get(row, ())
        return (
            cells[position]
            if len(cells) == len(self._source.header)
            else self.column(position)[row]
        )

    def has_open_quote(self) -> bool:
        return any(line.count('"') % 2 for line in self._lines if '"' in line)

    def finish_last_row(self, stream: Iterator[str]) -> None:
        """Take the further lines of a quoted cell that runs past the end of the piece."""

        def further() -> Iterator[str]:
            for line in stream:
                self._lines.append(line)
                yield line

        last = self._first_line + len(self._lines) - 1
        lines = chain(tuple(self._lines), further())
        for record in self._dialect.records(lines, self._first_line, self._source.label):
            if record.last_line >= last:
                return

    def parsed(
        self, numeric: Sequence[int], worded: Sequence[int], decimal: str | None
    ) -> Mapping[int, Cells]:
        if decimal is None and any("." in line for line in self._lines):
            return {}  # what a point means is not settled yet
        asked = (sorted(numeric), sorted(worded), decimal or ".")
        if asked != self._last_parsed[0]:
            width, markers = len(self._source.header), self._source.markers
            columns = parse_lines(self._lines, self._dialect, width, *asked, markers)
            self._last_parsed = (asked, columns)
            self._parsed_whole |= bool(columns)
        return self._last_parsed[1]

    @cached_property
    def _split(self) -> tuple[list[int], Cells]:
        """The line number and the cells of each row that is not blank."""
        width = len(self._source.header)
        numbers: list[int] = []
        cells: list[str | float] = []
        for record in self._dialect.records(self._lines, self._first_line, self._source.label):
            if any(map(str.strip, record.cells)):  # type: ignore[arg-type]
                numbers.append(record.line)
                cells += record.cells if len(record.cells) == width else self._source.fitted(record)
        return numbers, np.fromiter(cells, object, len(cells)).reshape(-1, width)


def _take(stream: Iterator[str], most: int) -> list[str]:
    lines: list[str] = []
    size = 0
    while size < _PIECE_CHARACTERS and (more := list(islice(stream, min(64, most - len(lines))))):
        lines += more
        size += sum(map(len, more))
    return lines
