"""Let a library parse many regular lines at once. On any doubt, the careful reader takes over."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from peer.tables.arrow import arrow_cells
from peer.tables.source import Cells
from peer.tables.spelling import ALWAYS_MISSING
from peer.tables.totals import LABEL


def parse_lines(
    text: str, delimiter: str, width: int, used: Sequence[int], worded: Collection[int]
) -> Mapping[int, Cells]:
    """The used columns, as numbers unless `worded`, and any with a summary's label; or nothing."""
    raw, names = text.encode(), list(map(str, range(width)))
    if not delimiter.isascii() or (b'"' in raw and _has_odd_quote(raw, delimiter)):
        return {}
    try:
        from pyarrow import ArrowInvalid, compute, csv, py_buffer
    except ImportError:
        return _by_numpy(text, delimiter, width, set(used).difference(worded))
    types = {names[n]: "string" if n in worded else "float64" for n in used}
    try:
        columns = csv.read_csv(
            py_buffer(raw),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(raw) + 1),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=types, null_values=ALWAYS_MISSING),
        ).columns
    except ArrowInvalid:
        return {}
    # A blank line is no row, and a last line with one cell may be a footnote.
    if all(column.null_count or column.type == "string" for column in columns[1:]):
        lines = "\n" + text.removesuffix("\n") + "\n"
        has_blank = re.search(rf'\n[{re.escape(delimiter)}"\s]*?\n', lines)
        if has_blank or (width > 1 and lines.endswith(delimiter * (width - 1) + "\n")):
            return {}
    words = {n: column for n, column in enumerate(columns) if column.type == "string"}
    labelled = [
        n for n in words if compute.any(compute.match_substring_regex(words[n], LABEL)).as_py()
    ]
    return {n: arrow_cells(columns[n]) for n in (*used, *labelled)}


def _by_numpy(text: str, delimiter: str, width: int, numeric: set[int]) -> Mapping[int, Cells]:
    """Slower, and only for lines with no gap among their numbers."""
    lines = text.removesuffix("\n").split("\n")
    fields = np.dtype([(str(n), "f8" if n in numeric else "O") for n in range(width)])
    if not numeric or "" in lines:
        return {}
    try:
        rows = np.loadtxt(lines, fields, comments=None, delimiter=delimiter, quotechar='"', ndmin=1)
    except ValueError:
        return {}
    return {n: rows[str(n)] for n in range(width)} if len(rows) == len(lines) else {}


def _has_odd_quote(raw: bytes, delimiter: str) -> bool:
    """Whether a quote does other than enclose a cell on one line. Both read "3"5 as 35."""
    data = np.frombuffer(b"\n%b\n" % raw, np.uint8)
    quotes, ends = np.flatnonzero(data == ord('"')), np.flatnonzero(data == ord("\n"))
    beside = np.append(data[quotes[0::2] - 1], data[quotes[1::2] + 1])
    spans_lines = (np.searchsorted(quotes, ends) % 2).any()
    return bool(spans_lines or not np.isin(beside, list(f'{delimiter}"\n'.encode())).all())
