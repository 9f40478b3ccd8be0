"""Catch summary rows and footnotes, which would otherwise count as observations."""

import re
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from coordinator_free.arrays import Matrix, Vector
from coordinator_free.errors import InputError
from peer.tables.source import Cells, Piece, Source, shown

_TOTAL = r"(?:.* |sub-?|sous-)?total[se]?|totaal|summ?[ae]?|zwischensumme|somme|gesamt\w*|insgesamt"
#: Labels, and the statistics that such a row may hold. The first three are seldom anything else.
_LABELS: dict[str, list[Callable[[Vector], Any]]] = {
    rf"{_TOTAL}|итого|合计|合計": [np.sum, np.mean],
    r"(?:.* )?(?:mean|average)|avg|mittelwert|durchschnitt|moyenne|promedio": [np.mean],
    r"median|médiane": [np.median],
    r"s\.?d|std|std?\.? ?dev\w*|standard deviation|sem?": [np.std, partial(np.std, ddof=1)],
    r"min|minimum|max|maximum|range|iqr|variance|25%|50%|75%": [np.min, np.max],
    r"n|count|all|overall": [len, np.sum, np.mean],
}
#: In a form that both Python and pyarrow take. It allows for "Total of ward A" and "Mean (SD)".
LABEL = rf"(?i)^\W*(?:({')|('.join(_LABELS)}))(?:[ :(].*)?\W*$"
summary_label: Callable[[str], Any] = re.compile(LABEL).match
#: A label that recurs is judged by its first few rows.
_MOST_TESTED = 20


class Summaries:
    """Watches one pass. A label alone proves little: a hip can be "total", and a patient Max."""

    def __init__(self, source: Source) -> None:
        self._source, self._is_first = source, True
        #: By column and label: each line, whether its numbers fit, and whether its place does.
        self._found: dict[tuple[int, str], list[tuple[int, bool, bool]]] = defaultdict(list)
        self._sums: Any = 0.0
        self._terms: Any = 0

    def add(self, piece: Piece, values: Matrix, is_last: bool) -> None:
        for position, cells in piece.columns.items():
            if rows := _labelled_rows(cells):
                self._add_labels(piece, position, rows, values, is_last)
        if self._is_first and is_last:
            self._add_ends(piece, values)
        values = np.where(np.isnan(values), 0.0, values) if np.isnan(values.sum()) else values
        if self._is_first or is_last:
            self._add_sums(piece, values, is_last)
        self._sums, self._is_first = self._sums + values.sum(axis=0), False

    def check(self) -> None:
        by_line = sorted(self._found.items(), key=lambda item: (not item[0][1], item[1]))
        for (_, label), rows in by_line:  # a label says more than a sum, so those come first
            fitting = [line for line, fits, _ in rows if fits]
            if len(fitting) > len(rows) / 2 or (len(rows) == 1 and rows[0][2]):
                raise self.refusal([*fitting, rows[0][0]][0], label)

    def refusal(self, line: int, label: str) -> InputError:
        where = f"{self._source.label}, {self._source.unit} {line} looks like a"
        sign = f"summary, such as a row of totals: it is labelled {shown(label)}"
        return InputError(
            f"{where} {sign if label else 'row of totals: it holds sums or means of others'}\n"
            "Delete every summary row. If it is an observation like the others, "
            + ("change that word." if label else "move it elsewhere.")
        )

    def _add_labels(
        self, piece: Piece, position: int, rows: dict[str, Any], values: Matrix, is_last: bool
    ) -> None:
        plain = np.setdiff1d(np.arange(len(values)), np.concatenate(list(rows.values())))
        lone = {int(found[0]) for found in rows.values() if len(found) == 1}
        for label, labelled in rows.items():
            found, kind = self._found[position, label], summary_label(label).lastindex - 1
            for row in labelled[: _MOST_TESTED - len(found)].tolist():
                above, below = plain[plain < row], plain[plain > row]
                runs = (_run(above[::-1]), _run(below), above, plain)
                fits = any(_fits(kind, values[row], values[run]) for run in runs)
                # "Total knee replacement" in a column of notes is no label.
                leads = all(cells[row] == "" for n, cells in piece.columns.items() if n < position)
                is_sure = kind < 3 and (leads or " " not in label.strip())
                at_end = (self._is_first and row == 0) or (is_last and len(below) < 3)
                apart = is_sure and (at_end or _follows_gap(piece, row) or "sub" in label.lower())
                blank = is_sure and values.size and np.isnan(values[row]).all()
                in_block = leads and bool(lone & {row - 1, row + 1})
                found.append((piece.lines[row], bool(fits or blank), apart or in_block))

    def _add_sums(self, piece: Piece, values: Matrix, is_last: bool) -> None:
        """Find a row that has no label, but holds the sums of all the rows above it."""
        terms = self._terms + np.cumsum(values != 0, axis=0) - 1
        sums = self._sums + values.cumsum(axis=0) - values
        matches = (values != 0) & (terms >= 3) & np.isclose(sums, values, rtol=1e-9, atol=0)
        matches &= np.abs(values) >= 10
        for row in np.flatnonzero(matches.any(axis=1)).tolist():
            # A few small numbers can add up to the next by chance; many, in most columns, cannot.
            ends = is_last if row == len(values) - 1 else _follows_gap(piece, row + 1)
            fewest = max(not ends, np.count_nonzero(values[row]) / 2)
            if matches[row].sum() > fewest and terms[row, matches[row]].sum() >= 8:
                self._found[-1, ""].append((piece.lines[row], True, True))
        self._terms = terms[-1] + 1

    def _add_ends(self, piece: Piece, values: Matrix) -> None:
        """Find a first or last row that lacks its id, and holds the sums or means of the rest."""
        for row in (0, len(values) - 1):
            lacks_id = any(
                np.flatnonzero(c == "").tolist() == [row] for c in piece.columns.values()
            )
            if lacks_id and len(values) > 4 and np.count_nonzero(np.abs(values[row]) > 0) > 1:
                fits = _fits(0, values[row], np.delete(values, row, axis=0))
                self._found[row - len(values) - 1, ""].append((piece.lines[row], fits, False))


