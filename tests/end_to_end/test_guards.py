"""What the guards and the closing lines tell the user of the command."""

import json
from pathlib import Path

from tests.support.commands import run

TABLES = sorted((Path(__file__).parents[2] / "examples").glob("*.csv"))
JOB = ["launch", "average", *TABLES, "--features", "age", "--topology", "complete"]


def test_a_lowered_guard_is_said_aloud_and_in_the_json():
    done = run(*JOB, "--min-level-count", 1, "--json")
    (warning,) = json.loads(done.stdout)["warnings"]
    assert "lowers a guard: --min-level-count is 1, not 3" in warning
    assert done.stderr.count(warning) == 1


def test_the_closing_lines_say_what_became_public_and_to_whom():
    usual, closed = run(*JOB).stdout, run(*JOB, "--scale", 200, "--encrypt-all").stdout
    assert "each column's count and sum" in usual and "each column's count and sum" in closed
    for words in ("anyone who listens", "the size of the largest site's share"):
        assert words in usual and words not in closed


def test_the_closing_lines_do_not_call_weak_noise_or_two_sites_private():
    done = run("launch", "average", *TABLES[:2], "--features", "cost", "--noise-variance", 1)
    assert "noise hid" not in done.stdout and "on 1 link hold" in done.stdout
    assert "too weak to hide" in done.stdout and "each can work out the other's" in done.stdout


def test_the_record_of_a_strict_refusal_is_kept_and_holds_only_counts(tmp_path):
    rows = "".join(f"{20 + row},{int(row == 7)}\n" for row in range(30))
    (table := tmp_path / "visits.csv").write_text(f"age,rare\n{rows}")
    options = ["--peers", 3, "--strict", "--tap", "all", "--out", tmp_path / "run"]
    assert run("launch", "describe", table, *options).returncode == 2
    opened = json.loads(run("audit", tmp_path / "run", "--json").stdout)["opened"]
    assert {each["purpose"] for each in opened} == {"count", "guard", "common-value", "exceptions"}
