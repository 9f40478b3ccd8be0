"""The short cut for lines that hold nothing but numbers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peer.tables.bulk import parse_lines
from peer.tables.dialect import Dialect

#: Halfway cases, the ends of the range, and whole numbers around 53 and 64 bits.
HARD = [
    *("9007199254740993", "9007199254740993.0000000000000000001", "-9223372036854775809"),
    *("18446744073709551615", "18446744073709551616", "1" + "0" * 40 + "1", "1e23", "8.41e21"),
    *("1.00000000000000011102230246251565404236316680908203125", "2.2250738585072011e-308"),
    *("1.00000000000000011102230246251565404236316680908203126", "4.9e-324", "1e-400", "1e400"),
    *("-0", "0e5", "1E+2", "007", "+1", ".5", "5."),
]


def parsed(rows, width, delimiter=",", decimal="."):
    lines = [delimiter.join(row) + "\n" for row in rows]
    columns = parse_lines(lines, Dialect(delimiter), width, range(width), (), decimal, ())
    return np.column_stack(list(columns.values())).tolist() if columns else None


@pytest.mark.parametrize("text", HARD)
def test_a_number_is_rounded_as_python_rounds_it(text):
    assert parsed([[text, "1"]], 2) == [[float(text), 1.0]]


@pytest.mark.parametrize("form", ["%.17g", "%r", "%.25e", "%.3f"])
@pytest.mark.parametrize(("delimiter", "decimal"), [",.", ";,", "\t."])
def test_numbers_of_all_sizes_are_read_to_the_last_bit(form, delimiter, decimal):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(500, 4)) * 10.0 ** rng.integers(-30, 30, (500, 4))
    rows = [[form % value for value in row] for row in values.tolist()]
    written = [[cell.replace(".", decimal) for cell in row] for row in rows]
    assert parsed(written, 4, delimiter, decimal) == [list(map(float, row)) for row in rows]


@pytest.mark.parametrize(
    ("rows", "width", "delimiter", "decimal"),
    [
        ([["1", "2", "3"], ["4"]], 2, ",", "."),
        ([["1,5", "2"]], 2, ";", "."),
        ([["1.5", "2"]], 2, ";", ","),
        ([["true", "2"]], 2, ",", "."),
        ([["[1]", "2"]], 2, ",", "."),
        ([["1", "2"], ["3"]], 1, "-", "."),
    ],
)
def test_what_is_not_a_table_of_plain_numbers_is_left_alone(rows, width, delimiter, decimal):
    assert parsed(rows, width, delimiter, decimal) is None


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(st.lists(st.text("019+-.eE", max_size=4), min_size=1, max_size=3), min_size=1))
def test_whatever_is_taken_is_what_python_reads(rows):
    if found := parsed(rows, len(rows[0])):
        assert found == [list(map(float, row)) for row in rows]
