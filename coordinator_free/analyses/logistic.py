"""Logistic regression by Newton steps over private sums."""

import math
from typing import NamedTuple

import numpy as np

from coordinator_free.analyses.display import trusted_digits
from coordinator_free.analyses.gram import Sizes, lengths, wanted_error, whitener
from coordinator_free.analyses.guards import chosen, listed
from coordinator_free.analyses.linear_fit import fit_linear, judge_digits
from coordinator_free.analyses.public import agreed, from_one_peer, named, split, symmetric, upper
from coordinator_free.analyses.result import Result
from coordinator_free.analyses.survey import Survey
from coordinator_free.arrays import Matrix, Vector
from coordinator_free.errors import NotConvergedError
from coordinator_free.network import Network
from coordinator_free.protocols.purpose import Purpose

_MOST_STEPS = 80
#: The 97.5th percentile of the normal distribution.
_NORMAL_QUANTILE = 1.959963984540054
#: 2 ln 2, the deviance of a row at even odds. One row on the wrong side costs at least this.
_EVEN_ODDS = 1.3862943611198906
#: Near a true optimum Newton's decrement squares at each step. Under separation it only shrinks
#: by a constant factor, and this many such steps down to this size are taken as proof.
_CREEPING_STEPS = 3
_CREEPING_DECREMENT = 1e-4


class _Newton(NamedTuple):
    """The state of the fit at one point, for the centred terms."""

    deviance: float
    deviance_error: float
    step: Vector
    #: The step's length in standard errors, and how much of that could be the sums' error.
    decrement: float
    decrement_error: float
    #: B with BBᵀ = the inverse of the curvature, and the relative error of that.
    basis: Matrix
    curvature_error: float


def logistic(network: Network, survey: Survey) -> Result:
    fit, sizes = fit_linear(network, survey, precise=False)
    basis, tight = fit.basis[:-1, :-1], False
    rounding = fit.spread_rounding_error
    # At zero every weight is ¼, so the first step is a multiple of least squares.
    point, step = np.zeros(len(basis)), 4 * fit.centred_coefficients
    deviance, decrements = _EVEN_ODDS * survey.rows, []
    for _ in range(_MOST_STEPS):
        newton = _evaluate(network, survey, point + step, basis, tight)
        if newton.deviance > deviance * (1 + 10 * rounding) + 4 * newton.deviance_error:
            step = step / 2
            continue
        point, step, deviance = point + step, newton.step, newton.deviance
        if deviance + newton.deviance_error < _EVEN_ODDS:
            raise _separated(survey, sizes, point, "all")
        decrements.append(newton.decrement)
        recent = np.array(decrements[-1 - _CREEPING_STEPS :])
        creeping = len(recent) > _CREEPING_STEPS and (recent[1:] > 0.3 * recent[:-1]).all()
        if creeping and newton.decrement < _CREEPING_DECREMENT:
            raise _separated(survey, sizes, step, "some")
        floor = 3 * (newton.decrement_error + rounding * np.sqrt(survey.rows))
        if newton.decrement <= max(wanted_error(network), floor) and not creeping:
            return _table(network, survey, point + step, newton, rounding)
        # Weights near zero leave the curvature far below its public bound, which costs digits.
        tight = tight or newton.curvature_error > wanted_error(network)
        if tight:
            basis = newton.basis
    raise NotConvergedError(
        f"the logistic regression has not converged in {_MOST_STEPS} Newton steps, which points "
        "to separation or to extreme outliers\nLeave out or rescale such columns."
    )


def _own_sums(survey: Survey, point: Vector, basis: Matrix) -> tuple[Matrix, Vector, float]:
    """This site's curvature and gradient of the log-likelihood in `basis`, and its deviance."""
    curvature, gradient, deviance = np.zeros_like(basis), np.zeros(len(basis)), 0.0
    for values, _ in survey.design.blocks():
        terms, sides = values[:, :-1] - survey.centre[:-1], 2 * values[:, -1] - 1
        if survey.design.intercept:
            terms = np.column_stack((np.ones(len(terms)), terms))
        margins = sides * (terms @ point)
        # Working from the odds of the less likely outcome loses nothing in the tails.
        odds = np.exp(-np.abs(margins))
        deviance += 2 * float(np.sum(np.log1p(odds) + np.maximum(-margins, 0.0)))
        whitened = terms @ basis
        gradient += (sides * np.where(margins > 0, odds, 1.0) / (1 + odds)) @ whitened
        whitened *= (np.sqrt(odds) / (1 + odds))[:, None]
        curvature += whitened.T @ whitened
    return curvature, gradient, deviance


