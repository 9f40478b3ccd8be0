"""Catch summary rows and footnotes, which would otherwise count as observations."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from coordinator_free.arrays import Matrix, Vector
from coordinator_free.errors import InputError
from peer.tables.source import Cells, Piece, Source, shown

_TOTAL = r"(?:.* |sub-?|sous-)?total[se]?|totaal|summ?[ae]?|zwischensumme|somme|gesamt\w*|insgesamt"
_MEAN = r"(?:.* )?(?:mean|average)|avg|mittelwert|durchschnitt|moyenne|promedio|gemiddelde"
#: Labels, and the statistics that such a row may hold. The first three are seldom anything else.
_LABELS: dict[str, Callable[[Vector], Sequence[Any]]] = {
    rf"{_TOTAL}|итого|всего|合计|合計": lambda x: [x.sum(), x.mean()],
    rf"{_MEAN}|średnia|среднее|平均": lambda x: [x.mean()],
    r"median|médiane": lambda x: [np.median(x)],
    r"s\.?d|std|std?\.? ?dev\w*|standard deviation": lambda x: [x.std(), x.std(ddof=1)],
    r"sem?|standard error|variance|var": lambda x: [x.std(ddof=1) / len(x) ** 0.5, x.var(ddof=1)],
    r"min|minimum|max|maximum|range": lambda x: [x.min(), x.max(), np.ptp(x)],
    r"q[13]|iqr|25%|50%|75%": lambda x: [*(q := np.percentile(x, [25, 50, 75])), q[2] - q[0]],
    r"n|count|all|overall": lambda x: [len(x), x.sum(), x.mean()],
}
#: In a form that both Python and pyarrow take. It allows for "Total of ward A" and "Mean (SD)".
LABEL = rf"(?i)^\W*(?:({')|('.join(_LABELS)}))(?:[ :(].*)?\W*$"
summary_label: Callable[[str], Any] = re.compile(LABEL).match
#: A label that recurs is judged by its first few rows.
_MOST_TESTED = 20
#: With no label, a row is a summary if an observation would fit as well less often than this.
_BY_CHANCE = 1e-6


class Summaries:
    """Watches one pass. A label alone proves little: a hip can be "total", and a patient Max."""

    def __init__(self, source: Source) -> None:
        self._source, self._is_first = source, True
        #: By column and label: each line, whether its numbers fit, and whether its place does.
        self._found: dict[tuple[int, str], list[tuple[int, bool, bool]]] = defaultdict(list)
        self._sums: Any = 0.0
        self._terms: Any = 0
        self._counts: Any = 0

    def add(self, piece: Piece, values: Matrix, is_last: bool) -> None:
        for position, cells in piece.columns.items():
            if rows := _labelled_rows(cells):
                self._add_labels(piece, position, rows, values, is_last)
        gaps = np.isnan(values)
        filled = np.where(gaps, 0.0, values) if gaps.any() else values
        if self._is_first or is_last:
            self._add_sums(piece, filled, is_last)
        self._sums = self._sums + filled.sum(axis=0)
        self._counts = self._counts + len(values) - np.count_nonzero(gaps, axis=0)
        if is_last and len(values) > 4:
            self._add_ends(piece, values)
        self._is_first = False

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
        """Find a row with the sums of all above it, or a first row with those of the next few."""
        terms = self._terms + np.cumsum(values != 0, axis=0) - 1
        sums = self._sums + values.cumsum(axis=0)
        for heads in (False, True) if self._is_first else (False,):
            totals = np.broadcast_to(values[0], values.shape) if heads else values
            matches = (np.abs(totals) >= 10) & (terms >= 3)
            matches &= np.isclose(sums, 2 * totals, rtol=1e-9, atol=0)
            for row in np.flatnonzero(matches.any(axis=1)).tolist():
                # A few small numbers can add up by chance; many, in most columns, cannot.
                ends = is_last if row == len(values) - 1 else _follows_gap(piece, row + 1)
                fewest = max(not ends, np.count_nonzero(totals[row]) / 2)
                if matches[row].sum() > fewest and terms[row, matches[row]].sum() >= 8:
                    self._found[-1, ""].append((piece.lines[0 if heads else row], True, True))
        self._terms = terms[-1] + 1

    def _add_ends(self, piece: Piece, values: Matrix) -> None:
        """Find a first or last row with the sums or means of the rest, whatever it is called."""
        for row in (0, len(values) - 1) if self._is_first else (len(values) - 1,):
            own, sums = values[row, :50], (self._sums - values[row])[:50]
            means = sums / np.maximum(self._counts[:50] - 1, 1)
            chances = list(map(_chance, own, sums, means, np.delete(values, row, axis=0).T))
            fitting, used = sum(chance < 1 for chance in chances), np.sum(np.abs(own) > 0)
            lacks_id = any(
                np.flatnonzero(c == "").tolist() == [row] for c in piece.columns.values()
            )
            is_likely = (lacks_id and fitting > 1) or np.prod(chances) < _BY_CHANCE
            if fitting > used / 2 and is_likely:
                self._found[-1, ""].append((piece.lines[row], True, True))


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
            telling = kind < 2 or len(np.unique(column)) > 2  # any 1 is the maximum of 0s and 1s
            votes.append(telling and _is_among(value, statistics(column)))
    return sum(votes) > len(votes) / 2


def _chance(value: float, total: float, mean: float, others: Vector) -> float:
    """About how often an observation would lie this near the sum or the mean. 1 if it does not."""
    others = others[~np.isnan(others)]
    if not _is_among(value, [total, mean]) or len(others) < 2 or not np.ptp(others):
        return 1.0
    # A value that others share, such as a usual dose or an imputed mean, is no surprise.
    return float(min(0.99, max(_rounding(value) / others.std(), 2 * np.mean(others == value))))


def _is_among(value: float, statistics: Sequence[float]) -> bool:
    return any(abs(statistic - value) < _rounding(value) for statistic in statistics)


def _rounding(value: float) -> float:
    return min(0.51 * 10.0 ** -len(f"{value:.12g}".partition(".")[2]), abs(value) / 50)
