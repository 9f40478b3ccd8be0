"""Turn text into numbers, with one decimal mark for the whole file."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from coordinator_free.arrays import Vector
from peer.tables.options import ReadOptions
from peer.tables.source import shown
from peer.tables.spelling import NUMBER, OTHER_MARK, Missing, is_sheet_error, tidy

#: Fewer cells than this with a decimal mark could be slips, and do not make 1,234 a thousand.
_CONVINCING = 3
_DECISIVE = 100
_MARK_NAMES = {".": "point", ",": "comma"}


class CellError(Exception):
    """A cell that cannot be used. Whoever catches this knows its file, line and column."""

    def __init__(self, row: int, message: str) -> None:
        super().__init__(message)
        self.row = row


class Evidence:
    """The cells that can be read in only one way, and so show how a file writes numbers."""

    def __init__(self, cells: Iterable[str], enough: float = math.inf) -> None:
        #: For each decimal mark, how many cells need it.
        self.votes = {".": 0, ",": 0}
        #: The marks that certainly separate thousands, as in 1,234.5 or 1,234,567.
        self.grouping: set[str] = set()
        for cell in cells:
            if "." in cell or "," in cell:
                text = tidy(cell)
                marks = [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(text)]
                if len(marks) == 1:
                    self.votes[marks[0]] += 1
                    self.grouping.update({OTHER_MARK[marks[0]]}.intersection(text))
                    if self.votes[marks[0]] >= enough:
                        break

    def sole_mark(self) -> str | None:
        marks = [mark for mark, count in self.votes.items() if count]
        return marks[0] if len(marks) == 1 else None


class NumberReader:
    """Reads one pass over a file. Once a decimal mark has been used, it never changes."""

    def __init__(self, options: ReadOptions, implies_point: bool) -> None:
        self.missing = Missing(options.missing)
        self.decimal = options.decimal or OTHER_MARK.get(options.thousands or "")
        self._grouping = options.thousands
        self._implies_point = implies_point
        self._as_nan = dict.fromkeys(self.missing.markers, "nan")

    def read_plain(self, cells: list[str]) -> Vector | None:
        """The quick way, for cells with no separators and nothing in doubt. Otherwise None."""
        cells = list(map(self._as_nan.get, cells, cells))
        joined = "\0".join(cells)
        if "_" in joined:  # float() would accept 1_0
            return None
        if "." in joined and self.decimal != ".":
            if self.decimal or not self._implies_point:
                return None
            mark: str | None = "."
        else:
            mark = self.decimal
        if mark == "," and cells:
            cells, size = joined.replace(",", ".").split("\0"), len(cells)
            if len(cells) != size:
                return None
        try:
            values = np.fromiter(map(float, cells), np.float64, len(cells))
        except ValueError:
            return None
        self.decimal = mark
        return values

    def settle(self, used: Iterable[str], nearby: Callable[[], Evidence]) -> None:
        """Choose the decimal mark from the used cells, or failing that from the rest."""
        if self.decimal is None:
            marked = (c for c in used if ("." in c or "," in c) and c not in self.missing)
            votes = Evidence(marked, enough=_DECISIVE).votes
            if any(votes.values()):
                self.decimal = max(votes, key=lambda mark: votes[mark])
            else:
                self.decimal = nearby().sole_mark()

    def read_column(self, cells: Sequence[str], nearby: Callable[[], Evidence]) -> Vector:
        """The careful way. `nearby` gives the evidence of the whole piece."""
        values = self.read_plain(list(cells))
        if values is not None:
            return values
        texts = ["" if cell in self.missing else tidy(cell) for cell in cells]
        grouped = self._may_group(texts, nearby)
        known = {"": math.nan}
        for row, text in enumerate(texts):
            if text not in known:
                known[text] = self._read_cell(row, text, grouped)
        return np.array([known[text] for text in texts], dtype=np.float64)

    def _may_group(self, texts: Sequence[str], nearby: Callable[[], Evidence]) -> bool:
        """Whether the mark that is not the decimal one separates thousands."""
        if self.decimal is None:
            return False
        group = OTHER_MARK[self.decimal]
        if self._grouping != group and any(group in text for text in texts):
            proved = group in Evidence(texts).grouping
            # Among 1.234 and 2.345, a lone 1,5 is more likely a slip than a proof.
            if not proved and not any(self.decimal in text for text in texts):
                proved = group in nearby().grouping or self._is_convincing(nearby())
            if proved:
                self._grouping = group
        return self._grouping == group

    def _is_convincing(self, evidence: Evidence) -> bool:
        """Whether other columns' decimals leave the other mark nothing to mean but thousands."""
        mark = evidence.sole_mark()
        if mark is None or mark != self.decimal or (mark == "," and self._implies_point):
            return False
        return evidence.votes[mark] >= _CONVINCING

    def _read_cell(self, row: int, text: str, grouped: bool) -> float:
        marks = [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(text)]
        if not marks:
            if text.lstrip("+-").lower() in ("inf", "infinity"):
                return -math.inf if text.startswith("-") else math.inf
            raise CellError(row, not_a_number(text))
        if self.decimal is None and self._implies_point and "." in text and "," not in text:
            self.decimal = "."
        if self.decimal is not None and self.decimal not in marks:
            raise CellError(
                row,
                f"{shown(text)} does not fit the decimal {_MARK_NAMES[self.decimal]} "
                "that this file is read with\n"
                f"Correct the cell. If the whole file is written so, give --decimal '{marks[0]}'.",
            )
        for mark in ".,":
            if mark in text and mark != self.decimal and not grouped:
                raise CellError(
                    row,
                    f"{shown(text)} is ambiguous: its {_MARK_NAMES[mark]} could mark decimals "
                    f"or thousands\nGive --decimal '{mark}' or --thousands '{mark}'.",
                )
        digits = "".join(c for c in text if c == self.decimal or c not in ".,' ")
        return float(digits.replace(",", "."))


def not_a_number(text: str) -> str:
    if text.startswith("=") and is_sheet_error(text):
        return (
            f"the formula {shown(text)} has no saved value\n"
            "Open the file in a spreadsheet program, let it calculate, and save it."
        )
    if is_sheet_error(text):
        cause, remedy = "is a spreadsheet error", "Correct the cell"
    elif any(map(str.isdigit, text)):
        cause, remedy = "is not a number", "Write plain numbers, with no unit, currency or % sign"
    else:
        cause = "is not a number"
        remedy = "Correct the cell, leave the column out, or list its categories with --levels"
    return f"{shown(text)} {cause}\n{remedy}. If it means no value, give --missing {shown(text)}."
