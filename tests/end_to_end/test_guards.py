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
