"""What an analysis gives back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from coordinator_free.analyses import display


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """The pooled answer, identical at every peer but for notes and traffic. It prints as a table.

    A field is None where the task has no such statistic, and a number is NaN where the data
    leave it undefined. Each dict is keyed by column or term.
    """

    task: str
    #: Means or coefficients. None for arrays.
    result: dict[str, float] | None = None
    #: The elementwise mean of the peers' arrays.
    array: NDArray[np.float64] | None = None
    shape: tuple[int, ...] | None = None
    #: How far the arithmetic may have left each number from the exact pooled answer.
    error_bound: dict[str, float] | None = None
    array_error_bound: float | None = None
    #: The significant digits that can be trusted in `std`, `std_error` and what follows from them.
    spread_digits: int | None = None

    #: Pooled rows. A regression counts only the complete ones.
    rows: int | None = None
    count: dict[str, int] | None = None
    missing: dict[str, int] | None = None
    std: dict[str, float] | None = None
    correlation: dict[str, dict[str, float]] | None = None
    level_counts: dict[str, dict[str, int]] | None = None

    std_error: dict[str, float] | None = None
    t_value: dict[str, float] | None = None
    z_value: dict[str, float] | None = None
    p_value: dict[str, float] | None = None
    #: The ends of the 95% confidence interval.
    ci_low: dict[str, float] | None = None
    ci_high: dict[str, float] | None = None
    odds_ratio: dict[str, float] | None = None
    odds_ratio_ci_low: dict[str, float] | None = None
    odds_ratio_ci_high: dict[str, float] | None = None

    #: Rows less terms.
    residual_df: int | None = None
    residual_std: float | None = None
    r_squared: float | None = None
    adjusted_r_squared: float | None = None
    f_value: float | None = None
    f_p_value: float | None = None
    #: Rows whose target counts as 1.
    positives: int | None = None
    deviance: float | None = None
    null_deviance: float | None = None
    aic: float | None = None

    warnings: tuple[str, ...] = ()
    #: For this site alone, such as its own count of rows left out. They are never saved.
    notes: tuple[str, ...] = ()
    rounds: int = 0
    messages: int = 0
    bytes: int = 0
    #: The privacy level in bits a number. Infinite if there was no noise.
    leak_bits: float = 0.0

    def as_json(self) -> dict[str, Any]:
        """The fields that apply, but not `array` or `notes`, with None for NaN and infinity."""
        present = {name: getattr(self, name) for name in _JSON_FIELDS}
        plain = {name: _plain(value) for name, value in present.items() if value is not None}
        return plain | {"converged": True}

    @classmethod
    def from_json(cls, obj: Mapping[str, Any], array: NDArray[np.float64] | None = None) -> Self:
        """The inverse of `as_json`. Keys that are not fields are ignored."""
        given = {name: _restored(obj[name]) for name in _JSON_FIELDS if name in obj}
        if obj.get("leak_bits", 0) is None:
            given["leak_bits"] = math.inf
        return cls(array=array, **given)

    def table(self) -> tuple[list[str], list[list[display.Cell]]]:
        """A header and rows at full precision, with None for an empty cell. Names are unescaped."""
        return display.table(self)

    def __repr__(self) -> str:
        return display.text(self)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Result):
            return NotImplemented
        if self.array is None or other.array is None:
            return self.array is other.array and self.as_json() == other.as_json()
        return np.array_equal(self.array, other.array) and self.as_json() == other.as_json()


_JSON_FIELDS = tuple(item.name for item in fields(Result) if item.name not in ("array", "notes"))


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, tuple):
        return list(value)
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value


def _restored(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _restored(item) for name, item in value.items()}
    if isinstance(value, list):
        return tuple(value)
    return math.nan if value is None else value
