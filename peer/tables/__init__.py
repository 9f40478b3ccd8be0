"""A site's data, from the files and frames that people have. See docs/files.md."""

from peer.tables.arrays import check_array, read_array
from peer.tables.opening import frame_table, open_table
from peer.tables.options import ReadOptions
from peer.tables.source import MAX_COLUMNS
from peer.tables.table import Table

__all__ = [
    "MAX_COLUMNS",
    "ReadOptions",
    "Table",
    "check_array",
    "frame_table",
    "open_table",
    "read_array",
]
