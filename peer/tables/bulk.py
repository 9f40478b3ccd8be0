"""Parse many regular lines at once. On any doubt, the careful reader takes over."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import orjson

from coordinator_free.arrays import Matrix
from peer.tables.dialect import Dialect
from peer.tables.source import Cells

_SWAP_MARKS = str.maketrans(".,", ",.")
_NUMBER_BYTES = b"0123456789+-eE"
#: This many cells stay in the processor's cache while they are copied and parsed.
_CACHED_CELLS = 1024


def parse_lines(
    lines: list[str],
    dialect: Dialect,
    width: int,
    numeric: Sequence[int],
    worded: Sequence[int],
    decimal: str,
    markers: Sequence[str],
) -> Mapping[int, Cells]:
    """The wanted columns, or nothing unless each line is one row and each number is plain."""
    delimiter = dialect.delimiter
    if not numeric or decimal == delimiter:
        return {}
    ready = list(map(dialect.prepare, lines)) if dialect.gap else lines
    if not worded and (table := _only_numbers(ready, width, delimiter, decimal)) is not None:
        return {position: table[:, position] for position in numeric}
    if dialect.has_blank(lines):
        return {}
    text = "".join(ready)
    if '"' in text and delimiter != " " and ' "' in text:
        return {}  # NumPy would keep a quote that follows a space
    if '"' in text and _has_stray_quote(text, delimiter):
        return {}  # NumPy would read "3"5 as 35

    # With a field for every column, NumPy also checks the length of each row.
    kinds = dict.fromkeys(numeric, "f8") | dict.fromkeys(worded, "O")
    fields = np.dtype([(str(n), kinds.get(n, "U1")) for n in range(width)])
    rows = _load(text, fields, delimiter, decimal)
    if rows is None and not (worded and '"' in text):  # a quoted level could hold ",,"
        rows = _load(_fill_gaps(text, delimiter, markers), fields, delimiter, decimal)
    if rows is None or len(rows) != len(lines):
        return {}
    columns = {position: rows[str(position)] for position in kinds}
    if decimal == ",":
        for position in worded:
            columns[position][:] = [cell.translate(_SWAP_MARKS) for cell in columns[position]]
    return columns


def _only_numbers(lines: list[str], width: int, delimiter: str, decimal: str) -> Matrix | None:
    """The table, if each cell is a number as JSON writes it. That parser is twice as fast."""
    table, at_once = np.empty((len(lines), width)), max(1, _CACHED_CELLS // width)
    try:
        between, point = delimiter.encode("ascii"), decimal.encode("ascii")
        as_json = bytes.maketrans(between + b"\n" + point, b",,.")
        for start in range(0, len(lines), at_once):
            some = lines[start : start + at_once]
            raw = "".join(some).encode("ascii").removesuffix(b"\n")
            layout = b"\n".join([between * (width - 1)] * len(some))
            if raw.translate(None, _NUMBER_BYTES + point) != layout:
                return None
            numbers = np.fromiter(orjson.loads(b"[%b]" % raw.translate(as_json)), float)
            table[start : start + at_once] = numbers.reshape(len(some), width)
    except ValueError:  # such as a missing cell, .5, 007 or a letter beyond ASCII
        return None
    return table


def _has_stray_quote(text: str, delimiter: str) -> bool:
    """Whether any quote is left once the cells that are quoted from end to end are taken out."""
    inside = rf"[^{re.escape(delimiter)}\n]"
    return '"' in re.sub(rf'"(?<!{inside}")[^"]*+(?:""[^"]*+)*+"(?!{inside})', "", text)


def _load(text: str, fields: np.dtype[np.void], delimiter: str, decimal: str) -> Cells | None:
    lines = (text.translate(_SWAP_MARKS) if decimal == "," else text).split("\n")
    try:
        return np.loadtxt(lines, fields, comments=None, delimiter=delimiter, quotechar='"', ndmin=1)
    except ValueError:
        return None


def _fill_gaps(text: str, delimiter: str, markers: Sequence[str]) -> str:
    """Write each missing cell as NaN, the only marker that NumPy knows."""
    fence = f"{delimiter}\n{delimiter}"
    text = delimiter + text.removesuffix("\n").replace("\n", fence) + delimiter
    for marker in markers:
        if marker != "NaN" and delimiter not in marker and marker[:1] in text:
            for _ in range(2):  # neighbouring gaps share a delimiter
                text = text.replace(delimiter + marker + delimiter, f"{delimiter}NaN{delimiter}")
    return text[1:-1].replace(fence, "\n")
