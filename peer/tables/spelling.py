"""What the text of a cell looks like: a number, a gap, or a word."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np

from coordinator_free.arrays import Vector

ALWAYS_MISSING = ("", "NA", "NaN", "?")
#: These usually mean "no value", but only the user can say so.
LIKELY_MISSING = frozenset({"n/a", "n.a.", "null", "<na>", "\\n", "."})
_PERHAPS_MISSING = LIKELY_MISSING | {"-", "--", "–", "—", "..", "none", "missing", "nd", "n.d."}

_TIDY = str.maketrans("−－’．，\xa0\u202f\u2009", "--'.,   ")


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    threes = rf"[1-9]\d{{0,2}}([{group} '])\d{{3}}(?:\1\d{{3}})*"
    whole = rf"\d+|{threes}|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:{decimal}\d*)?|{decimal}\d+)(?:[eE][+-]?\d+)?")


#: A number with each decimal mark. Its digits may be grouped in threes, or the Indian way.
NUMBER = {".": _number_pattern(r"\.", ","), ",": _number_pattern(",", r"\.")}
OTHER_MARK = {".": ",", ",": "."}
_PLAIN_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf)", re.I)

_CURRENCY = r"[A-Z]{0,2}[$¢£¤¥₠-₿]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|[SND][EOK]K|kr\.?|Rs\.?"
_DECORATION = rf"(?:{_CURRENCY}|[-+–<>≤≥~≈=()%‰°*'\"\s])*"
_QUANTITY = rf"{_DECORATION}(?:[.,]?\d[\d.,'_·٫٬ ]*(?:[eEdD][+-]?\d+)?|inf|Inf\w*){_DECORATION}"
_DOTTED_DATE = r"\d\d?\. ?\d\d?\. ?\d\d(\d\d)?\.?|\d{4}\. ?\d\d?\. ?\d\d?\.?"
_WITH_UNIT = r"[-+<>]?\d[\d.,]* ?((?:[^\W\d]|°)[^\s\d]{0,9}\d?)"


def tidy(cell: str) -> str:
    """Without padding, and with typographic signs and spaces made plain."""
    return cell.strip() if cell.isascii() else cell.translate(_TIDY).strip()


def is_number(cell: object) -> bool:
    """Whether this is a number under either decimal mark."""
    if not isinstance(cell, str):
        return True
    text = tidy(cell)
    return bool(NUMBER["."].fullmatch(text) or NUMBER[","].fullmatch(text))


def is_sheet_error(text: str) -> bool:
    """A spreadsheet's #DIV/0!, #N/A or ####, or a formula that stands where its value should."""
    return bool(re.fullmatch(r"#[A-Z/0_]+[!?]|#N/A|#NV|##+|=.+|Err:\d+", text, re.S))


class Missing:
    """The cells that stand for no value."""

    def __init__(self, extra: Iterable[str]) -> None:
        self.markers = (*ALWAYS_MISSING, *extra)
        self._keys = {tidy(marker).casefold() for marker in self.markers}
        self._numbers = [n for n in map(plain_number, self.markers) if n is not None]

    def __contains__(self, cell: str) -> bool:
        return tidy(cell).casefold() in self._keys

    def blank_out(self, values: Vector) -> None:
        """Turn numeric markers such as -9 into NaN, however they were written."""
        if self._numbers:
            values[np.isin(values, self._numbers)] = np.nan


def plain_number(text: str) -> float | None:
    """The value of a marker or a level, which a user writes with a decimal point."""
    return float(text) if _PLAIN_NUMBER.fullmatch(text.strip()) else None


def is_text(cells: list[object], missing: Missing) -> bool:
    """Whether a column is plainly text. Amounts that we cannot parse, such as $5, are not."""
    spread = cells[:: 1 + len(cells) // 16]
    if sum(map(is_number, spread)) > 0.75 * len(spread):
        return False  # the usual case, settled without a look at every cell
    quantities: Counter[object] = Counter()
    words: Counter[str] = Counter()
    for cell, count in Counter(cells).items():
        text = tidy(cell) if isinstance(cell, str) else "0"
        if text in missing or text.casefold() in _PERHAPS_MISSING or is_sheet_error(text):
            continue
        if re.fullmatch(_QUANTITY, text) and not re.fullmatch(_DOTTED_DATE, text):
            quantities[cell] += count
        else:
            words[text] += count
    if words.total() <= quantities.total() or len(words) < len(quantities):
        return False
    units = Counter(match[1] for word in words if (match := re.fullmatch(_WITH_UNIT, word)))
    return max(units.values(), default=0) <= len(words) / 2