def without_footnotes(piece: Piece) -> Piece:
    """The last piece, less the remarks under the table: sentences that stand alone in their row."""
    first, *others = (piece.columns[n] for n in sorted(piece.columns))
    end = row = len(first)
    while (row := row - 1) >= 0 and others and all(cells[row] == "" for cells in others):
        text = str(first[row]).strip()
        is_remark = re.match(r"[*#†]|\D.*: |(\S+ ){3}", text) or (
            " " in text and _follows_gap(piece, row)
        )
        if is_remark and np.count_nonzero(first == first[row]) == 1:
            end = row
    return Piece({n: cells[:end] for n, cells in piece.columns.items()}, piece.lines[:end])


def _labelled_rows(cells: Cells) -> dict[str, Any]:
    items = cells.tolist() if cells.dtype == object else []
    with suppress(TypeError):  # most columns of a text file have only digits, which is quick to see
        if (
            not "".join(items)
            .replace("NA", "")
            .encode(errors="replace")
            .translate(None, b"0123456789.,+-e ")
        ):
            return {}
    words = (cell for cell in set(items) if isinstance(cell, str) and summary_label(cell))
    return {word: np.flatnonzero(cells == word) for word in words}


def _follows_gap(piece: Piece, row: int) -> bool:
    return row > 0 and piece.lines[row] > piece.lines[row - 1] + 1


def _run(rows: Any) -> Any:
    """The first of these rows, for as long as they are next to each other."""
    return np.split(rows, 1 + np.flatnonzero(np.abs(np.diff(rows)) > 1)[:1])[0]


def _fits(kind: int, row: Vector, others: Matrix) -> bool:
    """Whether most numbers of a row are, as rounded, its label's statistic of the others."""
    votes, statistics = [], list(_LABELS.values())[kind]
    for value, cells in zip(row[:50].tolist(), others.T, strict=False):
        if abs(value) > 0 and len(column := cells[~np.isnan(cells)]) > 1:
            rounding = min(0.51 * 10.0 ** -len(f"{value:.12g}".partition(".")[2]), abs(value) / 50)
            telling = kind < 2 or len(np.unique(column)) > 2  # any 1 is the maximum of 0s and 1s
            votes.append(telling and any(abs(f(column) - value) <= rounding for f in statistics))
    return sum(votes) > len(votes) / 2
