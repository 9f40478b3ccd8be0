"""How a regression's columns become its terms."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from coordinator_free.analyses.blocks import blocks, typical_values
from coordinator_free.arrays import Matrix, Vector
from coordinator_free.errors import InputError, JobError
from coordinator_free.job import Job
from coordinator_free.optimization.least_squares import triangular_factor
from coordinator_free.rows import Rows, name_key

INTERCEPT = "intercept"
#: Enough to find a value near each column's middle.
_SAMPLED_ROWS = 100


class Scan(NamedTuple):
    """All that one pass keeps of a site's complete rows. It is private."""

    rows: int
    left_out: int
    #: F with FᵀF = AᵀA, where A = [1, features − shift, target − shift].
    factor: Matrix
    shift: Vector
    #: The sum of each feature and of the target, and the sum of their absolute values.
    sums: Vector
    sizes: Vector

    def centred(self, centre: Vector) -> Matrix:
        """The factor of [1, features − centre, target − centre]."""
        moved: Matrix = self.factor + np.outer(self.factor[:, 0], [0.0, *(self.shift - centre)])
        return moved


class Design:
    """Features are the numeric columns, and an indicator for each level but the baseline."""

    def __init__(self, job: Job, data: Rows, *, needs_classes: bool = False) -> None:
        *columns, target = data.columns
        self._data = data
        self._threshold = job.threshold
        self.needs_classes = needs_classes
        self.intercept = not job.no_intercept
        self.target = target.name
        self.binary = needs_classes or job.threshold is not None or job.positive is not None
        self.features: list[str] = []
        #: For each categorical column: its baseline's name, and the places of its other levels.
        self.baselines: dict[str, slice] = {}
        sources: list[int] = []
        levels: list[int] = []
        # Without an intercept to stand for it, the first baseline needs a term of its own.
        first = int(self.intercept)
        for place, column in enumerate(columns):
            if column.levels is None:
                self.features.append(column.name)
                levels.append(-1)
            else:
                start = len(self.features)
                self.features += [f"{column.name}={level}" for level in column.levels[first:]]
                levels += range(first, len(column.levels))
                if first:
                    name = f"{column.name}={column.levels[0]}"
                    self.baselines[name] = slice(start, len(self.features))
                first = 1
            sources += [place] * (len(levels) - len(sources))
        self.terms = [INTERCEPT] * self.intercept + self.features
        self._sources = [*sources, len(columns)]
        self._levels = np.array([*levels, -1])
        #: Which of the features and the target are 0 or 1 by definition.
        self.indicators = np.append(self._levels[:-1] >= 0, self.binary)
        self._check_terms()

    def _check_terms(self) -> None:
        if not self.features:
            raise JobError(
                f"there is no column to predict {self.target!r} from\nName some with --features."
            )
        seen = set()
        for term in [INTERCEPT, *self.features]:
            key = term if "=" in term else name_key(term)  # levels may differ by case alone
            if key in seen and (self.intercept or key != INTERCEPT):
                raise JobError(
                    f"the column {term!r} has the name of another term of the model\n"
                    "Rename it at every site, or leave it out with --features."
                )
            seen.add(key)

    def blocks(self) -> Iterator[tuple[Matrix, int]]:
        """Complete rows as [features, target], and how many rows each block left out."""
        categorical = self._levels >= 0
        for block in blocks(self._data, len(self._sources)):
            gaps = np.isnan(block)
            complete = block[~gaps.any(axis=1)] if gaps.any() else block
            values = complete[:, self._sources]
            values[:, categorical] = values[:, categorical] == self._levels[categorical]
            if self._threshold is not None:
                values[:, -1] = values[:, -1] > self._threshold
            elif self.needs_classes and ((values[:, -1] != 0) & (values[:, -1] != 1)).any():
                raise InputError(
                    f"the target {self.target!r} has values other than 0 and 1\n"
                    "Say which count as 1, with --threshold NUMBER or --positive LEVEL."
                )
            yield values, len(block) - len(values)

    def scan(self) -> Scan:
        width = len(self._sources)
        rows = left_out = 0
        shift, sums, sizes = np.zeros((3, width))
        pending = [np.zeros((0, width + 1))]
        for values, dropped in self.blocks():
            if len(values) and not rows:
                shift = typical_values(values[:: 1 + len(values) // _SAMPLED_ROWS])
            rows += len(values)
            left_out += dropped
            sums += values.sum(axis=0)
            sizes += np.abs(values).sum(axis=0)
            pending.append(np.column_stack((np.ones(len(values)), values - shift)))
            if sum(map(len, pending)) > 3 * width:
                pending = [triangular_factor(np.vstack(pending))]
        return Scan(rows, left_out, np.vstack(pending), shift, sums, sizes)
