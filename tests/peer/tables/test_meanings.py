"""Outcomes, truth values, types and options mean what their writer meant, or are refused."""

from datetime import timedelta
from math import nan

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from coordinator_free.errors import InputError
from coordinator_free.rows import Column
from peer.tables.frames import as_cells
from peer.tables.opening import frame_table
from peer.tables.options import ReadOptions

PAIRS = [("True", "False"), ("YES", "no"), ("Y", "N"), ("t", "f"), ("1", "0"), ("WAHR", "FALSCH")]


def column(*cells):
    return "x,n\n" + "".join(f"{cell},{n}\n" for n, cell in enumerate(cells))


def from_frame(data, *columns, **options):
    table = frame_table(data, "site", ReadOptions(**options))
    return np.vstack(list(table.select([Column(name) for name in columns]).chunks()))


@pytest.mark.parametrize("written", PAIRS)
def test_every_spelling_of_true_and_false_is_one_and_zero(read, written):
    content, values = column(*written, ""), [1, 0, nan]
    assert_array_equal(read(content)[:, 0], values)
    for true, false in PAIRS:
        assert_array_equal(read(content, Column("x", positive=true)).ravel(), values)
        assert_array_equal(read(content, Column("x", levels=(false, true))).ravel(), values)


def test_a_letter_or_code_that_is_no_truth_value_is_not_taken_for_one(read, refusal):
    assert "not one of the job's levels" in refusal(column("0"), Column("x", levels=("F", "M")))
    assert "not one of the job's levels" in refusal(column("Y"), Column("x", levels=("1", "2")))
    assert "not one of the job's levels" in refusal(column("1"), Column("x", levels=("T", "C")))
    assert "line 4, column 'x': 'no' does not fit" in refusal(column("5", "2", "no", "7"))
    assert "--levels" in refusal(column("F", "M"), "x")
    assert_array_equal(read(column("M", "M"), Column("x", positive="F")).ravel(), [0, 0])


def test_site_is_told_what_counted_as_what(notes):
    outcome = Column("x", positive="yes")
    told = notes(column("Y", "no", "yes", "former"), outcome)
    assert told == "'x' counts 'Y', 'yes' as positive, and 'no', 'former' as negative."
    assert "no cell at this site as positive" in notes(
        column("alive"), Column("x", positive="dead")
    )
    assert notes(column("True", "False"), "x") == "'x' counts 'True' as 1 and 'False' as 0."


@pytest.mark.parametrize(
    "cell",
    ["unknown", "UNK", "-", "--", "missing", "Not recorded", "n/k", "-99", "999", "None", "."],
)
@pytest.mark.parametrize("positive", [None, "yes"])
def test_unknown_is_never_a_no_and_the_advice_makes_it_a_gap(read, refusal, cell, positive):
    content, outcome = column("yes", "no", cell), Column("x", positive=positive)
    assert "line 4" in refusal(content, outcome)
    assert_array_equal(read(content, outcome, missing=(cell,)).ravel(), [1, 0, nan])


@pytest.mark.parametrize(
    ("positive", "cells"),
    [
        ("positive", ("POS", "NEG")),
        ("M", ("male", "female")),
        ("yes", ("present", "absent")),
        ("yes", ("1", "2")),
        ("dead", ("0", "1")),
        ("dead", ("False", "True")),
        ("1", ("alive", "dead")),
        ("yes", ("yes", "no", "yes?")),
        ("yes", ("yes", "no", "Yes (severe)")),
    ],
)
def test_outcome_that_is_written_another_way_is_refused(refusal, positive, cells):
    assert "--levels" in refusal(column(*cells), Column("x", positive=positive))


@pytest.mark.parametrize(
    ("positive", "cells"),
    [
        ("yes", ("N", "no")),
        ("3", ("1", "2")),
        ("1", ("0", "2")),
        ("+", ("-",)),
        ("major", ("none",)),
    ],
)
def test_site_with_only_plain_negatives_takes_part(read, positive, cells):
    assert not read(column(*cells), Column("x", positive=positive)).any()


