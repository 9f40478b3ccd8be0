"""Choose a reader. A file is known by its first bytes, whatever it is called.

The readers that a CSV file does not need are imported on use, so that a peer starts fast.
"""

from pathlib import Path

from coordinator_free.errors import InputError
from peer.tables.delimited import DelimitedSource
from peer.tables.files import DataFile
from peer.tables.options import ReadOptions
from peer.tables.table import Table

_OTHER_FORMATS: dict[bytes | tuple[bytes, ...], str] = {
    b"\x93NUMPY": "a .npy array",
    b"\xd0\xcf\x11\xe0": "an old .xls or password-protected workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"\xfd7zXZ": "compressed with xz",
    b"%PDF": "a PDF document",
    b"{\\rtf": "an RTF document",
    b"$FL2": "an SPSS file",
    b"<stata_dta>": "a Stata file",
    (b"<?xml", b"<html", b"<!DOCTYPE", b"<table"): "XML or HTML",
    (b'{"', b"[{", b"{\n", b"[\n", b"{\r", b"[\r"): "JSON",
}


def open_table(path: Path, options: ReadOptions) -> Table:
    """The table in a text, xlsx or Parquet file."""
    file = DataFile(path)
    with file.open() as stream:
        start = stream.read(16)
    if start.startswith(b"PK\x03\x04"):
        from peer.tables.workbook import WorkbookSource

        return Table(WorkbookSource(file, options), options)
    if start.startswith(b"PAR1") and not start[4:5].decode("latin-1").isprintable():
        from peer.tables.parquet import ParquetSource

        return Table(ParquetSource(file), options)
    for signature, kind in _OTHER_FORMATS.items():
        if start.startswith(signature):
            raise InputError(
                f"{path} is {kind}, which cannot be read as a table\n"
                "Save the table as plain CSV, xlsx or Parquet."
            )
    return Table(DelimitedSource(file, options), options)


def frame_table(data: object, label: str, options: ReadOptions) -> Table:
    """The table in a DataFrame, a mapping of name to values, or a 2-D array with names."""
    from peer.tables.frames import FrameSource

    return Table(FrameSource(data, label, options), options)
