"""Parquet files, read in batches."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from coordinator_free.errors import InputError
from peer.tables.files import DataFile
from peer.tables.frames import as_cells
from peer.tables.source import Cells, Piece, Source, StoredPiece, check_width, rows_per_piece


class ParquetSource(Source):
    def __init__(self, file: DataFile) -> None:
        self._file, self.label = file, file.label
        with self._open() as parquet:
            self.header = parquet.schema_arrow.names
        check_width(self.label, len(self.header))

    def pieces(self, positions: Sequence[int]) -> Iterator[Piece]:
        everything = len(set(positions)) in (0, len(self.header))
        names = None if everything else sorted({self.header[n] for n in positions})
        row = 1
        with self._open() as parquet:
            size = rows_per_piece(len(self.header))
            for batch in parquet.iter_batches(size, columns=names, use_threads=False):
                cells = {
                    n: _cells(batch.column(n if everything else self.header[n])) for n in positions
                }
                self._file.check_unchanged()
                yield StoredPiece(cells, range(row, row + len(batch)))
                row += len(batch)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        try:
            import pyarrow
            from pyarrow import parquet
        except ImportError:
            raise InputError(
                f"{self.label} is a Parquet file, and reading it needs the extra 'parquet'\n"
                "Install it: pip install 'subpert[parquet]'"
            ) from None
        with self._file.open() as stream:
            try:
                # Without these two settings a whole row group is loaded at once.
                yield parquet.ParquetFile(stream, buffer_size=1 << 16, pre_buffer=False)
            except (pyarrow.ArrowException, OSError, ValueError) as error:
                raise InputError(
                    f"{self.label} is not a readable Parquet file: {error}\nExport it again."
                ) from None


def _cells(column: Any) -> Cells:
    from pyarrow import types

    if types.is_integer(column.type) or types.is_floating(column.type):
        values = _floats(column)
        return np.where(_floats(column.is_valid()), values, np.nan) if column.null_count else values
    if types.is_temporal(column.type):
        # Only its being text matters, and a time zone's rules may not be installed.
        return np.where(_floats(column.is_valid()), "a date or time", "").astype(object)
    return as_cells(np.fromiter(column.to_pylist(), object, len(column)))


def _floats(column: Any) -> Cells:
    """Array.to_numpy would import pandas where that is installed, at a cost in time and memory."""
    floats = column.cast("float64", safe=False)
    return np.frombuffer(floats.buffers()[1], np.float64, len(floats), 8 * floats.offset)
