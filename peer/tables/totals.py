"""Catch a row of totals, which would otherwise count as one more observation."""

import re

import numpy as np

from coordinator_free.arrays import Matrix
from coordinator_free.errors import InputError
from peer.tables.source import Piece, Source, shown
from peer.tables.spelling import is_number

_LABEL = (
    r"(grand |overall )?totals?\b.*|.* total|sum|summe|gesamt(summe|ergebnis)?|insgesamt"
    r"|totaa?le?|somme|suma|итого|合计|合計|mean|average|mittelwert|moyenne"
)
_SUBTOTALS = {"subtotal", "sub-total", "sub total", "sous-total", "zwischensumme"}
#: A summary block can hold a few rows, such as Total, Count and SD.
_LAST_ROWS = 3
_REMEDY = "Delete the row. If it is an observation like the others, move it into their midst."


def check_labels(source: Source, first: Piece, last: Piece) -> None:
    """Refuse a row at either end that is called Total, unless that is a category in its column."""
    ends = [(first, 0)] if len(first) > 1 else []
    ends += [(last, row) for row in range(max(0, len(last) - _LAST_ROWS), len(last))]
    pieces = [first] if first is last else [first, last]
    for position in range(min(len(source.header), 100)):
        for piece in pieces:
            _check_subtotals(source, piece, position)
        for piece, row in ends:
            cell = piece.cell(row, position)
            if not isinstance(cell, str) or not cell.lstrip()[:1].isalpha():
                continue
            if not re.fullmatch(_LABEL, cell.strip(" :").casefold()):
                continue
            if sum(int((other.column(position) == cell).sum()) for other in pieces) == 1:
                raise InputError(
                    f"{source.label}, {piece.place(row)} looks like a summary of the other rows: "
                    f"it is labelled {shown(cell)}\n{_REMEDY}"
                )


def _check_subtotals(source: Source, piece: Piece, position: int) -> None:
    if is_number(piece.cell(0, position)):
        return
    for row, cell in enumerate(piece.column(position)):
        if str(cell).strip(" :").casefold() in _SUBTOTALS:
            raise InputError(
                f"{source.label}, {piece.place(row)} is labelled {shown(cell)}\n"
                "Delete the rows of totals: each row must be one observation."
            )


class RunningTotals:
    """Finds a last row that has no label, but holds the sum of the rows above it."""

    def __init__(self, width: int) -> None:
        self._sums, self._terms = np.zeros(width), np.zeros(width, dtype=np.int64)
        self._last = np.full(width, np.nan)

    def add(self, values: Matrix) -> None:
        if len(values):
            are_terms = (values > 0) | (values < 0)  # neither zero nor missing
            self._sums += values.sum(axis=0, where=are_terms)
            self._terms += are_terms.sum(axis=0)
            self._last = values[-1]

    def check(self, source: Source, last: Piece) -> None:
        size = np.abs(self._last)
        matches = (size > 0) & (np.abs(self._sums - 2 * self._last) <= 1e-9 * size)
        terms_above = self._terms[matches] - 1
        # A few small numbers can add up to the next by chance; many, in most columns, cannot.
        if terms_above[terms_above >= 3].sum() >= 8 and matches.sum() > (size > 0).sum() / 2:
            raise InputError(
                f"{source.label}, {last.place(len(last) - 1)} looks like a row of totals: "
                f"{shown(float(self._last[matches][0]))} is the sum of the cells above\n{_REMEDY}"
            )
