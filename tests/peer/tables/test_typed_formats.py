"""Workbooks, Parquet files and frames, whose cells carry a type."""

import sys
import zipfile
from datetime import date
from decimal import Decimal
from math import nan

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from coordinator_free.errors import InputError
from coordinator_free.rows import Column
from peer.tables.opening import frame_table
from peer.tables.options import ReadOptions

FRAME = pd.DataFrame(
    {
        "id": ["A", "B", None] * 5,
        "day": pd.to_datetime(["2024-01-01", None, "2024-01-03"] * 5, utc=True),
        "x.1": [1.234, nan, -9.0] * 5,
        "count": pd.array([1, None, 3] * 5, dtype="Int64"),
        "price": [Decimal("1.5"), None, Decimal("2.5")] * 5,
        "arm": pd.Categorical(["b", "a", None] * 5),
        "ill": [True, False, True] * 5,
        "dead": pd.array([False, None, True] * 5, dtype="boolean"),
    },
    index=[n * n for n in range(15)],
)
USED = [
    Column("x.1"),
    Column("count", levels=("3", "1")),
    Column("price"),
    Column("arm", levels=("a", "b")),
    Column("ill", positive="true"),
    Column("dead"),
]
EXPECTED = [[1.234, 1, 1.5, 1, 1, 0], [nan, nan, nan, 0, 0, nan], [nan, 0, 2.5, nan, 1, 1]] * 5


@pytest.fixture
def workbook(tmp_path):
    def save(*sheets, edits=()):
        book = openpyxl.Workbook()
        for number, rows in enumerate(sheets):
            sheet = book.create_sheet(f"S{number}")
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "plain.xlsx")
        with (
            zipfile.ZipFile(tmp_path / "plain.xlsx") as plain,
            zipfile.ZipFile(tmp_path / "site.xlsx", "w") as edited,
        ):
            parts = {name: plain.read(name).decode() for name in plain.namelist()}
            for old, new in edits:
                assert any(old in part for part in parts.values())
                parts = {name: part.replace(old, new) for name, part in parts.items()}
            for name, part in parts.items():
                edited.writestr(name, part)
        return tmp_path / "site.xlsx"

    return save


def from_frame(data, *columns, **options):
    table = frame_table(data, "site", ReadOptions(**options))
    return np.vstack(list(table.select([Column(name) for name in columns]).chunks()))


@pytest.mark.parametrize("kind", ["frame", "parquet"])
def test_every_column_type_is_read(table, tmp_path, tiny_pieces, kind):
    FRAME.to_parquet(tmp_path / "site.parquet")
    if kind == "frame":
        opened = frame_table(FRAME, "site", ReadOptions(missing=("-9",)))
    else:
        opened = table(tmp_path / "site.parquet", missing=("-9",))
    assert opened.names == tuple(FRAME.columns)
    assert opened.text_columns() == {"id": "text", "day": "date", "arm": "text"}
    assert_array_equal(np.vstack(list(opened.select(USED).chunks())), EXPECTED)


def test_parquet_faults_are_named(read, refusal, tmp_path):
    path = tmp_path / "site.parquet"
    pd.DataFrame({"x": np.zeros(0)}).to_parquet(path)
    assert read(path).shape == (0, 1)
    pd.DataFrame({"x": [1, np.inf]}).to_parquet(path)
    assert "row 2, column 'x': inf is infinite" in refusal(path)
    assert "not a readable Parquet file" in refusal(path.read_bytes()[:-20])


def test_missing_extra_is_named(refusal, workbook, monkeypatch):
    path = workbook([["x"], [1]])
    for library in ("pyarrow", "python_calamine", "pyreadstat"):
        monkeypatch.setitem(sys.modules, library, None)
    assert "subpert[parquet]" in refusal(b"PAR1\x15")
    assert "subpert[excel]" in refusal(path)
    assert "subpert[stats]" in refusal(b"$FL2")


def test_sheet_with_a_title_a_margin_and_gaps(read, workbook, tiny_pieces):
    rows = [[None, "A", date(2024, 1, 2), 1.234, "2,5"], [], [None, "B", date(2024, 1, 3), 7]]
    path = workbook([[None, "Trial 7"], [], [None, "id", "day", "x", "y"], *rows * 6])
    assert_array_equal(read(path), [[1.234, 2.5], [7, nan]] * 6)


