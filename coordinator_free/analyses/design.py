"""How a regression's columns become its terms."""

from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coordinator_free.analyses.blocks import blocks, typical_values
from coordinator_free.analyses.guards import MOST_TERMS
from coordinator_free.analyses.single_rows import Exceptions
from coordinator_free.arrays import Matrix, Vector
from coordinator_free.errors import InputError, JobError
from coordinator_free.job import Job
from coordinator_free.optimization.least_squares import triangular_factor
from coordinator_free.rows import Rows, name_key

INTERCEPT = "intercept"
#: Enough to find a value near each column's middle.
_SAMPLED_ROWS = 100
_REMEDY = "Correct it, mark it with --missing COLUMN=MARK, or leave the row out with --where."
_NOT_WHOLE = (
    "is not a whole number\nFor a rate, give the count and its --exposure. For other amounts, "
    "give --robust, which does not assume counts."
)


class Outcome(Enum):
    """What a model's last column holds."""

    NUMBERS = auto()
    CLASSES = auto()
    COUNTS = auto()
    #: 1 where the time before it ended in the event. Such a model is stratified by site.
    EVENTS = auto()


class Block(NamedTuple):
    #: Complete rows as [features, target].
    values: Matrix
    #: Their "weights", "exposure" and "time", as far as the job has those.
    roles: dict[str, Vector]
    left_out: int


class Scan(NamedTuple):
    """All that one pass keeps of a site's complete rows. It is private."""

    rows: int
    left_out: int
    #: F with FᵀF = AᵀA, where A = [1, features − shift, target − shift], times √weights.
    factor: Matrix
    shift: Vector
    #: The sum of each feature and of the target, and the sum of their absolute values.
    sums: Vector
    sizes: Vector
    #: The sums of the weights and their squares, and the weighted sums of target and exposure.
    weight: float
    weight_squares: float
    outcome: float
    exposure: float
    #: False if the site has an intercept of its own and one outcome only, which that fits exactly.
    informative: bool
    exceptions: Exceptions

    @property
    def means(self) -> Vector:
        """Weighted. A constant column's is exact."""
        return self.shift + self.factor[:, 0] @ self.factor[:, 1:] / (self.weight or 1.0)

    def within(self) -> Matrix:
        """The factor of [1, features, target] about this site's own means."""
        ones = self.factor[:, 0]
        moves = np.append(0.0, ones @ self.factor[:, 1:] / (self.weight or 1.0))
        return np.asarray(self.factor - np.outer(ones, moves))

    def centred(self, centre: Vector) -> Matrix:
        """The factor of [1, features − centre, target − centre]."""
        moved: Matrix = self.factor + np.outer(self.factor[:, 0], [0.0, *(self.shift - centre)])
        return moved


