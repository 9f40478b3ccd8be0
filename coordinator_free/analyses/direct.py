"""The paper's least squares and LASSO: the optimizer works on each site's own rows.

Messages hold one value a feature. The price is that each site's curvature can be read off them.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coordinator_free.analyses.gram import column_sizes
from coordinator_free.analyses.linear_fit import collinear, judge_digits, refuse_constant
from coordinator_free.analyses.public import agreed, named, symmetric, upper
from coordinator_free.analyses.result import Result
from coordinator_free.analyses.survey import Survey
from coordinator_free.arrays import EPSILON, Matrix, Vector
from coordinator_free.job import Job
from coordinator_free.network import Network
from coordinator_free.optimization.lasso import BrakedLasso
from coordinator_free.optimization.least_squares import LeastSquares
from coordinator_free.optimization.problems import LocalProblem
from coordinator_free.protocols.purpose import Purpose

#: The probe's answer is public, so it may be as large as the noise, which saves rounds.
_PROBE_SIZE = 1000.0
_PROBE_TOLERANCE = 1e-3
#: A penalty that holds any coefficient at zero, whatever the noise.
_ENDLESS_PENALTY = 1e200
_LATE_BRAKE = 100
#: Up to here the pooled correlations fit in a message no longer than those that agree on scales.
_FEW_FEATURES = 50
#: With an eigenvalue of the correlations below this, least squares would need too many rounds.
_LEAST_EIGENVALUE = 1e-6
_OTHER_METHOD = ". --method summaries copes with nearer collinearity"


class _Standard(NamedTuple):
    """The features and the target, each with pooled mean 0 (given an intercept) and variance 1."""

    means: Vector
    mean_errors: Vector
    scales: Vector
    constant: NDArray[np.bool_]
    #: This site's private factor of them, scaled so that the mean site has curvature about 1.
    factor: Matrix
    #: The features' pooled correlations, if they are few.
    correlation: Matrix | None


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
    curvature = _curvature(network, job, survey, standard.correlation)
    if job.task == "lstsq":
        if standard.correlation is None:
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


def _curvature(network: Network, job: Job, survey: Survey, correlation: Matrix | None) -> float:
    """The curvature to set the steps for. Collinear columns are refused here if that shows."""
    design = survey.design
    # A site with few rows has all of its curvature in as few directions.
    guess = math.sqrt(max(1.0, len(design.features) * network.size / survey.rows))
    if correlation is None or survey.rows < len(design.terms):
        return guess
    found = np.linalg.eigh(correlation)
    eigenvalues, flattest = agreed(network, found.eigenvalues, found.eigenvectors[:, 0])
    if job.task == "lstsq" and eigenvalues[0] < _LEAST_EIGENVALUE:
        least = 1e-4 + 10 * math.sqrt(abs(eigenvalues[0]))
        raise collinear(design.features, flattest, min(least, 0.1), _OTHER_METHOD)
    # Flat directions want a small penalty and disagreement a large one. The sizes are measured.
    lowest = eigenvalues[eigenvalues >= _LEAST_EIGENVALUE].min(initial=1.0)
    share = min(1.5, 3 * math.sqrt(lowest))
    # LASSO's zeros usually take the flattest directions away.
    return guess * (share if job.task == "lstsq" else math.sqrt(share))


def _standardise(network: Network, survey: Survey, needs_variation: bool) -> _Standard:
    factor, intercept = survey.factor, int(survey.design.intercept)
    roots, features = np.sqrt(survey.bounds), factor[:, intercept:-1]
    few = features.shape[1] <= _FEW_FEATURES
    parts = [(np.square(factor).sum(axis=0), survey.bounds)]
    parts.append((intercept * factor[:, 0] @ factor, intercept * roots[0] * roots))
    if few:
        limits = np.outer(roots[intercept:-1], roots[intercept:-1])
        parts.append((upper(features.T @ features), upper(limits)))
    own, bounds = (np.concatenate(side) for side in zip(*parts, strict=True))
    total = network.total(
        own, "column squares", bounds, purpose=Purpose.CONDITIONING, auxiliary=True
    )
    (squares, sums, products), (square_errors, sum_errors, _) = (
        np.split(flat, [len(roots), 2 * len(roots)]) for flat in total
    )
    sizes = column_sizes(survey, squares, sums, square_errors)
    refuse_constant(survey, sizes, features_too=needs_variation)

    constant, corrections = sizes.constant[intercept:], sums[intercept:] / survey.rows
    scales = np.where(constant, 1.0, sizes.spread[intercept:] / np.sqrt(survey.rows))
    centred = factor[:, intercept:] - np.outer(factor[:, 0], corrections)
    scaled = np.where(constant, 0.0, centred / scales) * np.sqrt(network.size / survey.rows)
    means = survey.centre + corrections
    mean_errors = sum_errors[intercept:] / survey.rows + EPSILON * np.abs(means)
    correlation = None
    if few:
        covariance = symmetric(products, features.shape[1]) / survey.rows
        covariance -= np.outer(corrections[:-1], corrections[:-1])
        units = np.where(constant, 0.0, 1 / scales)[:-1]
        correlation = covariance * np.outer(units, units)
    return _Standard(means, mean_errors, scales, constant, scaled, correlation)


def _probe(
    network: Network, names: list[str], matrix: Matrix, curvature: float, public: dict[str, Any]
) -> None:
    """Refuse collinear columns, for which the solve would settle wherever the noise left it.

    A problem with the same matrix and a known answer shows it: that answer is not found.
    """
    places = np.arange(1.0, len(names) + 1)
    known = _PROBE_SIZE * (2 * (places * np.sqrt(places + 0.5) % 1) - 1)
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
        raise collinear(names, miss, least, _OTHER_METHOD)
