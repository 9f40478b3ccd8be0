"""The flags that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from coordinator_free.errors import InputError
from coordinator_free.graphs.topologies import TOPOLOGIES
from coordinator_free.job import METHODS, TASKS, text_list
from coordinator_free.settings import OPTIMIZERS, SCHEDULES
from peer.job_file import Options

Command = TypeVar("Command", bound=Callable[..., Any])
_Split = Callable[[str, str], tuple[str, str, str]]


def _path(text: str) -> Path:
    if not text:  # such as an unset shell variable, which would mean this folder
        raise ValueError("the path is empty")
    return Path(text)


# The readers check the rest themselves, and say more than click would.
PATH = click.types.FuncParamType(_path)

task_argument = click.argument("task", type=click.Choice(TASKS), metavar="TASK")
json_option = click.option("--json", "wants_json", is_flag=True, help="Print one JSON object.")
listen_option = click.option(
    "--listen", metavar="HOST:PORT", help="Bind here. [default: the card's port, all interfaces]"
)


def _together(*options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _option(name: str, metavar: str, text: str, **more: Any) -> Callable[[Any], Any]:
    return click.option(name, metavar=metavar, help=text, **more)


def _choice(name: str, choices: tuple[str, ...], text: str) -> Callable[[Any], Any]:
    return click.option(name, type=click.Choice(choices), help=text)


def _switch(name: str, text: str) -> Callable[[Any], Any]:
    return click.option(name, is_flag=True, default=None, help=text)


graph_options = _together(
    _choice("--topology", TOPOLOGIES, "The kind of graph."),
    _option("--edges", "FILE", "Your own graph instead: two names a line.", type=PATH),
    _option("--seed", "S", "Fixes what is drawn, but never the noise.", type=click.IntRange(0)),
)

#: A command takes these as **flags, and hands them to `gather_options`.
job_options = _together(
    _option("--job", "FILE", "Options from a shared TOML file. Flags override it.", type=PATH),
    _option("--target", "COLUMN", "The column to predict.", multiple=True),
    _option("--features", "A,B", "The columns to use. [default: all numeric ones]", multiple=True),
    _switch("--no-intercept", "Fit without an intercept."),
    _option("--alpha", "A", "LASSO's penalty, scaled as in scikit-learn.", type=float),
    _choice("--method", METHODS, "direct is the paper's form, and leaks. [default: summaries]"),
    _option("--levels", "COLUMN=A,B", "A categorical column, baseline first.", multiple=True),
    _option("--positive", "LEVEL", "The target counts as 1 where it is this level.", multiple=True),
    _option("--threshold", "T", "The target counts as 1 where it is above T.", type=float),
    _option("--min-rows-per-term", "R", "Refuse fewer pooled rows. [default: 2]", type=float),
    _option("--min-level-count", "K", "Refuse a rarer level. [default: 3]", type=int),
    _choice("--optimizer", OPTIMIZERS, "tree is fastest, for sums only. [default: pdmm]"),
    _choice("--schedule", SCHEDULES, "async is the paper's Algorithm 1. [default: sync]"),
    _option("--leak-bits", "B", "The privacy level. [default: 1e-6]", type=float),
    _option("--noise-variance", "V", "Absolute noise instead. 0 is not private.", type=float),
    _option("--penalty", "C", "The penalty, or dual ascent's step. [default: auto]", type=float),
    _option("--theta", "T", "PDMM's averaging weight. [default: auto]", type=float),
    _option("--tolerance", "T", "Relative to the data's size. [default: 1e-12]", type=float),
    _option("--max-rounds", "K", "The limit for each solve. [default: auto]", type=int),
    _switch("--encrypt-all", "Seal the x frames too, which hides the result."),
    _option("--names", "A,B", "Column names, for a file with no header."),
    _option("--missing", "MARK", "Another mark for a missing cell. Repeatable.", multiple=True),
    _option("--delimiter", "C", "A character, tab or space. [default: detected]"),
    _option("--decimal", "C", "The decimal mark. [default: detected]"),
    _option("--thousands", "C", "The thousands separator. [default: detected]"),
    _option("--encoding", "NAME", "Such as cp1252. [default: detected]"),
    _option("--header-line", "N", "The header's line. [default: detected]", type=int),
    _option("--sheet", "NAME", "The sheet of a workbook."),
)


def gather_options(task: str, flags: dict[str, Any]) -> Options:
    levels = {
        column: text_list("levels", listed)
        for column, listed in split_pairs("--levels", "COLUMN=A,B", flags["levels"]).items()
    }
    given = flags | {"levels": levels or None, "missing": flags["missing"] or None}
    given["features"] = ",".join(flags["features"]) if flags["features"] else None
    for name in ("target", "positive"):  # keeping the last would quietly fit another model
        if len(flags[name]) > 1:
            raise InputError(f"--{name} is given {len(flags[name])} times\nGive it once.")
        given[name] = next(iter(flags[name]), None)
    return Options.gather(task, flags["job"], given | {"job": None})


def split_pairs(
    option: str, form: str, texts: tuple[str, ...], split: _Split = str.partition
) -> dict[str, str]:
    pairs = {}
    for text in texts:
        name, equals, value = (part.strip() for part in split(text, "="))
        if not (name and equals) or name in pairs:
            raise InputError(f"{option} cannot be {text!r}\nWrite {form}, once for each name.")
        pairs[name] = value
    return pairs
