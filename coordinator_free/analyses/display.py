"""A result as text for people, and as rows for a spreadsheet."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from coordinator_free.analyses.result import Result

Cell = str | int | float | None

_MOST_DIGITS = 10
_ARRAY_VALUES_SHOWN = 8
#: A wider matrix of correlations would wrap, so only its strongest pairs are listed.
_WIDEST_MATRIX = 14
#: Each statistic of a term: its heading, and the most digits shown.
_TERM_COLUMNS = {
    "std_error": ("std error", 6),
    "t_value": ("t", 4),
    "z_value": ("z", 4),
    "p_value": ("p", 3),
    "odds_ratio": ("odds ratio", 5),
    "ci_low": ("95% low", 5),
    "ci_high": ("95% high", 5),
    "odds_ratio_ci_low": ("OR 95% low", 5),
    "odds_ratio_ci_high": ("OR 95% high", 5),
}
_FIT_STATISTICS = {
    "r_squared": "R²",
    "adjusted_r_squared": "adjusted R²",
    "residual_std": "residual std",
    "f_value": "F",
    "deviance": "deviance",
    "null_deviance": "null deviance",
    "aic": "AIC",
}


def trusted_digits(relative_error: float) -> int:
    """The significant digits that such an error leaves, found with no machine's logarithm."""
    return sum(relative_error * 10**digits <= 1 for digits in range(1, 16))


def table(result: Result) -> tuple[list[str], list[list[Cell]]]:
    if result.result is None:
        return ["shape", "error_bound"], [[_shape(result), result.array_error_bound]]
    if result.count is None:
        header = ["term", "coefficient"]
        columns = {name: getattr(result, name) for name in _TERM_COLUMNS}
    else:
        header = ["column", "mean"]
        columns = {name: getattr(result, name) for name in ("std", "count", "missing")}
    columns["error_bound"] = result.error_bound
    columns |= {f"correlation with {name}": row for name, row in (result.correlation or {}).items()}
    columns = {name: values for name, values in columns.items() if values is not None}
    header += columns
    rows: list[list[Cell]] = [
        [name, *(_cell(values.get(name)) for values in (result.result, *columns.values()))]
        for name in result.count or result.result
    ]
    for column, counts in (result.level_counts or {}).items():
        rows += [
            [f"{column}={level}", *(count if name == "count" else None for name in header[1:])]
            for level, count in counts.items()
        ]
    return header, rows


def _cell(value: float | None) -> Cell:
    return None if value is None or math.isnan(value) else value


def text(result: Result) -> str:
    if result.result is None:
        return _array_text(result)
    if result.count is None:
        return f"{_terms_text(result)}\n\n{_fit_text(result)}"
    parts = (_columns_text(result), _levels_text(result), _correlations_text(result))
    return "\n\n".join(filter(None, parts))


def _shape(result: Result) -> str:
    return " x ".join(map(str, result.shape or ())) or "scalar"


def _array_text(result: Result) -> str:
    error = result.array_error_bound or 0.0
    lines = [f"mean of arrays of shape {_shape(result)}, each value within {error:.1e}"]
    if result.array is not None:
        shown = [_within(value, error) for value in result.array.flat[:_ARRAY_VALUES_SHOWN]]
        lines.append("  ".join(shown + ["..."] * (result.array.size > len(shown))))
    return "\n".join(lines)


def _estimates(result: Result) -> dict[str, str]:
    errors = result.error_bound or {}
    return {
        name: _within(value, errors.get(name, 0.0)) for name, value in (result.result or {}).items()
    }


def _spread_digits(result: Result) -> int:
    return _MOST_DIGITS if result.spread_digits is None else result.spread_digits


def _terms_text(result: Result) -> str:
    shown = [name for name in _TERM_COLUMNS if getattr(result, name) is not None]
    if result.odds_ratio is not None:
        shown = [name for name in shown if not name.startswith("ci_")]
    rows = [["term", "coefficient", *(_TERM_COLUMNS[name][0] for name in shown)]]
    for term, estimate in _estimates(result).items():
        row = [term, estimate]
        for name in shown:
            value = getattr(result, name)[term]
            digits = min(_TERM_COLUMNS[name][1], _spread_digits(result))
            if name == "p_value" and value < 1e-16:
                row.append("<1e-16")
            elif name in ("t_value", "z_value"):
                error = (result.error_bound or {}).get(term, 0.0)
                spread = (result.std_error or {}).get(term) or math.inf
                row.append(_within(value, error / spread, digits))
            else:
                row.append(_rounded(value, digits))
        rows.append(row)
    return _aligned(rows)