def test_stored_number_ignores_the_flags_for_text(read, workbook):
    path = workbook([["x"], [1.234], ["1.234"]])
    assert_array_equal(read(path, thousands="."), [[1.234], [1234]])


def test_sheet_with_no_header_needs_names(read, refusal, workbook):
    path = workbook([[1, 2], [3, 4]])
    assert "--names" in refusal(path)
    assert "--names has 1" in refusal(path, names=("a",))
    assert_array_equal(read(path, names=("a", "b")), [[1, 2], [3, 4]])


def test_choice_of_sheet(read, refusal, workbook):
    assert_array_equal(read(workbook([["Read me"]], [["x"], [1]])), [[1]])
    path = workbook([["x"], [1]], [["x"], [2]])
    assert "'S0', 'S1'\nChoose one with --sheet" in refusal(path)
    assert "no sheet 'S9'" in refusal(path, sheet="S9")
    assert_array_equal(read(path, sheet="s1"), [[2]])
    assert "is empty" in refusal(workbook())


def test_formula_counts_only_with_a_saved_value(read, refusal, workbook):
    rows = [["x", "y"], [1, "=A2*2"]]
    message = "sheet 'S0', row 2, column 'y': the formula '=A2*2' has no saved value"
    assert message in refusal(workbook(rows))
    assert_array_equal(read(workbook(rows), "x"), [[1]])
    empty = "<v />" if not openpyxl.LXML else "<v></v>"
    assert_array_equal(read(workbook(rows, edits=[(empty, "<v>2</v>")])), [[1, 2]])
    assert message in refusal(workbook(rows, edits=[(empty, "<v>0</v>")]))
    calculated = [(empty, "<v>0</v>"), ('fullCalcOnLoad="1"', "")]
    assert_array_equal(read(workbook(rows, edits=calculated)), [[1, 0]])
    assert_array_equal(read(workbook(rows, edits=[('r="B2"', 'r="B2" t="str"')])), [[1, nan]])


@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", date(2024, 1, 2), True])
def test_cell_that_is_not_a_number_names_its_row(refusal, workbook, cell):
    assert "row 3, column 'x'" in refusal(workbook([["x"], [1], [cell], [2]]))


def test_wrong_stated_size_loses_no_rows(read, workbook):
    path = workbook([["x"], [1], [2]], edits=[('ref="A1:A3"', 'ref="A1:A2"')])
    assert_array_equal(read(path), [[1], [2]])


def test_totals_row_and_broken_workbook_are_refused(refusal, workbook):
    path = workbook([["id", "x"], ["A", 1], ["B", 2], ["Total", 3]])
    assert "row 4 looks like a summary" in refusal(path)
    assert "not a readable xlsx" in refusal(path.read_bytes()[:500])


def test_mappings_and_arrays_are_tables():
    assert_array_equal(from_frame({"x": [1.5, "NA", None, "2"]}, "x").ravel(), [1.5, nan, nan, 2])
    values = np.arange(4).reshape(2, 2)
    assert_array_equal(from_frame(values, "b", names=("a", "b")), [[1], [3]])
    assert_array_equal(from_frame(pd.DataFrame(values), "b", names=("a", "b")), [[1], [3]])
    masked = np.ma.masked_equal(values, 3)
    assert_array_equal(from_frame(masked, "b", names=("a", "b")), [[1], [nan]])


@pytest.mark.parametrize(
    ("data", "part"),
    [
        ({"x": [1, 2], "y": [1]}, "'y' has 1 values"),
        ({"x": 1}, "not a flat sequence"),
        ({"x": [[1], [2]]}, "not a flat sequence"),
        ({"x": [1, "two"]}, "position 1, column 'x': 'two'"),
        ({"x": np.array([1j])}, "not a number"),
        ({"x": [10**400]}, "infinite"),
        ({}, "no named columns"),
        (np.ones((2, 2)), "0 names"),
        ([1, 2], "not a table"),
    ],
)
def test_bad_frame_is_refused(data, part):
    with pytest.raises(InputError, match=part):
        from_frame(data, "x")
