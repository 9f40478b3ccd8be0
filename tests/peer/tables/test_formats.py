"""One table gives the same numbers in every format, and limits hold before memory is spent."""

import bz2
import gzip
import pickle
import sys
import zipfile
from math import nan

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

from coordinator_free.errors import InputError
from coordinator_free.rows import Column
from peer.tables.opening import frame_table
from peer.tables.options import ReadOptions
from tests.peer.tables.formats import WORKBOOKS, WRITERS, rewrite_zip, write_excel

ARMS = ("low dose", "placebo", "high")
USED = [
    *map(Column, ("age", "bmi", "cost", "smoker")),
    Column("arm", ARMS),
    Column("ill", None, "yes"),
]
#: Cells that have changed, or could change, how another column is read.
DISTRACTIONS = [
    *(
        ["1,2", "1,3", "2"],
        ["0.5", "1.25"],
        ["1.234,5"],
        ["1,234.5", "7"],
        ["2.000.000"],
        ["yes", "F"],
    ),
    *(
        ["Total", "partial"],
        ["Max", "N", "SD", "Ann"],
        ["a;b", "c|d", "e\tf", 'a "b"'],
        ["#N/A", ""],
    ),
    *(["two\nlines", "é"], ["-99.9", "unknown"], ["2024-01-02"], [""]),
]


def random_table(seed):
    """A frame, and the numbers that it stands for."""
    rng = np.random.default_rng(seed)
    rows = rng.integers(12, 40)
    numbers = np.column_stack(
        [
            rng.integers(18, 90, rows),
            rng.normal(26, 4, rows).round(rng.integers(1, 5)),
            (rng.normal(size=rows) * 10.0 ** rng.integers(0, 7, rows)).round(rng.integers(4)),
            *(rng.integers(count, size=rows) for count in (2, 3, 2)),
        ]
    )
    numbers[:, 1:5][rng.random((rows, 4)) < 0.15] = nan
    age, bmi, cost, smoker, arm, ill = numbers.T
    frame = pd.DataFrame({"age": age.astype(int), "cost": cost, "ill": ill == 1})
    frame["bmi"] = np.where(np.isnan(bmi) & (age > 50), -99.9, bmi).astype(np.float32)
    frame["smoker"] = pd.array(smoker, dtype="boolean")
    frame["arm"] = pd.Categorical.from_codes(np.nan_to_num(arm, nan=-1).astype(int), ARMS)
    return frame[rng.permutation(frame.columns)], numbers


@pytest.mark.parametrize("seed", range(4))
def test_random_table_is_the_same_in_every_format(read, tmp_path, seed, request):
    if seed % 2:
        request.getfixturevalue("tiny_pieces")
    frame, numbers = random_table(seed)
    held = frame_table(frame, "site", ReadOptions(missing=("bmi=-99.9",)))
    assert_array_equal(np.vstack(list(held.select(USED).chunks())), numbers)
    for name, write in WRITERS.items():
        write(frame, tmp_path / "site")
        try:
            found = read(tmp_path / "site", *USED, missing=("bmi=-99.9",))
        except InputError as error:
            assert name in ("German csv", "write.table") and "is ambiguous" in str(error)
            mark = "," if name == "German csv" else "."
            found = read(tmp_path / "site", *USED, missing=("bmi=-99.9",), decimal=mark)
        assert_array_equal(found, numbers, err_msg=name)


