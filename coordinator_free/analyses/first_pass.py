"""How every regression starts: count, guard, then find each column's centre and size."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from coordinator_free.analyses import guards
from coordinator_free.analyses.design import Design
from coordinator_free.analyses.squares import bounds_on_squares
from coordinator_free.arrays import Matrix, Vector
from coordinator_free.errors import JobError
from coordinator_free.job import Job
from coordinator_free.network import Network


class FirstPass(NamedTuple):
    """Public facts about the pooled rows, and this site's private factor."""

    design: Design
    rows: int
    #: For a binary target, the rows where it is 1.
    positives: int | None
    #: What is taken from each feature and the target: close to its mean, or 0 with no intercept.
    centre: Vector
    #: F with FᵀF = AᵀA, where A is this site's [terms, target] less the centre.
    factor: Matrix
    #: For each column of A, a bound on the pooled sum of squares.
    bounds: Vector

    def uncentred(self, rows: Matrix) -> Matrix:
        """Rows that belong to the centred terms, as they apply to the user's own."""
        if not self.design.intercept:
            return rows
        return np.vstack((rows[0] - self.centre[:-1] @ rows[1:], rows[1:]))

    @property
    def offsets(self) -> Vector:
        """The centre of each column of A."""
        return np.append([0.0] * self.design.intercept, self.centre)


def first_pass(
    network: Network, job: Job, design: Design, tell: Callable[[str], None]
) -> FirstPass:
    if job.method == "summaries":
        guards.require_few_terms(job, len(design.terms) - design.intercept)
    scan = design.scan()
    if scan.left_out:
        tell(
            f"{scan.left_out:,} of this site's {scan.rows + scan.left_out:,} rows have a missing "
            "value in a used column, and are left out."
        )
    indicators, numeric = design.indicators, ~design.indicators
    counted = network.count([scan.rows, *scan.sums[indicators]], "row counts")
    rows = int(counted[0])
    sums = np.zeros(len(indicators))
    sums[indicators] = counted[1:]
    _guard(job, design, rows, sums)

    squares = sums.copy()
    if design.intercept and numeric.any():
        own = scan.sums[numeric]
        sums[numeric] = network.total(own, "column sums", auxiliary=True).value
    centre = sums / rows if design.intercept else np.zeros(len(sums))
    if design.needs_classes:  # so that least squares is the first Newton step
        centre[-1], squares[-1] = 0.5, rows / 4
    factor = scan.centred(centre)
    if numeric.any():
        own = np.square(factor[:, 1:][:, numeric]).sum(axis=0)
        names = guards.chosen([*design.features, design.target], numeric)
        sizes = scan.sizes[numeric]
        squares[numeric] = bounds_on_squares(network, names, own, sizes, centre[numeric])
    bounds = np.append(rows, squares)
    used = slice(0 if design.intercept else 1, None)
    positives = int(counted[-1]) if design.binary else None
    return FirstPass(design, rows, positives, centre, factor[:, used], bounds[used])


def _guard(job: Job, design: Design, rows: int, sums: Vector) -> None:
    terms = len(design.terms)
    if rows == 0:
        raise JobError(
            "no site has a row that is complete in the used columns\n"
            "Leave out the columns that are mostly missing, with --features."
        )
    if not (job.alpha and job.method == "direct"):
        guards.require_rows(job, rows, terms, f"complete rows for {terms:,} terms")
    if not job.alpha and rows < terms:
        raise JobError(
            f"{rows:,} complete rows cannot determine {terms:,} terms\n"
            "Use fewer --features, or lasso."
        )

    counts = {name: rows - sums[others].sum() for name, others in design.baselines.items()}
    counts |= {design.features[at]: sums[at] for at in np.flatnonzero(design.indicators[:-1])}
    guards.require_level_counts(job, list(counts), np.array(list(counts.values())))
    if not job.alpha and (empty := [name for name, count in counts.items() if not count]):
        raise JobError(
            f"no complete row at any site has {guards.listed(empty)}\nTake it out of --levels."
        )
    if design.binary:
        classes = np.array([rows - sums[-1], sums[-1]])
        if not classes.all():
            raise JobError(
                f"the target {design.target!r} counts as {int(classes[1] > 0)} in every complete "
                "row\nCheck --positive or --threshold."
            )
        names = [f"{design.target} counted as {outcome}" for outcome in (0, 1)]
        guards.require_level_counts(job, names, classes)
