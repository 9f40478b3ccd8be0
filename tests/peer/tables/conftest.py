import numpy as np
import pytest

from coordinator_free.errors import InputError
from coordinator_free.rows import Column
from peer.tables.opening import open_table
from peer.tables.options import ReadOptions


@pytest.fixture
def table(tmp_path):
    """Open a table from its text, its bytes or its path."""

    def opened(content, **options):
        path = content
        if isinstance(content, str | bytes):
            path = tmp_path / "site.csv"
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return open_table(path, ReadOptions(**options))

    return opened


@pytest.fixture
def read(table):
    """The given columns as one matrix; by default those that a job would use."""

    def values(content, *columns, **options):
        opened = table(content, **options)
        if not columns:
            columns = [name for name in opened.names if name not in opened.text_columns()]
        used = [Column(column) if isinstance(column, str) else column for column in columns]
        return np.vstack(list(opened.select(used).chunks()))

    return values


@pytest.fixture
def refusal(read):
    """The message with which reading stops."""

    def message(content, *columns, **options):
        with pytest.raises(InputError) as caught:
            read(content, *columns, **options)
        return str(caught.value)

    return message


@pytest.fixture
def notes(table):
    """What the site is told after one pass over these columns."""

    def told(content, *columns, **options):
        opened = table(content, **options)
        list(opened.select([Column(c) if isinstance(c, str) else c for c in columns]).chunks())
        return " ".join(opened.notes())

    return told


@pytest.fixture
def tiny_pieces(monkeypatch):
    """Makes a table of a few dozen rows behave as a large one."""
    monkeypatch.setattr("peer.tables.source.PIECE_CELLS", 20)
    monkeypatch.setattr("peer.tables.delimited.CHUNK_CHARACTERS", 60)
    monkeypatch.setattr("peer.tables.selection.KEPT_CELLS", 20)
