"""Parse many regular lines at once, with NumPy. On any doubt, the careful reader takes over."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from peer.tables.dialect import Dialect
from peer.tables.source import Cells

_SWAP_MARKS = str.maketrans(".,", ",.")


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
    if not numeric or decimal == delimiter or dialect.has_blank(lines):
        return {}
    text = "".join(map(dialect.prepare, lines) if dialect.gap else lines)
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
