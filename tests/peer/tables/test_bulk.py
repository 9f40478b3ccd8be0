"""The short cut for lines that hold nothing but numbers."""

import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peer.tables.bulk import parse_lines

#: Halfway cases, the ends of the range, and whole numbers around 53 and 64 bits.
HARD = [
    *("9007199254740993", "9007199254740993.0000000000000000001", "-9223372036854775809"),
    *("18446744073709551615", "18446744073709551616", "1" + "0" * 40 + "1", "1e23", "8.41e21"),
    *("1.00000000000000011102230246251565404236316680908203125", "2.2250738585072011e-308"),
    *("1.00000000000000011102230246251565404236316680908203126", "4.9e-324", "1e-400", "1e400"),
    *("-0", "0e5", "1E+2", "007", "+1", ".5", "5."),
]


@pytest.fixture(autouse=True, scope="module", params=["pyarrow", "numpy"])
def library(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "numpy":
            patch.setitem(sys.modules, "pyarrow", None)
        yield


def parsed(rows, width, delimiter=","):
    text = "".join(delimiter.join(row) + "\n" for row in rows)
    columns = parse_lines(text, delimiter, width, range(width), ())
    return np.column_stack(list(columns.values())).tolist() if columns else None


@pytest.mark.parametrize("text", HARD)
def test_a_number_is_rounded_as_python_rounds_it(text):
    assert parsed([[text, "1"]], 2) == [[float(text), 1.0]]


@pytest.mark.parametrize("form", ["%.17g", "%r", "%.25e", "%.3f"])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_numbers_of_all_sizes_are_read_to_the_last_bit(form, delimiter):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(500, 4)) * 10.0 ** rng.integers(-30, 30, (500, 4))
    rows = [[form % value for value in row] for row in values.tolist()]
    assert parsed(rows, 4, delimiter) == [list(map(float, row)) for row in rows]


@pytest.mark.parametrize(
    "row", [["1", "2", "3"], ["4"], ["1,5", "2"], ["true", "2"], ["0x10", "2"], ['"3"5', "2"], [""]]
)
def test_what_is_not_a_row_of_plain_numbers_is_left_alone(row):
    assert parsed([["1", "2"], row, ["1", "2"]], 2, ";") is None


@settings(derandomize=True, deadline=None, max_examples=100)
@given(st.lists(st.lists(st.text("019+-.eE", max_size=4), min_size=1, max_size=3), min_size=1))
def test_whatever_is_taken_is_what_python_reads(rows):
    if found := parsed(rows, len(rows[0])):
        np.testing.assert_array_equal(found, [[float(c or "nan") for c in row] for row in rows])