class Design:
    """Features are the numeric columns, and an indicator for each level but the baseline."""

    def __init__(self, job: Job, data: Rows, outcome: Outcome = Outcome.NUMBERS) -> None:
        roles = [role for role in ("weights", "exposure", "time") if getattr(job, role)]
        columns = data.columns[: -1 - len(roles)]
        self._roles = {role: place for place, role in enumerate(roles, len(columns))}
        self._data = data
        self._threshold = job.threshold
        self._min_level_count = job.min_level_count
        self._whole = outcome is Outcome.COUNTS and not job.robust
        self.outcome = outcome
        self.weighted = job.weights is not None
        #: Whether rows are compared only within their site, in place of a common intercept.
        self.by_site = job.site_effects or outcome is Outcome.EVENTS
        self.intercept = not (job.no_intercept or self.by_site)
        self.target = data.columns[-1].name
        self._needs_classes = outcome in (Outcome.CLASSES, Outcome.EVENTS)
        self.binary = self._needs_classes or job.threshold is not None or job.positive is not None
        self.features: list[str] = []
        #: For each categorical column: its baseline's name, and the places of its other levels.
        self.baselines: dict[str, slice] = {}
        sources: list[int] = []
        levels: list[int] = []
        # Without an intercept to stand for it, the first baseline needs a term of its own.
        first = int(not job.no_intercept)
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
        self._sources = [*sources, len(data.columns) - 1]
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

    def blocks(self) -> Iterator[Block]:
        categorical, start = self._levels >= 0, 0
        for block in blocks(self._data, len(self._sources)):
            gaps = np.isnan(block)
            used = ~gaps.any(axis=1) if gaps.any() else np.ones(len(block), dtype=bool)
            if self.weighted:  # so that the guards count only rows that matter
                used &= block[:, self._roles["weights"]] != 0
            complete = block if used.all() else block[used]
            values = complete[:, self._sources]
            values[:, categorical] = values[:, categorical] == self._levels[categorical]
            if self._threshold is not None:
                values[:, -1] = values[:, -1] > self._threshold
            roles = {role: complete[:, place] for role, place in self._roles.items()}
            for place, wrong, fault in self._faults(values[:, -1], roles):
                if wrong.any():
                    row = int(np.flatnonzero(used)[np.argmax(wrong)])
                    raise InputError(
                        f"{self._data.place(start + row)}, column "
                        f"{self._data.columns[place].name!r}: {block[row, place]:g} {fault}"
                    )
            start += len(block)
            yield Block(values, roles, len(block) - len(values))

    def _faults(
        self, target: Vector, roles: dict[str, Vector]
    ) -> Iterator[tuple[int, NDArray[np.bool_], str]]:
        """For each rule: a column's place, the rows that break it, and the cause and remedy."""
        if self._needs_classes and ((target != 0) & (target != 1)).any():
            raise InputError(
                f"the target {self.target!r} has values other than 0 and 1\n"
                "Say which count as 1, with --threshold NUMBER or --positive LEVEL."
            )
        if self.outcome is Outcome.COUNTS:
            yield -1, target < 0, f"is negative, which no count is\n{_REMEDY}"
        if self._whole:
            yield -1, target != np.rint(target), _NOT_WHOLE
        for role, place in self._roles.items():
            if role == "exposure":
                yield place, roles[role] <= 0, f"is not above 0, as an exposure must be\n{_REMEDY}"
            else:
                yield place, roles[role] < 0, f"is negative\n{_REMEDY}"

    def scan(self) -> Scan:
        width = len(self._sources)
        rows = left_out = 0
        shift, sums, sizes = np.zeros((3, width))
        pending = [np.zeros((0, width + 1))]
        totals, exceptions = np.zeros(4), self._no_exceptions()
        for values, roles, dropped in self.blocks():
            if len(values) and not rows:
                shift = typical_values(values[:: 1 + len(values) // _SAMPLED_ROWS])
            rows += len(values)
            left_out += dropped
            exceptions.add(values[:, : exceptions.width])
            sums += values.sum(axis=0)
            sizes += np.abs(values).sum(axis=0)
            weights = roles.get("weights", np.ones(len(values)))
            exposure = (weights * roles.get("exposure", 1.0)).sum()
            totals += weights.sum(), weights @ weights, weights @ values[:, -1], exposure
            shifted = np.column_stack((np.ones(len(values)), values - shift))
            pending.append(shifted * np.sqrt(weights)[:, None] if self.weighted else shifted)
            if sum(map(len, pending)) > 3 * width:
                pending = [triangular_factor(np.vstack(pending))]
        informative = rows > 0
        if self.by_site and self.outcome is not Outcome.NUMBERS:
            informative = sums[-1] > 0 and (self.outcome is not Outcome.CLASSES or sums[-1] < rows)
        weight, squares, outcome, exposure = totals.tolist()
        return Scan(
            rows,
            left_out,
            np.vstack(pending),
            shift,
            sums,
            sizes,
            weight,
            squares,
            outcome,
            exposure,
            bool(informative),
            exceptions if informative else self._no_exceptions(),  # such rows are in no sum
        )

    def _no_exceptions(self) -> Exceptions:
        """No product with an event's column is ever summed."""
        width = len(self._sources) - (self.outcome is Outcome.EVENTS)
        return Exceptions(width, self._min_level_count, pairs=width <= MOST_TERMS + 1)
