"""How every regression starts: count, guard, then find each column's centre and size."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from coordinator_free.analyses import guards
from coordinator_free.analyses.design import Design, Outcome, Scan
from coordinator_free.analyses.single_rows import guard_single_rows
from coordinator_free.analyses.squares import bound_above, pooled_squares
from coordinator_free.analyses.standing_out import (
    Summary,
    compare_columns,
    compare_direction,
    compare_spreads,
)
from coordinator_free.arrays import Matrix, Vector
from coordinator_free.errors import JobError
from coordinator_free.job import Job
from coordinator_free.network import Network


class ModelRows(NamedTuple):
    """A block of one site's rows, with the terms centred."""

    terms: Matrix
    target: Vector
    #: Their pooled mean is 1.
    weights: Vector | float
    #: The log of the exposure.
    offset: Vector | float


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
    #: Private, as is `own_centre`: the centre, or this site's means if rows are compared by site.
    scan: Scan
    own_centre: Vector
    #: The weights have been divided by this.
    mean_weight: float
    #: If rows are compared by site, how many sites have any.
    sites: int | None

    @property
    def parameters(self) -> int:
        return len(self.design.terms) + (self.sites or 0)

    def model_rows(self) -> Iterator[ModelRows]:
        for values, roles, _ in self.design.blocks():
            terms = values[:, :-1] - self.own_centre[:-1]
            if self.design.intercept:
                terms = np.column_stack((np.ones(len(terms)), terms))
            weights = roles.get("weights", 1.0) / self.mean_weight
            offset = np.log(roles["exposure"]) if "exposure" in roles else 0.0
            yield ModelRows(terms, values[:, -1], weights, offset)

    def uncentred(self, rows: Matrix) -> Matrix:
        """Rows that belong to the centred terms, as they apply to the user's own."""
        if not self.design.intercept:
            return rows
        return np.vstack((rows[0] - self.centre[:-1] @ rows[1:], rows[1:]))

    def check_direction(self, coefficients: Vector, tell: Callable[[str], None]) -> None:
        slopes, within = coefficients[int(self.design.intercept) :], self.scan.within()[:, 1:]
        compare_direction(self.design.target, self.scan.rows, within, slopes, tell)

    @property
    def layout(self) -> dict[str, Any]:
        """How to read the cross products. It is public already, and the audit needs it."""
        centre, intercept = self.centre.tolist(), self.design.intercept
        return {"rows": self.rows, "centre": centre, "intercept": intercept}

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
            f"value in a used column{' or no weight' * design.weighted}, and are left out."
        )
    indicators = design.indicators
    counted = network.count([scan.rows, *scan.sums[indicators]], "row counts")
    rows = int(counted[0])
    sums = np.zeros(len(indicators))
    sums[indicators] = counted[1:]
    _guard(job, design, rows, sums)
    names = [*design.features, design.target]
    guard_single_rows(network, job, names, scan.exceptions, by_site=design.by_site)
    sites = _guard_sites(network, job, design, scan) if design.by_site else None
    mean_weight = _mean_weight(network, job, design, scan, rows) if design.weighted else 1.0

    # An indicator's count is its sum, and bounds its squares, unless its rows are weighted.
    summed = ~indicators | design.weighted
    squares, centre = sums.copy(), np.zeros(len(sums))
    if design.intercept:
        own = scan.means * scan.weight / mean_weight if design.weighted else scan.sums
        if summed.any():
            sums[summed] = network.total(own[summed], "column sums", auxiliary=True).value
        centre = sums / rows
    factor = (scan.within() if design.by_site else scan.centred(centre)) / np.sqrt(mean_weight)
    if design.by_site:
        factor, summed[:] = factor * scan.informative, True
        # The likelihood needs no squares of its outcome, and those would tell of the sites' means.
        summed[-1] = design.outcome is Outcome.NUMBERS
    variation = sums * (1 - sums / rows)  # of an indicator
    if summed.any():
        own = np.square(factor[:, 1:][:, summed]).sum(axis=0)
        measured, sizes = guards.chosen(names, summed), scan.sizes[summed]
        variation[summed] = pooled_squares(network, measured, own, sizes, centre[summed])
        squares[summed] = bound_above(variation[summed])
    within = np.square(scan.within()[:, 1:]).sum(axis=0) / mean_weight
    here = Summary(scan.weight / mean_weight, scan.means, within)
    if design.intercept:
        compare_columns(names, here, Summary(rows, centre, variation), tell)
    elif design.by_site and scan.informative:
        compare_spreads(names, here, Summary(rows, centre, variation * summed * ~indicators), tell)
    used = slice(0 if design.intercept else 1, None)
    return FirstPass(
        design=design,
        rows=rows,
        positives=int(counted[-1]) if design.binary else None,
        centre=centre,
        factor=factor[:, used],
        bounds=np.append(rows, squares)[used],
        scan=scan,
        own_centre=scan.means if design.by_site else centre,
        mean_weight=mean_weight,
        sites=sites,
    )


def _guard_sites(network: Network, job: Job, design: Design, scan: Scan) -> int:
    """The number of sites with rows. One row of each site goes to fix that site's own level."""
    terms = len(design.terms)
    needed = math.ceil(max(1.0, job.min_rows_per_term) * terms)
    own = (scan.rows - 1) * scan.informative
    if network.count_up_to([own], needed, "rows compared within sites")[0] < needed:
        raise JobError(
            f"fewer than {needed:,} rows can be compared with others of their own site, which is "
            f"too few for {terms:,} terms\nA site with one row or one outcome has none. Add rows, "
            "or use fewer --features."
        )
    return int(network.count([scan.rows > 0], "sites with rows")[0])


def _mean_weight(network: Network, job: Job, design: Design, scan: Scan, rows: int) -> float:
    """Weights that put nearly all on a few rows would make the result those rows' own."""
    (weight,) = network.total([scan.weight], "weights", auxiliary=True).value.tolist()
    own = [scan.weight_squares / weight / weight]
    (share,) = network.total(own, "weights", auxiliary=True).value.tolist()
    if share * job.min_rows_per_term * len(design.terms) > 1 + 1e-9:
        raise JobError(
            f"a few rows have nearly all of the weight: the {rows:,} rows count as only "
            f"{1 / share:.3g}, so the result could give those few away\n"
            "Trim the largest weights. If all sites accept the risk, lower --min-rows-per-term."
        )
    return float(weight / rows)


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
    if design.outcome is Outcome.EVENTS:
        if not sums[-1]:
            raise JobError(
                "no site has an event in a complete row\nCheck --event, --positive or --threshold."
            )
        guards.require_level_counts(job, ["an event"], sums[-1:])
    elif design.binary:
        classes = np.array([rows - sums[-1], sums[-1]])
        if not classes.all():
            raise JobError(
                f"the target {design.target!r} counts as {int(classes[1] > 0)} in every complete "
                "row\nCheck --positive or --threshold."
            )
        names = [f"{design.target} counted as {outcome}" for outcome in (0, 1)]
        guards.require_level_counts(job, names, classes)
