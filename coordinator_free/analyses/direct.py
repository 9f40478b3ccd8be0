"""The paper's least squares and LASSO: the optimizer works on each site's own rows.

Messages hold one value a feature. The price is that each site's curvature can be read off them.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coordinator_free.analyses.gram import column_sizes
from coordinator_free.analyses.linear_fit import collinear, judge_digits, refuse_constant
from coordinator_free.analyses.public import agreed, named
from coordinator_free.analyses.result import Result
from coordinator_free.analyses.survey import Survey
from coordinator_free.arrays import EPSILON, Matrix, Vector
from coordinator_free.job import Job
from coordinator_free.network import Network
from coordinator_free.optimization.lasso import BrakedLasso
from coordinator_free.optimization.least_squares import LeastSquares
from coordinator_free.optimization.problems import LocalProblem

#: The probe's answer is public, so it may be as large as the noise, which saves rounds.
_PROBE_SIZE = 1000.0
_PROBE_TOLERANCE = 1e-3
#: A penalty that holds any coefficient at zero, whatever the noise.
_ENDLESS_PENALTY = 1e200
_LATE_BRAKE = 100


class _Standard(NamedTuple):
    """The features and the target, each with pooled mean 0 (given an intercept) and variance 1."""

    means: Vector
    mean_errors: Vector
    scales: Vector
    constant: NDArray[np.bool_]
    #: This site's private factor of them, scaled so that the mean site has curvature about 1.
    factor: Matrix


def direct(network: Network, job: Job, survey: Survey) -> Result:
    design = survey.design
    standard = _standardise(network, survey, job.task == "lstsq")
    matrix, target, scales = standard.factor[:, :-1], standard.factor[:, -1], standard.scales
    public = {
        "column_scales": scales[:-1].tolist(),
        "column_means": standard.means[:-1].tolist() if design.intercept else None,
        "objective_factor": network.size / survey.rows,
    }
    # Bounding the square halves the slack, and needless noise costs rounds.
    gradient = np.square(target @ matrix).max()
    scale = max(1.0, float(np.sqrt(network.bounds(gradient, "scale of gradients")[0])))
    curvature = _curvature(survey, network.size)
    if job.task == "lstsq":
        _probe(network, design.features, matrix, curvature, public)
        problem: LocalProblem = LeastSquares(matrix, target)
        kind = "least-squares"
    else:
        with np.errstate(over="ignore"):
            penalties = np.minimum((job.alpha or 0.0) / scales[-1] / scales[:-1], _ENDLESS_PENALTY)
        penalties[standard.constant[:-1]] = _ENDLESS_PENALTY
        # Rows that outnumber the features need no brake unless columns are collinear.
        start = 2 if survey.rows <= len(design.terms) else _LATE_BRAKE
        problem, kind = BrakedLasso(matrix, target, penalties, 1.0, start), "lasso"
        public |= {"penalties": penalties.tolist(), "brake": [BrakedLasso.BRAKE, 1.0, start]}
    x, error = network.solve(
        problem, "coefficients", scale, kind=kind, curvature=curvature, public=public
    )
    warnings = judge_digits(error.max() / max(np.abs(x).max(), 1.0))
    if job.task == "lasso":
        # A site whose force is right at the limit nears zero without ever reaching it.
        x[np.abs(x) <= 10 * error] = 0.0

    coefficients, error = x * scales[-1] / scales[:-1], error * scales[-1] / scales[:-1]
    if design.intercept:
        weights, means = np.append(-coefficients, 1.0), standard.means
        bound = np.abs(means[:-1]) @ (error * (x != 0)) + standard.mean_errors @ np.abs(weights)
        intercept, bound = agreed(network, means @ weights, bound)
        coefficients, error = np.append(intercept, coefficients), np.append(bound, error)
    return Result(
        task=job.task,
        result=named(design.terms, coefficients),
        error_bound=named(design.terms, error),
        rows=survey.rows,
        positives=survey.positives,
        warnings=warnings,
    )


def _curvature(survey: Survey, peers: int) -> float:
    """A site with few rows has all of its curvature in as few directions."""
    return math.sqrt(max(1.0, len(survey.design.features) * peers / survey.rows))


def _standardise(network: Network, survey: Survey, needs_variation: bool) -> _Standard:
    factor, intercept = survey.factor, int(survey.design.intercept)
    own, bounds = np.square(factor).sum(axis=0), survey.bounds
    width, roots = len(own), np.sqrt(bounds)
    if intercept:
        own, bounds = np.append(own, factor[:, 0] @ factor), np.append(bounds, roots[0] * roots)
    total = network.total(own, "column squares", bounds, tuned=False)
    sums, sum_errors = (part[width:] if intercept else np.zeros(width) for part in total)
    sizes = column_sizes(survey, total.value[:width], sums, total.error[:width])
    refuse_constant(survey, sizes, features_too=needs_variation)

    constant, corrections = sizes.constant[intercept:], sums[intercept:] / survey.rows
    scales = np.where(constant, 1.0, sizes.spread[intercept:] / np.sqrt(survey.rows))
    centred = factor[:, intercept:] - np.outer(factor[:, 0], corrections)
    scaled = np.where(constant, 0.0, centred / scales) * np.sqrt(network.size / survey.rows)
    means = survey.centre + corrections
    mean_errors = sum_errors[intercept:] / survey.rows + EPSILON * np.abs(means)
    return _Standard(means, mean_errors, scales, constant, scaled)


def _probe(
    network: Network, names: list[str], matrix: Matrix, curvature: float, public: dict[str, Any]
) -> None:
    """Refuse collinear columns, for which the solve would settle wherever the noise left it.

    A problem with the same matrix and a known answer shows it: that answer is not found.
    """
    places = np.arange(1.0, len(names) + 1)
    known = _PROBE_SIZE * (2 * (places * np.sqrt(places + 1) % 1) - 1)
    found = network.solve(
        LeastSquares(matrix, matrix @ known),
        "probe",
        1.0,
        kind="least-squares",
        curvature=curvature,
        tolerance=_PROBE_TOLERANCE,
        public=public,
    )
    miss = np.abs(found.value - known)
    limit = 30 * max(found.error.max(), _PROBE_TOLERANCE)
    if miss.max() > limit:
        least = max(1e-3, limit / 3 / miss.max())
        raise collinear(names, miss, least, ". --method summaries copes with nearer collinearity")
