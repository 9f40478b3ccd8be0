"""SPSS, Stata and SAS files, which pyreadstat reads. Declared missing values come as gaps."""

from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any

import numpy as np

from peer.tables.files import DataFile
from peer.tables.frames import as_cells
from peer.tables.options import ReadOptions
from peer.tables.source import Piece, Source, check_width, library_errors, rows_per_piece


class LabelledSource(Source):
    extra = "stats"

    def __init__(self, file: DataFile, kind: str, options: ReadOptions) -> None:
        self._file, self.label, self._kind = file, file.label, kind
        self._encoding = None if kind == "por" else options.encoding
        about = self._read(metadataonly=True)[1]
        self.header, self._types = about.column_names, about.readstat_variable_types
        check_width(self.label, len(self.header))
        sets = about.value_labels
        # SAS keeps value labels in a catalogue of their own.
        for path in (file.path.with_name("formats.sas7bcat"), file.path.with_suffix(".sas7bcat")):
            if kind == "sas7bdat" and path.is_file():
                with library_errors(str(path), "SAS catalogue"):
                    from pyreadstat import read_sas7bcat

                    sets = read_sas7bcat(path, output_format="dict")[1].value_labels
        chosen = (sets.get(about.variable_to_label.get(name)) for name in self.header)
        self.value_labels = {n: labels for n, labels in enumerate(chosen) if labels}

    def pieces(self, positions: Sequence[int], worded: object) -> Iterator[Piece]:
        names = {n: self.header[n] for n in positions}
        # Each call finds its first row from the top of the file, so the calls are large.
        most = rows_per_piece(len(names)) * (10 if worded else 1)
        for start in count(0, most):
            columns = self._read(row_offset=start, row_limit=most, usecols=list(names.values()))[0]
            cells = {n: self._cells(name, columns[name]) for n, name in names.items()}
            if rows := len(cells[positions[0]]):
                yield Piece(cells, range(start + 1, start + 1 + rows))
            if rows < most:
                return

    def _cells(self, name: str, values: Sequence[object]) -> Any:
        if all(value is None or isinstance(value, int | float) for value in values):
            return as_cells(np.array(values, "f4" if self._types[name] == "float" else "f8"))
        return as_cells(np.fromiter(values, object, len(values)))

    def _read(self, **how: Any) -> Any:
        how |= {"encoding": self._encoding} if self._encoding else {}
        with (
            library_errors(self.label, f"{self._kind} file", self.extra),
            self._file.open() as stream,
        ):
            import pyreadstat

            return getattr(pyreadstat, f"read_{self._kind}")(stream, output_format="dict", **how)