@pytest.mark.parametrize("seed", range(12))
def test_unused_column_never_changes_a_result(read, tmp_path, seed, request):
    """Neither the numbers nor whether they are refused, in files that invite a wrong guess."""
    if seed % 2:
        request.getfixturevalue("tiny_pieces")
    rng, path = np.random.default_rng(seed), tmp_path / "site"
    frame, _ = random_table(seed)
    form = ["{:,.3f}", "{:.3f}", "{:,.0f}"][seed % 3]
    frame["gravity"] = [
        form.format(n) for n in rng.uniform(1, 9 if seed % 3 == 1 else 9000, len(frame))
    ]

    def outcome(frame):
        frame.to_csv(path, index=False, sep=",;\t|"[seed % 4])
        try:
            return read(path, *USED, "gravity").tobytes()
        except InputError as error:
            return str(error).partition("column")[2]

    expected = outcome(frame)
    for cells in DISTRACTIONS:
        wider = frame.copy()
        wider.insert(rng.integers(frame.shape[1] + 1), "other", rng.choice(cells, len(frame)))
        assert outcome(wider) == expected, cells


def test_large_file_reads_the_same_without_pyarrow(read, tmp_path, tiny_pieces, monkeypatch):
    frame, numbers = random_table(0)
    frame.to_csv(tmp_path / "site")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert_array_equal(read(tmp_path / "site", *USED, missing=("-99.9",)), numbers)


@pytest.mark.parametrize("form", ["xlsx", "strict xlsx", "xls", "xlsb"])
def test_error_cell_is_never_a_gap(read, refusal, tmp_path, form):
    WORKBOOKS[form](pd.DataFrame({"x": [1, "#DIV/0!", 3], "y": [4, 5, 6]}), tmp_path / "site")
    message = refusal(tmp_path / "site")
    assert "row 3, column 'x'" in message and "spreadsheet error" in message
    assert_array_equal(read(tmp_path / "site", "y").ravel(), [4, 5, 6])


@pytest.mark.parametrize(
    ("cell", "part"),
    [
        (b'office:value-type="string" office:string-value="" calcext:value-type="error"', "DIV/0"),
        (b'table:formula="of:=[.A2]*2"', "no saved value"),
    ],
)
def test_error_or_unsaved_formula_in_ods_is_never_a_gap(refusal, tmp_path, cell, part):
    WORKBOOKS["ods"](pd.DataFrame({"x": [1, 77, 3], "y": [4, 5, 6]}), tmp_path / "site")
    edits = (b'office:value-type="float" office:value="77"', cell), (b">77<", b">#DIV/0!<")
    rewrite_zip(tmp_path / "site", *edits)
    assert part in refusal(tmp_path / "site").partition("column")[2]


def test_value_labels_and_declared_missing_values(read, refusal, table, notes, tmp_path):
    path = tmp_path / "site.sav"
    frame = pd.DataFrame(
        {"age": [34, 999, 51], "ward": [1, 2, 3], "ill": [1, 2, 2], "bp": [8, 9, 7]}
    )
    labels = {"ward": {1: "north", 2: "south", 3: "west"}, "ill": {1: "Yes", 2: "No", 9: "Unknown"}}
    labels["bp"] = {9: "Not measured"}
    pyreadstat.write_sav(frame, path, variable_value_labels=labels, missing_ranges={"age": [999]})
    assert table(path).text_columns() == {"ward": "labelled"}
    assert "--missing 'Not measured'" in refusal(path)
    for mark in ("Not measured", "bp=9"):
        assert_array_equal(read(path, missing=(mark,)), [[34, 1, 8], [nan, 0, nan], [51, 0, 7]])
    by_label, by_code = Column("ward", ("west", "south", "north")), Column("ward", ("3", "2", "1"))
    outcomes = [Column("ill", None, positive) for positive in ("yes", "1", "2")]
    assert_array_equal(read(path, by_label, by_code).T, [[2, 1, 0]] * 2)
    assert_array_equal(read(path, *outcomes).T, [[1, 0, 0], [1, 0, 0], [0, 1, 1]])
    assert "has value labels" in notes(path, "ward")
    assert table(path).levels("ward", 5) == ["north", "south", "west"]