def _fit_text(result: Result) -> str:
    parts = [f"{result.rows:,} rows"] if result.rows is not None else []
    if result.positives is not None:
        parts.append(f"{result.positives:,} positive")
    if result.task == "lasso":
        kept = [value != 0 for name, value in (result.result or {}).items() if name != "intercept"]
        parts.append(f"{sum(kept)} of {len(kept)} coefficients are not zero")
    for name, heading in _FIT_STATISTICS.items():
        if (value := getattr(result, name)) is not None and math.isfinite(value):
            digits = min(6, _spread_digits(result))
            # R² is 1 less a ratio, so near zero its digits are those after the point.
            error = 10.0 ** -_spread_digits(result) if name.endswith("r_squared") else 0.0
            parts.append(f"{heading} {_within(value, error, digits)}")
    return ", ".join(parts)


def _columns_text(result: Result) -> str:
    count, missing, std = result.count or {}, result.missing or {}, result.std
    rows = [["column", "mean", *(["std"] if std else []), "count", "missing"]]
    for name, mean in _estimates(result).items():
        spread = [_rounded(std[name], min(8, _spread_digits(result)))] if std else []
        rows.append([name, mean, *spread, f"{count[name]:,}", f"{missing.get(name, 0):,}"])
    return _aligned(rows) if result.result else ""


def _levels_text(result: Result) -> str:
    rows = [["level", "count"]]
    for column, counts in (result.level_counts or {}).items():
        rows += [[f"{column}={level}", f"{count:,}"] for level, count in counts.items()]
        if missing := (result.missing or {}).get(column):
            rows.append([f"{column} missing", f"{missing:,}"])
    return _aligned(rows) if result.level_counts else ""


def _correlations_text(result: Result) -> str:
    matrix = result.correlation or {}
    names = list(matrix)
    if len(names) < 2:
        return ""
    if len(names) <= _WIDEST_MATRIX:
        rows = [["correlation", *(f"({number})" for number in range(1, len(names)))]]
        for place, name in enumerate(names):
            cells = [_correlation(matrix[name][other]) for other in names[:place]]
            rows.append([f"({place + 1}) {name}", *cells, *[""] * (len(names) - 1 - place)])
        return _aligned(rows)
    pairs = [(one, other) for place, other in enumerate(names) for one in names[:place]]
    pairs = [(one, other) for one, other in pairs if not math.isnan(matrix[one][other])]
    pairs.sort(key=lambda pair: -abs(matrix[pair[0]][pair[1]]))
    rows = [[f"{one} and {other}", _correlation(matrix[one][other])] for one, other in pairs[:10]]
    return _aligned([["strongest correlations", "r"], *rows])


def _correlation(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:z.2f}"


def _within(value: float, error: float, most: int = _MOST_DIGITS) -> str:
    """The value, without the digits that its error leaves in doubt."""
    if value == 0 or not math.isfinite(value):
        return _rounded(value, most)
    digits = trusted_digits(error / abs(value))
    return _rounded(value, min(digits, most)) if digits else "~0"


def _rounded(value: float, digits: int) -> str:
    if math.isnan(value) or digits < 1:
        return "-"
    # Written out in full, 1.2e+04 would claim digits that it does not have.
    return f"{value:z.{digits}g}"


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    """Names to the left and numbers to the right."""
    names = [_escaped(row[0]) for row in rows]
    name_width = max(map(_width, names))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)][1:]
    lines = []
    for name, (_, *cells) in zip(names, rows, strict=True):
        numbers = (cell.rjust(width) for cell, width in zip(cells, widths, strict=True))
        lines.append("  ".join([name + " " * (name_width - _width(name)), *numbers]).rstrip())
    return "\n".join(lines)


def _escaped(name: str) -> str:
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in name)


def _width(name: str) -> int:
    """The cells that the name takes on a terminal."""
    spacing = (letter for letter in name if not unicodedata.combining(letter))
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in spacing)
