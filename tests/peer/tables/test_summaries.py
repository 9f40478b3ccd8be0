"""Summary rows are refused wherever they stand, and rows that only resemble them are kept."""

import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

import subpert

AGES, COSTS = [34, 51, 67, 45, 72, 58, 29, 63], [1250, 2480, 3115, 980, 4020, 1875, 640, 2760]
ROWS = [[f"P{n}", age, cost] for n, (age, cost) in enumerate(zip(AGES, COSTS, strict=True))]
TOP, REST, BLANK = ROWS[:4], ROWS[4:], ["", "", ""]
NOTES = [["Source: ward system", "", ""], ["Provisional figures", "", ""]]

#: The rows under the header, and the line of the first summary.
SUMMARIES = {
    "above footnotes": ([*ROWS, ["Total", "", 17120], BLANK, *NOTES * 3], 10),
    "block": ([*ROWS, BLANK, ["Mean", 52.38, 2140], ["SD", 15.5, 1161], ["Max", 72, 4020]], 11),
    "block on top": ([["Min", 29, 640], ["Max", 72, 4020], *ROWS], 2),
    "in the middle": ([*TOP, ["Total", "", 7825], *REST], 6),
    "of all, in the middle": ([*TOP, ["Mean (all)", 52.4, 2140], *REST], 6),
    "for each ward": ([*TOP, ["Total", 197, 7825], *REST, ["Total", 222, 9295]], 6),
    "over each ward": ([["Sum", "", 7825], *TOP, ["Sum", "", 9295], *REST], 2),
    "named for a ward": ([*TOP, ["Ward A total", "", 7825], *REST], 6),
    "median": ([*TOP, ["Median", 48, 1865], *REST], 6),
    "count": ([*ROWS, ["N", 8, 8]], 10),
    "maximum": ([*ROWS, ["Max.", 72, 4020]], 10),
    "out of date": ([*ROWS, ["TOTAL:", 1, 2]], 10),
    "German": ([*ROWS, ["Gesamt", "", 17120]], 10),
    "in a used column": ([*TOP, ["", "Total", 7825], *REST], 6),
    "no label": ([*TOP, ["", 197, 7825], *REST], 6),
    "no label, on top": ([["", 419, 17120], *ROWS], 2),
    "no label, means": ([*ROWS, ["", 52.4, 2140]], 10),
    "no label, over the first ward": ([["", 197, 7825], *TOP, BLANK, *REST], 2),
    "a label that we do not know": ([*ROWS, ["Whole hospital", 52.375, 2140]], 10),
    "quartile": ([*TOP, ["Q3", 55, 2638.75], *REST], 6),
    "no label, above footnotes": ([*ROWS, ["", "", 17120], BLANK, *NOTES], 10),
}


@pytest.fixture(params=["csv", "xlsx"])
def saved(request, tmp_path):
    def save(rows):
        rows = [["id", "age", "cost"], *rows]
        if request.param == "csv":
            csv.writer(text := io.StringIO()).writerows(rows)
            return text.getvalue()
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([cell if cell != "" else None for cell in row])
        book.save(tmp_path / "site.xlsx")
        return tmp_path / "site.xlsx"

    return save


@pytest.mark.parametrize("name", SUMMARIES)
def test_summary_is_refused_by_its_line(refusal, saved, name):
    rows, line = SUMMARIES[name]
    message = refusal(saved(rows), "age", "cost")
    assert f" {line} looks like a" in message and "--missing" not in message


@pytest.mark.parametrize("word", ["Max", "SD", "N", "total", "average", "Total knee replacement"])
@pytest.mark.parametrize("rows", [[3], [0, 2, 7]])
def test_observation_with_such_a_word_is_kept(read, saved, word, rows):
    table = [[word if n in rows else row[0], *row[1:]] for n, row in enumerate(ROWS)]
    assert read(saved(table), "age", "cost").tolist() == [row[1:] for row in ROWS]


def test_footnotes_are_skipped_with_a_note_but_a_patient_with_no_values_is_not(read, notes, saved):
    content = saved([*ROWS, ["Ann Lee", "", ""], BLANK, *NOTES])
    assert len(read(content)) == 9
    assert " 12 on are skipped" in notes(content, "age")


@pytest.mark.parametrize("place", [45, 100])
def test_total_is_found_in_any_piece_of_a_large_file(refusal, tiny_pieces, place):
    lines = [f"{n},{n % 7}.5\n" for n in range(100)]
    lines.insert(place, "Subtotal,9000\n")
    assert f"line {place + 2} looks like" in refusal("id,x\n" + "".join(lines), "x")


def test_a_total_is_refused_in_a_data_frame_too():
    frame = pd.DataFrame({"age": AGES, "cost": COSTS})
    frame.loc["Total"] = frame.sum()
    with pytest.raises(subpert.SubpertError, match="looks like a"):
        subpert.simulate(lambda s, data: s.run("average", data), [frame, frame[:8], frame[:8]])


def test_small_counts_are_not_taken_for_their_own_totals(read):
    rng = np.random.default_rng(0)
    for _ in range(100):
        values = rng.integers(-2, 4, size=(30, 2))
        assert len(read("a,b\n" + "".join(f"{a},{b}\n" for a, b in values))) == 30