def test_float32_is_the_number_that_was_typed():
    rng = np.random.default_rng(0)
    wide = rng.normal(size=20_000) * 10.0 ** rng.integers(-20, 20, 20_000)
    narrow = np.append(wide, [0, nan, -99.9, 0.1, 16777217, *wide.round(2)]).astype(np.float32)
    assert_array_equal(as_cells(narrow), [float(str(value)) for value in narrow])
    values = np.float32([-99.9, 0.1])
    for held in (values, list(values), pd.Series(values, dtype="Float32"), np.ma.array(values)):
        assert_array_equal(from_frame({"x": held}, "x", missing=("-99.9",)).ravel(), [nan, 0.1])
    assert np.isnan(from_frame({"x": values.astype(float)}, "x", missing=("-99.9",))[0, 0])


def test_series_are_joined_on_their_labels():
    age, cost = pd.Series([1, 2, 3], list("abc")), pd.Series([30, 10, 40], list("cad"))
    found = from_frame({"age": age, "cost": cost}, "age", "cost")
    assert_array_equal(found, pd.DataFrame({"age": age, "cost": cost}))
    for unpaired in ({"a": age, "b": cost, "c": [1, 2, 3]}, {"a": age, "b": cost[["a", "a"]]}):
        with pytest.raises(InputError, match="different labels"):
            from_frame(unpaired, "a")


@pytest.mark.parametrize("form", ["frame", "parquet", "feather"])
def test_category_index_and_duration_are_no_quantities(table, tmp_path, form):
    frame = pd.DataFrame(
        {"ward": pd.Categorical([3, 1, 2]), "stay": pd.to_timedelta([1, None, 2.5], "D")},
        pd.Index([17, 4, 9], name="patient"),
    )
    if form == "frame":
        opened = frame_table(frame, "site", ReadOptions())
    else:
        getattr(frame, f"to_{form}")(tmp_path / "site")
        opened = table(tmp_path / "site")
    assert set(opened.names) - set(opened.text_columns()) == {"ward"}
    with pytest.raises(InputError, match=r"stored as categories[^$]*--levels"):
        opened.select([Column("ward")])
    with pytest.raises(InputError, match="is a duration"):
        opened.select([Column("stay")])
    assert_array_equal(
        next(opened.select([Column("ward", ("1", "2", "3"))]).chunks()).T, [[2, 0, 1]]
    )


@pytest.mark.parametrize(
    ("cell", "kind"),
    [
        ("2022-05-13", "date"),
        ("13.05.2022 08:30", "date"),
        ("13-May-22", "date"),
        ("3 days", "duration"),
        (timedelta(hours=2), "duration"),
    ],
)
def test_dates_and_durations_are_named_and_not_offered_to_missing(table, refusal, cell, kind):
    assert table(column(cell)).text_columns() == {"x": kind}
    message = refusal(column(cell), "x")
    assert f"is a {kind}" in message and "--missing" not in message


@pytest.mark.parametrize("cell", ["<5", "high", "Total", "70 kg"])
def test_a_real_value_is_not_offered_to_missing(refusal, cell):
    assert "--missing" not in refusal(column("1", "2", cell, "4"))


def test_mark_for_one_column(read, notes, refusal):
    content = "smoking,change\n-1,-1\n1,<=5\n"
    assert_array_equal(read(content, missing=("Smoking=-1", "<=5")), [[nan, -1], [1, nan]])
    assert "Did you mean 'smoking'?" in refusal(content, missing=("smokng=-1",))
    assert "matches in 'smoking', 'change'" in notes(
        content, "smoking", "change", missing=("-1", "<=5")
    )
    told = notes(content, "smoking", missing=("-1", "-9", "change=-1", "smoking=none"))
    assert told.count("matches no cell") == 3 and "'-1'" not in told


def test_label_rows_are_skipped_but_never_a_row_of_data(read, refusal, notes):
    content = "id,age,ill\nPatient,Age in years,Ill?\n,years,\nP1,34,no\nP2,51,yes\nP3,2,no\n"
    assert "--label-rows 1" in refusal(content)
    assert "--label-rows 2" in refusal(content, label_rows=1)
    assert_array_equal(read(content, label_rows=2), [[34, 0], [51, 1], [2, 0]])
    plain = "id,age\nP0,\nP1,34\nP2,51\n"
    assert_array_equal(read(plain, label_rows=1).ravel(), [nan, 34, 51])
    assert "--label-rows skips 0 of 1" in notes(plain, "age", label_rows=1)


def test_option_that_a_format_cannot_use_gets_a_note(notes):
    assert "no use for --sheet" in notes("x\n1\n", "x", sheet="Visits")