def _evaluate(
    network: Network, survey: Survey, point: Vector, basis: Matrix, tight: bool
) -> _Newton:
    """Unless `tight`, the basis makes the pooled terms orthonormal, which bounds every sum."""
    curvature, gradient, deviance = _own_sums(survey, point, basis)
    limits = np.array([0.25, np.sqrt(survey.rows)])
    if tight:
        own = curvature.diagonal().max(), np.abs(gradient).max()
        limits = network.bounds(own, "scale of Newton step")
    # Any deviance above the first is rejected, so its size need not show.
    ceiling = 2 * _EVEN_ODDS * survey.rows
    parts = [upper(curvature), gradient, np.array([min(deviance, ceiling)])]
    counts = [len(part) for part in parts]
    bounds = np.repeat([*limits, ceiling], counts)
    total = network.total(
        np.concatenate(parts), "Newton step", bounds, purpose=Purpose.NEWTON_STEP, auxiliary=tight
    )
    (entries, gradient, deviances), errors = (split(part, counts) for part in total)

    error = symmetric(errors[0], len(basis))
    inverse, settled = whitener(symmetric(entries, len(basis)), error)
    whitened, basis = gradient @ inverse, basis @ inverse
    amplification = float(np.square(inverse).sum(axis=0).max())
    newton = _Newton(
        deviances[0],
        errors[2][0],
        basis @ whitened,
        float(np.linalg.norm(whitened)),
        float(np.linalg.norm(errors[1][:, None] * inverse)),
        basis,
        amplification * float(error.max()) if settled else 1.0,
    )
    return _Newton(*agreed(network, *newton))


def _separated(survey: Survey, sizes: Sizes, direction: Vector, rows: str) -> NotConvergedError:
    design = survey.design
    effects = np.abs(direction * sizes.spread[:-1])[int(design.intercept) :]
    culprits = listed(chosen(design.features, effects >= 0.1 * effects.max()))
    return NotConvergedError(
        f"separation: in {rows} rows {design.target!r} is predicted perfectly by {culprits}, so "
        "the coefficients grow without end\n"
        "Leave out a column that gives the target away, or merge a level that has only one outcome."
    )


def _table(
    network: Network, survey: Survey, point: Vector, newton: _Newton, rounding: float
) -> Result:
    terms, rows, positives = survey.design.terms, survey.rows, survey.positives or 0
    coefficients, std_error = agreed(
        network, survey.uncentred(point[:, None])[:, 0], lengths(survey.uncentred(newton.basis))
    )
    spread_error = newton.curvature_error + newton.decrement + rounding
    # The last step is taken too, so the coefficients are far better than the curvature.
    left = newton.decrement_error + newton.decrement * spread_error + rounding * np.sqrt(rows)
    error = left * std_error
    z_value, margin = coefficients / std_error, _NORMAL_QUANTILE * std_error
    low, high = coefficients - margin, coefficients + margin

    def transcendental() -> Vector:
        classes = np.array([positives, rows - positives])
        null_deviance = -2 * classes @ np.log(classes / rows)
        p_value = [math.erfc(abs(z) / math.sqrt(2)) for z in z_value]
        with np.errstate(over="ignore"):
            return np.concatenate(([null_deviance], p_value, *np.exp([coefficients, low, high])))

    found = from_one_peer(network, 1 + 4 * len(terms), transcendental)
    p_value, odds, odds_low, odds_high = (named(terms, row) for row in found[1:].reshape(4, -1))
    worst = (error / np.maximum(np.abs(coefficients), std_error)).max()
    return Result(
        task="logistic",
        result=named(terms, coefficients),
        error_bound=named(terms, error),
        spread_digits=trusted_digits(spread_error),
        rows=rows,
        positives=positives,
        std_error=named(terms, std_error),
        z_value=named(terms, z_value),
        p_value=p_value,
        ci_low=named(terms, low),
        ci_high=named(terms, high),
        odds_ratio=odds,
        odds_ratio_ci_low=odds_low,
        odds_ratio_ci_high=odds_high,
        residual_df=rows - len(terms),
        deviance=newton.deviance,
        null_deviance=float(found[0]),
        aic=newton.deviance + 2 * len(terms),
        warnings=judge_digits(worst, spread_error),
    )
