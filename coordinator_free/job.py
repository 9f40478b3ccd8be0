"""What the sites have agreed to compute."""

import csv
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

from coordinator_free.errors import InputError
from coordinator_free.rows import LARGEST_VALUE, Column, name_key
from coordinator_free.settings import (
    SETTING_NAMES,
    Settings,
    flag,
    require_choice,
    require_number,
    require_switch,
)

TASKS = ("average", "describe", "lstsq", "lasso", "logistic")
METHODS = ("summaries", "direct")
REGRESSIONS = ("lstsq", "lasso", "logistic")

#: Options that only some tasks take.
_TASKS_TAKING = {
    "target": REGRESSIONS,
    "no_intercept": REGRESSIONS,
    "alpha": ("lasso",),
    "method": ("lstsq", "lasso"),
    "levels": ("describe", *REGRESSIONS),
    "positive": REGRESSIONS,
    "threshold": REGRESSIONS,
}


@dataclass(frozen=True, kw_only=True)
class Job:
    """Each field is the job option of the same name."""

    task: str
    target: str | None = None
    features: tuple[str, ...] = ()
    no_intercept: bool = False
    alpha: float | None = None
    method: str = "summaries"
    #: Each categorical column's levels. A regression takes the first as its baseline.
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    #: The target counts as 1 where it is this level, or else where it is above `threshold`.
    positive: str | None = None
    threshold: float | None = None
    min_rows_per_term: float = 2.0
    min_level_count: int = 3
    settings: Settings = field(default_factory=Settings)

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self:
        """From one flat mapping, as flags, job files and keyword arguments give it."""
        if unknown := sorted(set(options) - set(OPTION_NAMES)):
            raise InputError(
                f"there is no job option {unknown[0]!r}\nThe options are {', '.join(OPTION_NAMES)}."
            )
        given = {name: value for name, value in options.items() if value is not None}
        settings = Settings(**{name: given.pop(name) for name in SETTING_NAMES if name in given})
        given["features"] = text_list("features", given.get("features", ()))
        levels = given.get("levels", {})
        if not isinstance(levels, Mapping):
            raise InputError('levels must map columns to lists\nWrite levels = {sex = ["f", "m"]}.')
        given["levels"] = {name: text_list("levels", listed) for name, listed in levels.items()}
        for name in ("target", "positive"):
            if name in given:
                if not isinstance(given[name], str | int | float):
                    raise InputError(f"{flag(name)} cannot be {given[name]!r}\nGive one name.")
                given[name] = text_list(name, [given[name]])[0]
        return cls(task=given.pop("task", ""), settings=settings, **given)

    def options(self) -> dict[str, Any]:
        """The options that differ from their defaults, in the form that `from_options` takes."""
        flat = {name: getattr(self, name) for name in _JOB_NAMES}
        flat |= {name: getattr(self.settings, name) for name in SETTING_NAMES}
        return {name: value for name, value in flat.items() if value != _DEFAULTS[name]}

    def __post_init__(self) -> None:
        if self.task not in TASKS:
            raise InputError(f"there is no task {self.task!r}\nUse one of: {', '.join(TASKS)}.")
        require_choice("method", self.method, METHODS)
        require_switch("no_intercept", self.no_intercept)
        require_number("alpha", self.alpha, 0, 1e300)
        require_number("threshold", self.threshold, -LARGEST_VALUE, LARGEST_VALUE)
        require_number("min_rows_per_term", self.min_rows_per_term, 0, 1e9)
        require_number("min_level_count", self.min_level_count, 0, 1e9, whole=True)
        for name in self.options():
            if self.task not in _TASKS_TAKING.get(name, TASKS):
                raise InputError(
                    f"{flag(name)} has no meaning for {self.task}\n"
                    f"Leave it out. It is for {', '.join(_TASKS_TAKING[name])}."
                )
        if self.method == "direct" and self.settings.optimizer == "tree":
            raise InputError(
                "--optimizer tree can only add numbers up, and --method direct needs an optimizer\n"
                "Use --method summaries, or another optimizer."
            )
        if self.task == "lasso" and not self.alpha:
            raise InputError("lasso needs an --alpha above 0\nFor no penalty at all, use lstsq.")
        if self.task in REGRESSIONS and self.target is None:
            raise InputError(f"{self.task} needs a column to predict\nName it with --target.")
        if self.positive is not None and self.threshold is not None:
            raise InputError("--positive and --threshold both define the target\nGive only one.")
        self._check_names()

    def _check_names(self) -> None:
        used = [*self.features, *([self.target] if self.target else [])]
        _refuse_repeats(used, "among --features and --target")
        _refuse_repeats(list(self.levels), "in --levels")
        for column, levels in self.levels.items():
            _refuse_repeats(levels, f"among the levels of {column!r}")
            if len(levels) < 2:
                raise InputError(f"{column!r} needs at least 2 levels\nList all that any site has.")
            if self.features and name_key(column) not in map(name_key, used):
                raise InputError(
                    f"--levels names {column!r}, which the job does not use\n"
                    "Add it to --features, or leave out its levels."
                )
        outcomes = self._levels_of(self.target or "")
        if outcomes and name_key(self.positive or "") not in map(name_key, outcomes):
            raise InputError(
                f"the target {self.target!r} is categorical, so one level must count as 1\n"
                f"Give --positive with one of: {', '.join(outcomes)}."
            )

    def _levels_of(self, name: str) -> tuple[str, ...] | None:
        by_key = {name_key(column): levels for column, levels in self.levels.items()}
        return by_key.get(name_key(name))

    def column_names(self, names: Sequence[str], text: Collection[str]) -> list[str]:
        """The columns to use from a table with these names, with the target last."""
        features = list(self.features)
        if not features:
            known = set(map(name_key, names))
            features = [name for name in names if name not in text or self._levels_of(name)]
            features += [name for name in self.levels if name_key(name) not in known]
        if self.target is None:
            return features
        target = name_key(self.target)
        return [*(name for name in features if name_key(name) != target), self.target]

    def column(self, name: str) -> Column:
        if self.target is not None and name_key(name) == name_key(self.target):
            return Column(name, self._levels_of(name), self.positive)
        return Column(name, self._levels_of(name))

    def terms(self) -> dict[str, Any]:
        """What peers compare, beside their settings and columns, free of spelling and order."""
        terms = {flag(name): getattr(self, name) for name in _JOB_NAMES if name != "features"}
        for name in ("--target", "--positive"):
            terms[name] = terms[name] and name_key(terms[name])
        terms["--levels"] = {
            name_key(column): list(map(name_key, levels)) for column, levels in self.levels.items()
        }
        return {"task": terms.pop("--task")} | terms


_JOB_NAMES = tuple(item.name for item in fields(Job) if item.name != "settings")
OPTION_NAMES = _JOB_NAMES + SETTING_NAMES
_DEFAULTS: dict[str, Any] = {
    **{item.name: item.default for item in (*fields(Job), *fields(Settings))},
    "levels": {},
}


def text_list(option: str, value: object) -> tuple[str, ...]:
    """Names from a list, or from one line of CSV. Numbers count as their text."""
    items = value
    if isinstance(value, str):
        items = next(csv.reader([" ".join(value.splitlines())], skipinitialspace=True)) or [""]
    if isinstance(items, Collection) and not isinstance(items, Mapping):
        texts = tuple(str(item).strip() for item in items if isinstance(item, str | int | float))
        if all(texts) and len(texts) == len(items):
            return texts
    raise InputError(f"{flag(option)} cannot be {value!r}\nGive names that are not empty.")


def _refuse_repeats(names: Sequence[str], where: str) -> None:
    seen = set()
    for name in names:
        if name_key(name) in seen:
            raise InputError(f"{name!r} appears twice {where}\nName it once.")
        seen.add(name_key(name))
