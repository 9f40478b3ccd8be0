"""Find what separates the cells of a text file."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from coordinator_free.errors import InputError
from peer.tables.header import SAMPLE_ROWS, Record, extent, fits, likely_header, usual_width
from peer.tables.options import ReadOptions
from peer.tables.spelling import is_number

_DELIMITERS = "\t;|,"
_PADDING_AFTER_QUOTE = r'(?<=[^"\s{0}]") +(?={0}|$)'


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    #: For aligned columns: the pattern of a gap, which is replaced by the delimiter.
    gap: str | None = None

    def prepare(self, line: str) -> str:
        """The line as a CSV parser needs it."""
        if self.gap is not None:
            return re.sub(self.gap, self.delimiter, line.strip()) + "\n"
        if '" ' in line:
            return re.sub(_PADDING_AFTER_QUOTE.format(re.escape(self.delimiter)), "", line)
        return line

    def records(self, lines: Iterable[str], first_line: int, label: str | None) -> Iterator[Record]:
        """Every row, blank ones too. Bad quoting is an error in `label`; with none it is let by."""
        reader = csv.reader(
            map(self.prepare, lines),
            delimiter=self.delimiter,
            skipinitialspace=True,
            strict=label is not None,
        )
        line = first_line
        try:
            for cells in reader:
                following = first_line + reader.line_num
                yield Record(line, following - 1, cells)
                line = following
        except csv.Error as error:
            if label is not None:
                raise InputError(
                    f"{label}, line {line}: a quoted cell is not closed properly ({error})\n"
                    'Close the quote. Inside a quoted cell, write a quote twice: "5"" nail".'
                ) from None

    def sample(self, lines: Sequence[str], first_line: int) -> list[Record]:
        return list(islice(filter(extent, self.records(lines, first_line, None)), SAMPLE_ROWS))


_ONE_COLUMN = Dialect("\x1f")  # the unit separator, which text does not hold
_SPACES = Dialect(" ", r"\s+")
_WIDE_SPACES = Dialect("\t", r"\s{2,}|\t")  # leaves "blood pressure" in one cell


def find_dialect(
    lines: Sequence[str], first_line: int, stated: str | None, options: ReadOptions
) -> Dialect:
    """The dialect under which the first lines look most like a table."""
    if stated == " ":
        candidates = [_SPACES, _WIDE_SPACES]
    elif stated is not None:
        return Dialect(stated)
    else:
        text = "".join(lines)
        candidates = [Dialect(mark) for mark in _DELIMITERS if mark in text]
        candidates += [_SPACES, _WIDE_SPACES, _ONE_COLUMN]
    best, best_score = candidates[-1], (False, False, 0, 0)
    for dialect in candidates:
        sample = dialect.sample(lines, first_line)
        if sample and _is_possible(dialect, sample):
            score = _score(dialect, sample, options)
            if score > best_score:
                best, best_score = dialect, score
                if score[1] and score[3] == len(sample) and _is_all_numbers(sample[1:]):
                    break
    return best


def _is_all_numbers(sample: Sequence[Record]) -> bool:
    return all(is_number(cell) for record in sample[:5] for cell in record.cells)


def _is_possible(dialect: Dialect, sample: Sequence[Record]) -> bool:
    if dialect is not _ONE_COLUMN:
        return usual_width(sample) > 1 or len(sample[0].cells) > 1
    words = "".join(str(r.cells[0]) for r in sample if not is_number(r.cells[0]))
    return not any(mark in words for mark in _DELIMITERS)


def _score(
    dialect: Dialect, sample: Sequence[Record], options: ReadOptions
) -> tuple[bool, bool, int, int]:
    """In order: names fit the rows; and by a real delimiter; digits in numbers; even rows."""
    width = usual_width(sample)
    span = max(extent(record) for record in sample if len(record.cells) == width)
    header = sample[0] if options.header_line else likely_header(sample)
    named = header is not None and fits(header, width, span)
    if options.names is not None:
        named = named or span <= len(options.names) <= width
    digits = sum(
        sum(map(str.isdigit, str(cell)))
        for record in sample
        for cell in record.cells[:100]
        if is_number(cell)
    )
    if width == 1 and dialect is not _ONE_COLUMN:
        named = False
    delimited = named and dialect.gap is None and dialect is not _ONE_COLUMN
    # Rows that only one dialect can split into numbers outweigh a title that looks like a header.
    named = named and (delimited or digits > 0 or not _has_digits(sample[-1]))
    return named, delimited, digits, sum(len(record.cells) == width for record in sample)


def _has_digits(record: Record) -> bool:
    return any(character.isdigit() for cell in record.cells for character in str(cell))