@pytest.mark.parametrize(
    "content",
    [
        '"dose" "cost"\n"a \\"b\\"" 1.5 7\n"c" 2.5 8\n"d" 3.5 9\n',
        '"dose","cost"\n"1",1.5,7\n"2",2.5,8\n"5",3.5,9\n',
        "dose\tcost\n1\t1.5\t7\n2\t2.5\t8\n3\t3.5\t9\n",
    ],
)
def test_row_names_of_r_are_no_column(read, notes, content):
    assert_array_equal(read(content), [[1.5, 7], [2.5, 8], [3.5, 9]])
    assert "row names" in notes(content, "dose")


@pytest.mark.parametrize(
    ("content", "parts"),
    [
        (gzip.compress(b"X\n\0\0\0\3"), ("R data", "write.csv")),
        (b"SQLite format 3\0", ("SQLite", "-csv")),
        (pickle.dumps([1]), ("pickle", "to_parquet")),
        (b"\x28\xb5\x2f\xfd\0", ("zstd", "Unpack")),
        (b"<html><table>", ("HTML", "xlsx")),
        (gzip.compress(b"x\n1\n" * 99)[:-9], ("not a readable gzip",)),
        (b"$FL2 and nothing more", ("not a readable sav",)),
        (b"\xd0\xcf\x11\xe0" + bytes(600), ("not a readable xls",)),
    ],
    ids=lambda value: value[0] if isinstance(value, tuple) else "",
)
def test_other_or_damaged_format_is_named_with_a_remedy(refusal, content, parts):
    message = refusal(content)
    assert all(part in message for part in parts), message


def test_zip_of_several_tables_is_refused(refusal, tmp_path):
    with zipfile.ZipFile(tmp_path / "site", "w") as archive:
        archive.writestr("a.csv", "x\n1\n")
        archive.writestr("b.csv", "x\n2\n")
    assert "2 files: 'a.csv', 'b.csv'" in refusal(tmp_path / "site")


@pytest.mark.parametrize("packing", ["gzip", "bz2", "zip", "xlsx"])
def test_unpacked_size_is_limited(read, refusal, tmp_path, monkeypatch, packing):
    path, text = tmp_path / "site", b"x\n" + b"1.00000000\n" * 20_000
    if packing == "xlsx":
        write_excel(pd.DataFrame({"x": [1]}), path)
        rewrite_zip(path, (b"<sheetData>", b"<sheetData>" + b"<!-- -->" * 200_000))
    elif packing == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("a.csv", text)
    else:
        path.write_bytes({"gzip": gzip, "bz2": bz2}[packing].compress(text))
    monkeypatch.setattr("peer.tables.archives._HELD_BYTES", 1000)
    assert read(path).mean() == 1
    monkeypatch.setattr("peer.tables.archives.MAX_UNPACKED_BYTES", 100_000)
    assert "limit on unpacked size" in refusal(path)


@pytest.mark.parametrize("start", ["", "x,y\n", "x,y\n" + "1,2\n" * 200], ids=len)
def test_line_and_cell_length_are_limited(refusal, start):
    assert "limit on line length" in refusal(start + "1," * (2**21 + 1))
    assert "limit on cell length" in refusal("x,y\n1,2\n3," + "a" * 131_073 + "\n")


@pytest.mark.parametrize(
    ("form", "edits", "limit"),
    [
        ("xlsx", [(b">note<", b">" + b"a" * 1_100_000 + b"<")], "cell length"),
        ("xlsx", [(b'r="B3"', b'r="XFD1048576"')], "nearly empty"),
        (
            "ods",
            [(b"<table:table-row>", b'<table:table-row table:number-rows-repeated="999999">')],
            "nearly empty",
        ),
    ],
    ids=["huge cell", "far cell", "repeated rows"],
)
def test_workbook_that_would_fill_memory_is_refused(refusal, tmp_path, form, edits, limit):
    WORKBOOKS[form](pd.DataFrame({"note": ["a", "b"], "x": [1, 2]}), tmp_path / "site")
    rewrite_zip(tmp_path / "site", *edits)
    assert limit in refusal(tmp_path / "site")
