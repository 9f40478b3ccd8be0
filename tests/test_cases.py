"""Each case in ../shared/cases gives its right value, or a refusal whose advice leads to it."""

import contextlib
import io
import re
import runpy
import shlex
from pathlib import Path

import pytest

import subpert
from deploy.launcher.command import launch
from deploy.main import subpert as command_line
from peer.commands.options import gather_options

CASES = Path(__file__).parents[2] / "shared" / "cases"
pytestmark = pytest.mark.skipif(not CASES.is_dir(), reason="the cases are not beside the checkout")

#: What a refusal must say, by case and command. Every other command must give the right value.
REFUSALS = {
    ("const-f32-vs-csv", 0): "'k' is the same in every complete row",
    ("dash-outcome-counts-as-no", 0): "would count as a negative",
    ("date-feature", 0): "is a date",
    ("decimal-point-flipped-by-unused-column", 0): "is ambiguous",
    ("int-category", 0): "stored as categories",
    ("level-NA", 1): "could be the level 'na'",
    ("mean-sd-min-max-block", 0): "line 11 looks like a summary",
    ("positive-12-vs-01", 0): "other than 0 and 1",
    ("positive-unknown", 0): "would count as a negative",
    ("second-header-row", 0): "--label-rows 1",
    ("thousands-comma-flipped-by-unused-cell", 0): "is ambiguous",
    ("total-above-footnotes-csv", 0): "line 10 looks like a summary",
    ("total-advice", 0): "line 10 looks like a summary, such as a row of totals",
}
#: Where advice offers two flags, the one that is true of the file.
KNOWN_TO_THE_SITE = {
    "decimal-point-flipped-by-unused-column": "--decimal",
    "thousands-comma-flipped-by-unused-cell": "--thousands",
}
#: These ask for something else than the case's value. The site must be told what that did.
NOTES = {
    ("level-NA", 2): "left out",
    ("missing-code-all-columns", 0): "'weight_change'",
}
WARNED = {"unit-mismatch": "'glucose'", "positive-12-vs-01": "'ill'"}
PLAIN_TABLE = {"age": 52.375, "cost": 2140.0}


def commands():
    for path in sorted(CASES.glob("*/cmd")):
        for number, line in enumerate(path.read_text().splitlines()):
            yield pytest.param(path.parent.name, number, line, id=f"{path.parent.name}-{number}")


def run(words):
    """What `subpert launch` would give at each site, but in the simulator."""
    # click keeps the help flags of a command's first context, so that must be the usual one.
    parent = command_line.make_context("subpert", ["launch"])
    flags = launch.make_context("launch", list(words), parent).params
    task, files = flags["task"], {path.name[0]: path for path in flags["files"]}
    others = ("task", "files", "peers", "topology", "edges", "seed", "tap", "corrupt", "out")
    given = {k: v for k, v in flags.items() if k not in (*others, "wants_json", "timeout")}
    options = gather_options(task, given).flags
    settings = {"optimizer": options.pop("optimizer")} if "optimizer" in options else {}
    del options["task"]
    return simulated(task, files, settings, **options)


def simulated(task, sites, settings=None, topology=None, **options):
    def program(session, data):
        return session.run(task, data, **options)

    return subpert.simulate(program, sites, topology="complete", seed=1, **settings or {})


def follow_advice(case, words, message, folder):
    """The command, and the files, after doing what the message says."""
    if "Delete every summary row" in message:
        name, line = re.search(r"(\S+), line (\d+)", message).groups()
        lines = Path(name).read_text().splitlines(keepends=True)
        del lines[int(line) - 1]
        (folder / Path(name).name).write_text("".join(lines))
        return [str(folder / Path(name).name) if word == name else word for word in words]
    offers = dict(
        re.findall(r"(--missing|--decimal|--thousands|--label-rows) ('[^']*'|\d)", message)
    )
    flag = KNOWN_TO_THE_SITE.get(case) or next(iter(offers), None)
    return flag and [*words, flag, offers[flag].strip("'")]


def assert_right(case, result):
    text = (CASES / case / "expected").read_text()
    if terms := re.findall(r"; ([^;]+?) (-?\d[\d.]*) \(se", text.partition(" | ")[0]):
        if result.task != "describe":
            values = sorted(float(value) for _, value in terms)
            assert sorted(result.result.values()) == pytest.approx(values, rel=1e-6)
        assert result.rows == int(re.search(r"rows (\d+)", text)[1])
        return
    pairs = re.findall(r"'?([a-z_]+)'?:? (-?\d+\.\d+)", text.partition("count {")[0])
    expected = {name: float(value) for name, value in pairs} or PLAIN_TABLE
    assert {name: result.result[name] for name in expected} == pytest.approx(expected, rel=1e-5)
    assert result.rows == 24 or "24 rows" not in text


@pytest.mark.parametrize(("case", "number", "line"), list(commands()))
def test_case(case, number, line, monkeypatch, tmp_path):
    monkeypatch.chdir(CASES / case)
    words, refusal = shlex.split(line, comments=True)[2:], REFUSALS.get((case, number))
    if line == "python run.py":
        outcomes = []
        monkeypatch.setattr(
            subpert,
            "launch",
            lambda *a, **k: outcomes.append((a, k)) or subpert.Result(task="lstsq", result={}),
        )
        with contextlib.redirect_stdout(io.StringIO()):
            runpy.run_path("run.py", run_name="__main__")
        if refusal:
            arguments, options = outcomes.pop(0)
            with pytest.raises(subpert.SubpertError, match=refusal):
                simulated(*arguments, **options)
        ((arguments, options),) = outcomes
        return assert_right(case, simulated(*arguments, **options)["a"])

    for _ in range(6):
        try:
            results = run(words)
            break
        except subpert.SubpertError as error:
            assert (case, number) in REFUSALS and (refusal or "") in str(error)
            words, refusal = follow_advice(case, words, str(error), tmp_path), None
            if words is None:
                return None
    assert refusal is None
    if note := NOTES.get((case, number)):
        assert note in " ".join(results["a"].notes)
    elif case in WARNED:
        told = [
            n
            for result in results.values()
            for n in result.notes
            if "stands far out" in n or "against the pool" in n
        ]
        assert any(WARNED[case] in note for note in told)
    else:
        assert_right(case, results["a"])
    return None
