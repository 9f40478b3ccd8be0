"""Maximum likelihood by Newton steps over private sums, for any family of GLM."""

from typing import NamedTuple, Protocol

import numpy as np

from coordinator_free.analyses.first_pass import FirstPass
from coordinator_free.analyses.gram import Sizes, wanted_error, whitener
from coordinator_free.analyses.guards import chosen, listed
from coordinator_free.analyses.linear_fit import fit_linear
from coordinator_free.analyses.public import agreed, split, symmetric, upper
from coordinator_free.arrays import Matrix, Vector
from coordinator_free.errors import NotConvergedError
from coordinator_free.network import Network
from coordinator_free.protocols.purpose import Purpose

_MOST_STEPS = 80
#: Near a true optimum Newton's decrement squares at each step. Under separation it only shrinks
#: by a constant factor, and this many such steps down to this size are taken as proof.
_CREEPING_STEPS = 3
_CREEPING_DECREMENT = 1e-4


class Family(Protocol):
    """A GLM's distribution, with its canonical link."""

    #: A row's variance and deviance where its linear predictor is 0. No variance is larger.
    variance: float
    deviance: float

    def at(self, linear: Vector, target: Vector) -> tuple[Vector, Vector, Vector]:
        """Each row's deviance, residual and variance."""


class Newton(NamedTuple):
    """The state of the fit at one point, for the centred terms."""

    deviance: float
    deviance_error: float
    step: Vector
    #: The step's length in standard errors, and how much of that could be the sums' error.
    decrement: float
    decrement_error: float
    #: B with BBᵀ = the inverse of the Hessian, and the relative error of that.
    basis: Matrix
    hessian_error: float


def maximise(network: Network, first: FirstPass, family: Family) -> tuple[Vector, Newton, float]:
    """The centred terms' coefficients, the last step to them, and the relative rounding error."""
    fit, sizes = fit_linear(network, first, precise=False)
    basis, tight = fit.basis[:-1, :-1], False
    rounding = fit.spread_rounding_error
    # At zero all variances are equal, so the first step is a multiple of least squares.
    point, step = np.zeros(len(basis)), fit.centred_coefficients / family.variance
    deviance, decrements = family.deviance * first.rows, []
    for _ in range(_MOST_STEPS):
        newton = _evaluate(network, first, family, point + step, basis, tight)
        if newton.deviance > deviance * (1 + 10 * rounding) + 4 * newton.deviance_error:
            step = step / 2
            continue
        point, step, deviance = point + step, newton.step, newton.deviance
        if deviance + newton.deviance_error < family.deviance:  # no row is on the wrong side
            raise _separated(first, sizes, point, "all")
        decrements.append(newton.decrement)
        recent = np.array(decrements[-1 - _CREEPING_STEPS :])
        creeping = len(recent) > _CREEPING_STEPS and (recent[1:] > 0.3 * recent[:-1]).all()
        if creeping and newton.decrement < _CREEPING_DECREMENT:
            raise _separated(first, sizes, step, "some")
        floor = 3 * (newton.decrement_error + rounding * np.sqrt(first.rows))
        if newton.decrement <= max(wanted_error(network), floor) and not creeping:
            return point + step, newton, rounding
        # Weights near zero leave the Hessian far below its public bound, which costs digits.
        tight = tight or newton.hessian_error > wanted_error(network)
        if tight:
            basis = newton.basis
    raise NotConvergedError(
        f"the regression has not converged in {_MOST_STEPS} Newton steps, which points "
        "to separation or to extreme outliers\nLeave out or rescale such columns."
    )


def _own_sums(
    first: FirstPass, family: Family, point: Vector, basis: Matrix
) -> tuple[Matrix, Vector, float]:
    """This site's Hessian and gradient of the log-likelihood in `basis`, and its deviance."""
    hessian, gradient, deviance = np.zeros_like(basis), np.zeros(len(basis)), 0.0
    for values, _ in first.design.blocks():
        terms = values[:, :-1] - first.centre[:-1]
        if first.design.intercept:
            terms = np.column_stack((np.ones(len(terms)), terms))
        deviances, residuals, variances = family.at(terms @ point, values[:, -1])
        deviance += float(deviances.sum())
        whitened = terms @ basis
        gradient += residuals @ whitened
        whitened *= np.sqrt(variances)[:, None]
        hessian += whitened.T @ whitened
    return hessian, gradient, deviance


def _evaluate(
    network: Network, first: FirstPass, family: Family, point: Vector, basis: Matrix, tight: bool
) -> Newton:
    """Unless `tight`, the basis makes the pooled terms orthonormal, which bounds every sum."""
    hessian, gradient, deviance = _own_sums(first, family, point, basis)
    # Any deviance above the first is rejected, so its size need not show.
    ceiling = 2 * family.deviance * first.rows
    parts = [upper(hessian), gradient, np.array([min(deviance, ceiling)])]
    counts = [len(part) for part in parts]
    bounds = None if tight else np.repeat([family.variance, np.sqrt(first.rows), ceiling], counts)
    own, purpose = np.concatenate(parts), Purpose.NEWTON_STEP
    total = network.total(
        own, "Newton step", bounds, purpose=purpose, auxiliary=tight, parts=counts
    )
    (entries, gradient, deviances), errors = (split(part, counts) for part in total)

    error = symmetric(errors[0], len(basis))
    inverse, settled = whitener(symmetric(entries, len(basis)), error)
    whitened, basis = gradient @ inverse, basis @ inverse
    amplification = float(np.square(inverse).sum(axis=0).max())
    newton = Newton(
        deviances[0],
        errors[2][0],
        basis @ whitened,
        float(np.linalg.norm(whitened)),
        float(np.linalg.norm(errors[1][:, None] * inverse)),
        basis,
        amplification * float(error.max()) if settled else 1.0,
    )
    return Newton(*agreed(network, *newton))


def _separated(first: FirstPass, sizes: Sizes, direction: Vector, rows: str) -> NotConvergedError:
    design = first.design
    effects = np.abs(direction * sizes.spread[:-1])[int(design.intercept) :]
    culprits = listed(chosen(design.features, effects >= 0.1 * effects.max()))
    return NotConvergedError(
        f"separation: in {rows} rows {design.target!r} is predicted perfectly by {culprits}, so "
        "the coefficients grow without end\n"
        "Leave out a column that gives the target away, or merge a level that has only one outcome."
    )
