"""A forest plot: each term's estimate and confidence interval, as numbers and on one axis."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from coordinator_free.figures.svg import (
    PAGE_WIDTH,
    Sheet,
    p_value_text,
    round_steps,
    text_width,
    typeset,
    wrapped,
)

_MARGIN, _GAP, _LINE, _PADDING = 8.0, 14.0, 11.0, 7.0
_WIDEST_NAME, _NARROWEST_AXIS, _P_WIDTH = 150.0, 170.0, 40.0
#: An interval that reaches past this ratio, or its inverse, ends in an arrow.
_FARTHEST_RATIO = 1000.0
#: Ratios that may carry a tick, from the finest choice to the coarsest. Each has its inverse too.
_RATIO_TICKS = (
    (1.02, 1.04, 1.06),
    (1.05, 1.1, 1.15),
    (1.1, 1.25, 1.5),
    (1.25, 1.5, 2, 3),
    (1.5, 2, 3, 5),
    (2, 5, 10, 20, 50, 100),
    (10, 100, 1000),
)
_MOST_TICKS = 8


class Effect(NamedTuple):
    term: str
    estimate: float
    low: float
    high: float
    p_value: float


class _Axis(NamedTuple):
    ticks: list[float]
    #: The value that means no effect.
    null: float
    transform: Callable[[float], float]

    def share(self, value: float) -> float:
        """How far along a value lies, from 0 to 1. One beyond an end is put at that end."""
        first, last = self.ticks[0], self.ticks[-1]
        start, here, end = map(self.transform, (first, min(max(value, first), last), last))
        return (here - start) / (end - start)


def forest_plot(effects: Sequence[Effect], measure: str, *, is_ratio: bool, note: str = "") -> str:
    """`measure` is such as "Odds ratio". Ratios get a logarithmic axis."""
    ends = [end for effect in effects for end in effect[1:4] if math.isfinite(end)]
    axis = _ratio_axis(ends) if is_ratio else _linear_axis(ends)
    heading = f"{measure} (95% CI)"
    names = [wrapped(effect.term, _WIDEST_NAME) for effect in effects]
    numbers = [_interval_text(effect, axis.null) for effect in effects]

    name_width = max(text_width(line) for lines in [["Term"], *names] for line in lines)
    number_width = max(1.08 * text_width(heading), *map(text_width, numbers))
    left = _MARGIN + name_width + _GAP
    beside = 1.5 * _GAP + number_width + _P_WIDTH + _MARGIN
    right = max(PAGE_WIDTH - beside, left + _NARROWEST_AXIS)
    width, numbers_at = right + beside, right + 1.5 * _GAP

    def across(value: float) -> float:
        return left + (right - left) * axis.share(value)

    sheet = Sheet()
    sheet.text(_MARGIN, 14, "Term", font_weight="bold")
    sheet.text(numbers_at, 14, heading, font_weight="bold")
    sheet.text(width - _MARGIN, 14, "P value", "end", font_weight="bold")
    top = 23.0
    sheet.line((_MARGIN, top), (width - _MARGIN, top))
    y = top + 3
    for effect, lines, text in zip(effects, names, numbers, strict=True):
        height = _LINE * len(lines) + _PADDING
        for place, line in enumerate(lines):
            sheet.text(_MARGIN, y + _PADDING / 2 + _LINE * (place + 0.5), line)
        _draw_interval(sheet, effect, y + height / 2, axis, across)
        sheet.text(numbers_at, y + height / 2, text)
        sheet.text(width - _MARGIN, y + height / 2, p_value_text(effect.p_value), "end")
        y += height

    y += 4
    null = across(axis.null)
    sheet.line((null, top), (null, y), stroke="#666", stroke_width=0.5, stroke_dasharray="2.5 2")
    sheet.line((left, y), (right, y), stroke_linecap="square")
    for tick in axis.ticks:
        sheet.line((across(tick), y), (across(tick), y + 3.5))
        sheet.text(across(tick), y + 11, typeset(tick), "middle")
    label = f"{measure} (log scale)" if is_ratio else measure
    sheet.text((left + right) / 2, y + 25, label, "middle")
    bottom = sheet.note(_MARGIN, y + 42, width - 2 * _MARGIN, note) if note else y + 36
    return sheet.finished(width, bottom, f"Forest plot: {heading}")


def _draw_interval(
    sheet: Sheet, effect: Effect, y: float, axis: _Axis, across: Callable[[float], float]
) -> None:
    if not math.isnan(effect.low) and not math.isnan(effect.high):
        sheet.line((across(effect.low), y), (across(effect.high), y), stroke_width=1)
        for end in (effect.low, effect.high):
            if not axis.ticks[0] <= end <= axis.ticks[-1]:
                tip = across(end)
                back = tip + (5 if end < axis.null else -5)
                sheet.shape((tip, y), (back, y - 2.5), (back, y + 2.5))
    if axis.ticks[0] <= effect.estimate <= axis.ticks[-1]:
        sheet.add("rect", x=across(effect.estimate) - 2.5, y=y - 2.5, width=5, height=5)


def _linear_axis(ends: Sequence[float]) -> _Axis:
    low, high = min([0.0, *ends]), max([0.0, *ends])
    spare = 0.02 * (high - low) or 1.0  # so that the line of no effect is never the edge
    ticks = round_steps(low - spare, high + spare, _MOST_TICKS)
    if max(len(typeset(tick)) for tick in ticks) > 5:
        ticks = round_steps(low - spare, high + spare, 5)
    return _Axis(ticks, 0.0, float)


def _ratio_axis(ends: Sequence[float]) -> _Axis:
    within = [end for end in ends if 1 / _FARTHEST_RATIO <= end <= _FARTHEST_RATIO]
    low, high = min([1.0, *within]), max([1.0, *within])
    for ratios in _RATIO_TICKS:
        below = [float(f"{1 / ratio:.2g}") for ratio in ratios]
        if low < below[-1] or high > ratios[-1]:
            continue
        below = below[: 1 + sum(tick > low for tick in below)]
        above = ratios[: 1 + sum(tick < high for tick in ratios)]
        ticks = [*reversed(below), 1.0, *above]
        if len(ticks) <= _MOST_TICKS:
            break
    return _Axis(ticks, 1.0, math.log)


def _interval_text(effect: Effect, null: float) -> str:
    """Two decimals for most ratios, and more where the interval needs them to be read."""
    numbers = effect[1:4]
    if math.isnan(effect.estimate):
        return "not estimable"
    spread = effect.high - effect.low
    digits = 2 if null else 3
    decimals = digits - 1 - math.floor(math.log10(spread)) if 0 < spread < math.inf else 2
    decimals = max(decimals, 2 if null and effect.estimate < 100 else 0)
    # An end that is rounded onto the null value would hide which side of it it lies on.
    decimals += any(round(end, decimals) == null != end for end in numbers[1:])

    def written(value: float) -> str:
        if math.isnan(value):
            return "–"
        if math.isinf(value):
            return "∞" if value > 0 else "−∞"
        is_lost = bool(null) and 0 < value < 10.0**-decimals
        if abs(value) >= (1e5 if null else 1e9) or decimals > 8 or is_lost:
            return f"{value:.{2 if is_lost else 4}g}".replace("-", "−")
        return typeset(value, decimals)

    return "{} ({} to {})".format(*map(written, numbers))
