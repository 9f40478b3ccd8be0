"""Numbers, gaps, text and levels."""

from math import nan

import pytest
from numpy.testing import assert_array_equal

from coordinator_free.rows import Column


def column(*cells, delimiter=","):
    rows = (f'"{cell}"{delimiter}{n}\n' for n, cell in enumerate(cells))
    return f"x{delimiter}n\n" + "".join(rows)


def test_point_in_a_comma_file_is_decimal(read):
    assert_array_equal(read(column("1.234", "2.345"), "x").ravel(), [1.234, 2.345])


@pytest.mark.parametrize(("delimiter", "mark"), [(";", "."), (";", ","), ("\t", "."), (",", ",")])
def test_three_digits_after_a_mark_need_a_flag(read, refusal, delimiter, mark):
    content = column("7", f"1{mark}234", delimiter=delimiter)
    message = refusal(content)
    assert f"line 3, column 'x': '1{mark}234' is ambiguous" in message
    assert f"--decimal '{mark}' or --thousands '{mark}'" in message
    assert_array_equal(read(content, "x", decimal=mark).ravel(), [7, 1.234])
    assert_array_equal(read(content, "x", thousands=mark).ravel(), [7, 1234])


@pytest.mark.parametrize(
    ("cells", "value"),
    [
        (("1.234", "0.5"), 1.234),
        (("1,234", "0,125"), 1.234),
        (("1.234", "2.000.000"), 1234),
        (("1,23,456.5", "1"), 123456.5),
    ],
)
def test_cells_of_the_same_column_settle_a_mark(read, cells, value):
    assert read(column(*cells, delimiter=";"), "x")[0, 0] == value


@pytest.mark.parametrize("other", ["0.5", "0,5", "2.000.000", "1,234.5"])
@pytest.mark.parametrize("cell", ["1.234", "1,234"])
def test_other_columns_never_settle_a_mark(refusal, cell, other):
    content = "x;y\n" + f"{cell};{other}\n" * 5
    assert "is ambiguous" in refusal(content, "x")
    assert "is ambiguous" in refusal(content, "y", "x")


def test_columns_may_differ_in_their_decimal_mark(read):
    assert_array_equal(read('x,y\n"1,50",20.5\n'), [[1.5, 20.5]])
    assert_array_equal(read('x,y\n"1,5",1.015\n', "y"), [[1.015]])


@pytest.mark.parametrize(
    "content",
    [
        "x;y\n1.234;1\n2.345;1\n1,5;1\n",
        "x;y\n1.234;1\n2.345;1,5\n",
        "x;y\n1.5;1\n2.5;1\n1,234;1\n",
        'x,y\n1.234,"0,5"\n1,"1,5"\n1,"2,5"\n',
    ],
)
def test_a_slip_does_not_turn_decimals_into_thousands(refusal, content):
    assert "is ambiguous" in refusal(content)


def test_decimal_flag_alone_does_not_make_thousands(refusal):
    assert "is ambiguous" in refusal(column("1.234"), decimal=",")


def test_two_decimal_marks_in_a_file_are_refused(refusal):
    assert "line 4, column 'x': '3,5' does not fit" in refusal(column("1.5", "2.5", "3,5"))


def test_missing_markers(read):
    content = column("", "NA", " NaN ", "?", "nan", "n/a", "-9", "-9.0", ".7")
    assert_array_equal(read(content, "x", missing=("N/A", "-9")).ravel(), [nan] * 8 + [0.7])
    assert_array_equal(read("x;y\n-9,0;0,5\n", missing=("-9",)), [[nan, 0.5]])


@pytest.mark.parametrize(
    "cell", ["high", "N/A", "#DIV/0!", "1_0", "0x10", "1.2.3", "12 34", "inf", "1e999", "-1e101"]
)
def test_stray_cell_is_named_by_file_line_and_column(refusal, cell):
    assert f"site.csv, line 3, column 'x': '{cell}'" in refusal(column("1.5", cell, "2.5"))


