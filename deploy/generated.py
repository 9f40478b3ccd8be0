"""Each task's generated data, for jobs without files, and the answer that pooling them gives."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from coordinator_free.analyses.generated import Generated
from coordinator_free.analyses.run import TaskModule
from coordinator_free.arrays import Matrix
from coordinator_free.job import Job
from coordinator_free.rows import name_key
from coordinator_free.tasks import find_task


def default_options(task: str) -> dict[str, Any]:
    return dict(find_task(task).generated_options)


def generate(task: str, peers: int, rng: np.random.Generator) -> Generated:
    module: TaskModule = find_task(task).imported()
    return module.generate(peers, rng)


def pooled_answer(job: Job, names: Sequence[str], pooled: Matrix) -> dict[str, float]:
    """The job's `result`, computed in one place from complete, numeric rows."""
    places = {name_key(name): place for place, name in enumerate(names)}
    used = [places[name_key(name)] for name in job.column_names(names, ())]
    module: TaskModule = job.spec.imported()
    return module.pooled_answer(job, [names[place] for place in used], pooled[:, used])
