"""Logistic regression."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from coordinator_free.analyses.coefficients import Coefficients
from coordinator_free.analyses.design import Design
from coordinator_free.analyses.display import trusted_digits
from coordinator_free.analyses.first_pass import first_pass
from coordinator_free.analyses.generated import Generated, named_tables, regression
from coordinator_free.analyses.gram import lengths
from coordinator_free.analyses.linear_fit import judge_digits
from coordinator_free.analyses.newton import maximise
from coordinator_free.analyses.public import agreed, from_one_peer, named
from coordinator_free.analyses.result import Result
from coordinator_free.arrays import Matrix, Vector
from coordinator_free.errors import NotConvergedError
from coordinator_free.job import Job
from coordinator_free.network import Network
from coordinator_free.rows import Rows

#: The 97.5th percentile of the normal distribution.
_NORMAL_QUANTILE = 1.959963984540054


class Binomial:
    variance = 0.25
    deviance = 1.3862943611198906  # 2 ln 2

    def at(self, linear: Vector, target: Vector) -> tuple[Vector, Vector, Vector]:
        sides = 2 * target - 1
        margins = sides * linear
        # Working from the odds of the less likely outcome loses nothing in the tails.
        odds = np.exp(-np.abs(margins))
        residuals = sides * np.where(margins > 0, odds, 1.0) / (1 + odds)
        return 2 * (np.log1p(odds) + np.maximum(-margins, 0.0)), residuals, odds / (1 + odds) ** 2


class LogisticFit(Coefficients):
    RATIO = "odds_ratio"
    STATISTICS = (("deviance", "deviance"), ("null_deviance", "null deviance"), ("aic", "AIC"))

    odds_ratio: dict[str, float] | None = None
    odds_ratio_ci_low: dict[str, float] | None = None
    odds_ratio_ci_high: dict[str, float] | None = None
    deviance: float | None = None
    null_deviance: float | None = None
    aic: float | None = None


RESULTS = (LogisticFit,)


def generate(peers: int, rng: np.random.Generator) -> Generated:
    features = rng.standard_normal((peers, 100, 4))
    signal = features @ rng.uniform(-1, 1, 4)
    return named_tables(features, (signal + rng.logistic(size=signal.shape) > 0).astype(float))


def pooled_answer(job: Job, names: Sequence[str], pooled: Matrix) -> dict[str, float]:
    terms, matrix, target = regression(job, names, pooled)
    answer = np.zeros(len(terms))
    for _ in range(50):
        chance = (1 + np.tanh(matrix @ answer / 2)) / 2
        hessian = (matrix.T * (chance * (1 - chance))) @ matrix
        step = np.linalg.lstsq(hessian, (target - chance) @ matrix)[0]
        answer += step
        if np.abs(step).max() < 1e-10:
            return named(terms, answer)
    raise NotConvergedError("the pooled logistic regression has no finite answer\nAdd peers.")


def analyse(network: Network, job: Job, data: Rows, tell: Callable[[str], None]) -> Result:
    first = first_pass(network, job, Design(job, data, needs_classes=True), tell)
    point, newton, rounding = maximise(network, first, Binomial())
    terms, rows, positives = first.design.terms, first.rows, first.positives or 0
    coefficients, std_error = agreed(
        network, first.uncentred(point[:, None])[:, 0], lengths(first.uncentred(newton.basis))
    )
    spread_error = newton.hessian_error + newton.decrement + rounding
    # The last step is taken too, so the coefficients are far better than the Hessian.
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
    return LogisticFit(
        task=job.task,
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