@pytest.mark.parametrize(
    "cells",
    [
        ("$5", "$1,200.50"),
        ("5 €", "7,50 €"),
        ("USD 5", "USD 6"),
        ("5%", "7.5 %"),
        ("(5)", "7-"),
        ("<5", ">90"),
        ("70 kg", "81.5 kg"),
        ("1_000", "2_000"),
        ("12,34,5", "1·5"),
        ("N/A", "N/A", "N/A", "5"),
        ("not done", "not done", "not done", "5", "6"),
        ("#REF!", "#REF!"),
    ],
)
def test_amounts_that_cannot_be_parsed_are_not_dropped_as_text(refusal, cells):
    assert "line 2, column 'x'" in refusal(column(*cells))


@pytest.mark.parametrize(
    "cells",
    [
        ("P001", "P002"),
        ("2024-01-02", "2024-01-03"),
        ("01.02.2024", "1.3.24"),
        ("1/2/2024", "12:30"),
        ("M", "F", "F"),
        ("F", "F"),
        ("N", "N", "S"),
        ("12 High Street", "3 Mill Road"),
        ("see notes", "moved", "7"),
        ("pending", "refused"),
    ],
)
def test_ids_dates_and_notes_are_text(table, cells):
    assert table(column(*cells)).text_columns().keys() == {"x"}


def test_column_with_no_values_is_not_text(read):
    assert_array_equal(read(column("", "NA")), [[nan, 0], [nan, 1]])


def test_levels_match_by_name_and_by_value(read):
    content = column(" Typical  Angina", "1.0", "01", "2", "?", "-9.0")
    levels = Column("x", levels=("2", "1", "typical angina"))
    assert_array_equal(read(content, levels, missing=("-9",)).ravel(), [2, 1, 1, 0, nan, nan])
    assert_array_equal(read("x;y\n1,0;1\n", levels), [[1]])


def test_unlisted_level_names_its_line(refusal):
    message = refusal(column("a", "b", "c"), Column("x", levels=("a", "b")))
    assert "line 4, column 'x': 'c' is not one of the job's levels ('a', 'b')" in message


def test_level_may_be_called_na(read, refusal):
    content = column("EU", "NA", "")
    assert_array_equal(read(content, Column("x", levels=("EU", "NA"))).ravel(), [0, 1, nan])
    assert (
        "Write that as 'NA'".lower() in refusal(content, Column("x", levels=("EU", "na"))).lower()
    )
    message = refusal(column("-1"), Column("x", levels=("-1", "1")), missing=("-1",))
    assert "level '-1' of 'x' also marks a missing" in message


def test_levels_may_differ_by_case_alone(read, refusal):
    genotype = Column("x", levels=("AA", "Aa", "aa"))
    assert_array_equal(read(column("aa", "AA", "Aa"), genotype).ravel(), [2, 0, 1])
    assert "could be any of" in refusal(column("aA"), genotype)


def test_open_levels_serve_a_filter(read, table):
    content = column("f", "M", "other", "", "1.0")
    wanted = Column("x", levels=("m", "1"), open=True)
    assert_array_equal(read(content, wanted).ravel(), [2, 0, 2, nan, 1])
    assert_array_equal(read(content, wanted._replace(levels=())).ravel(), [0, 0, 0, nan, 0])
    assert table(content).levels("x", 9) == ["1", "M", "f", "other"]
    assert table("x\n1\n\n2\n").place(1).endswith("site.csv, line 4")


def test_positive_level_is_one_and_any_other_zero(read):
    assert_array_equal(
        read(column("Yes", "no", ""), Column("x", positive="yes")), [[1], [0], [nan]]
    )
    assert_array_equal(read(column("2.0", "1"), Column("x", positive="2")), [[1], [0]])
    both = Column("x", levels=("b", "c", "a"), positive="a")
    assert_array_equal(read(column("a", "c"), both), [[1], [0]])


@pytest.mark.parametrize("cell", ["N/A", "#VALUE!", "null"])
def test_gap_is_not_taken_for_a_negative_outcome(refusal, cell):
    assert f"line 3, column 'x': '{cell}'" in refusal(column("1", cell), Column("x", positive="1"))


def test_wrong_code_page_does_not_make_every_outcome_negative(refusal):
    content = column("zemřel", "doma").encode("cp1250")
    assert "--encoding" in refusal(content, Column("x", positive="zemřel"))
