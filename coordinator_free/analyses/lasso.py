"""LASSO from pooled summaries: each peer solves the pooled problem itself."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coordinator_free.analyses.gram import (
    Gram,
    Sizes,
    lengths,
    noise_level,
    pooled_gram,
    refined_gram,
    sizes_from,
    wanted_error,
    whitener,
)
from coordinator_free.analyses.guards import chosen, listed
from coordinator_free.analyses.linear_fit import judge_digits, refuse_constant
from coordinator_free.analyses.public import agreed, named
from coordinator_free.analyses.result import Result
from coordinator_free.analyses.survey import Survey
from coordinator_free.arrays import EPSILON, Matrix, Vector
from coordinator_free.network import Network
from coordinator_free.optimization.lasso import Lasso


class _Fit(NamedTuple):
    coefficients: Vector
    error: Vector
    #: The largest error of a feature, as a share of the largest effect.
    relative_error: float
    #: Non-zero for terms that could trade their coefficients at no cost.
    tied: Vector


def lasso(network: Network, survey: Survey, alpha: float) -> Result:
    gram = pooled_gram(network, survey)
    sizes = sizes_from(survey, gram)
    refuse_constant(survey, sizes, features_too=False)
    fit = _Fit(*agreed(network, *_solve(survey, gram, sizes, alpha)))
    if fit.relative_error > wanted_error(network):
        (basis,) = agreed(network, gram.basis @ whitener(gram.value, gram.error)[0])
        gram = refined_gram(network, survey, basis)
        fit = _Fit(*agreed(network, *_solve(survey, gram, sizes, alpha)))

    terms = survey.design.terms
    warnings = judge_digits(fit.relative_error)
    if fit.tied.any():
        warnings += (
            f"{listed(chosen(terms, fit.tied))} are collinear, so other coefficients for them may "
            "fit just as well.",
        )
    return Result(
        task="lasso",
        result=named(terms, fit.coefficients),
        error_bound=named(terms, fit.error),
        rows=survey.rows,
        positives=survey.positives,
        warnings=warnings,
    )


def _solve(survey: Survey, gram: Gram, sizes: Sizes, alpha: float) -> _Fit:
    # `back` turns the summed columns into the centred ones, each scaled to length 1.
    units = np.where(sizes.constant, np.inf, sizes.centred)
    back = np.linalg.inv(gram.basis) / units
    eigenvalues, vectors = np.linalg.eigh(gram.value)
    real = eigenvalues > noise_level(gram.value, gram.error)
    real[-1] = True
    factor = (vectors[:, real] * np.sqrt(eigenvalues[real])).T @ back
    matrix, target = factor[:, :-1], factor[:, -1]
    intercept = int(survey.design.intercept)
    # No force is above 1, so all larger penalties act alike.
    with np.errstate(over="ignore", divide="ignore"):
        penalties = np.minimum(alpha * survey.rows / units[-1] / sizes.centred[:-1], 2.0)
    penalties[:intercept] = 0.0
    x = Lasso(matrix, target, penalties).minimise(0.0, np.zeros(len(penalties)))

    active = (x != 0) | (penalties == 0)
    sensitivity = np.zeros((len(x), len(x)))
    sensitivity[np.ix_(active, active)] = np.linalg.pinv(
        matrix[:, active].T @ matrix[:, active], hermitian=True
    )
    weights = back @ np.append(-x, 1.0)

    def error_of(rows: Matrix) -> Vector:
        rounding: Vector = 8 * EPSILON * lengths(rows) * (1 + np.abs(x).sum())
        return gram.error_of(rows @ back[:, :-1].T, weights) + rounding

    scaled_error = error_of(sensitivity)
    worst = scaled_error[intercept:].max() / max(np.abs(x).max(), 0.01)
    x[(np.abs(x) <= scaled_error) & (penalties > 0)] = 0.0
    scales = units[-1] / units[:-1]
    coefficients = survey.uncentred((x * scales)[:, None])[:, 0]
    coefficients[:intercept] += survey.centre[-1]
    error = error_of(survey.uncentred(sensitivity * scales[:, None]))
    if intercept:
        error[0] += EPSILON * np.abs(survey.centre) @ np.abs([*coefficients[1:], 1.0])
    at_limit = np.abs((target - matrix @ x) @ matrix) >= penalties * (1 - 1e-6)
    return _Fit(coefficients, error, worst, _tied(matrix, active | at_limit))


def _tied(matrix: Matrix, candidates: NDArray[np.bool_]) -> Vector:
    """The solution is unique if the columns whose force is at its limit are independent."""
    eigenvalues, vectors = np.linalg.eigh(matrix[:, candidates].T @ matrix[:, candidates])
    tied = np.zeros(len(candidates))
    tied[candidates] = lengths(vectors[:, eigenvalues < 1e-12]) > 1e-4
    return tied
