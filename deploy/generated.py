"""The paper's kind of data, for jobs without files, and the answer that pooling them gives."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from coordinator_free.arrays import Matrix, Vector
from coordinator_free.errors import NotConvergedError
from coordinator_free.job import REGRESSIONS, Job
from coordinator_free.rows import name_key

_TARGET = "y"
_PAPER_ALPHA = 0.4
#: Each task's rows a peer, and its features.
_SHAPES = {
    "average": (1, 10),
    "describe": (20, 5),
    "lstsq": (20, 10),
    "lasso": (3, 100),
    "logistic": (100, 4),
}


def default_options(task: str) -> dict[str, Any]:
    """Job options that suit the generated data. The user's own take precedence."""
    options: dict[str, Any] = {"target": _TARGET} if task in REGRESSIONS else {}
    if task in ("lstsq", "lasso"):
        options["no_intercept"] = True
    if task == "lasso":
        # The paper adds α‖x‖₁ at each peer, and our alpha is for each row.
        options |= {"alpha": _PAPER_ALPHA / _SHAPES[task][0], "min_rows_per_term": 0}
    return options


def generate(task: str, peers: int, rng: np.random.Generator) -> tuple[list[str], list[Matrix]]:
    """Column names, with the target last, and each peer's rows. Features are unit Gaussians."""
    rows, width = _SHAPES[task]
    if task == "lasso":
        width = max(width, rows * peers + 1)  # underdetermined, however many peers there are
    names = [f"x{number:0{len(str(width))}}" for number in range(1, width + 1)]
    features = rng.standard_normal((peers, rows, width))
    if task not in REGRESSIONS:
        return names, list(features)
    if task == "logistic":
        signal = features @ rng.uniform(-1, 1, width)
        target = (signal + rng.logistic(size=signal.shape) > 0).astype(float)
    else:
        target = rng.standard_normal((peers, rows))
    return [*names, _TARGET], list(np.dstack((features, target)))


def pooled_answer(job: Job, names: Sequence[str], pooled: Matrix) -> dict[str, float]:
    """The job's `result`, computed in one place from complete, numeric rows."""
    places = {name_key(name): place for place, name in enumerate(names)}
    used = [places[name_key(name)] for name in job.column_names(names, ())]
    terms, values = [names[place] for place in used], pooled[:, used]
    if job.task not in REGRESSIONS:
        return dict(zip(terms, values.mean(axis=0).tolist(), strict=True))

    terms, matrix, target = terms[:-1], values[:, :-1], values[:, -1]
    if job.threshold is not None:
        target = (target > job.threshold).astype(float)
    elif job.positive is not None:
        target = (target == float(job.positive)).astype(float)
    penalties = np.full(len(terms), (job.alpha or 0.0) * len(target))
    if not job.no_intercept:
        terms, penalties = ["intercept", *terms], np.append(0.0, penalties)
        matrix = np.column_stack((np.ones(len(matrix)), matrix))
    if job.task == "lasso":
        from coordinator_free.optimization.lasso import Lasso

        answer = Lasso(matrix, target, penalties).minimise(0.0, np.zeros(len(terms)))
    elif job.task == "logistic":
        answer = _logistic(matrix, target)
    else:
        answer = np.linalg.lstsq(matrix, target)[0].astype(float)
    return dict(zip(terms, answer.tolist(), strict=True))


def _logistic(matrix: Matrix, target: Vector) -> Vector:
    answer = np.zeros(matrix.shape[1])
    for _ in range(50):
        chance = (1 + np.tanh(matrix @ answer / 2)) / 2
        curvature = (matrix.T * (chance * (1 - chance))) @ matrix
        step = np.linalg.lstsq(curvature, (target - chance) @ matrix)[0]
        answer += step
        if np.abs(step).max() < 1e-10:
            return answer
    raise NotConvergedError("the pooled logistic regression has no finite answer\nAdd peers.")
