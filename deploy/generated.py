"""Each task's generated data, for jobs without files, and the answer that pooling them gives."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from coordinator_free.analyses.generated import Generated
from coordinator_free.arrays import Matrix
from coordinator_free.job import Job
from coordinator_free.rows import ArrayRows, name_key
from coordinator_free.tasks import find_task


def default_options(task: str) -> dict[str, Any]:
    return dict(find_task(task).generated_options)


def generate(task: str, peers: int, rng: np.random.Generator) -> Generated:
    return cast(Generated, find_task(task).imported().generate(peers, rng))


def used_rows(job: Job, names: Sequence[str], table: Matrix) -> ArrayRows:
    """A generated table as the job would read it from a file."""
    places = {name_key(name): place for place, name in enumerate(names)}
    used = [places[name_key(name)] for name in job.column_names(names, ())]
    values = table[:, used]
    if job.positive is not None:
        values[:, -1] = values[:, -1] == float(job.positive)
    return ArrayRows([job.column(names[place]) for place in used], values)


def pooled_answer(job: Job, names: Sequence[str], pooled: Matrix) -> dict[str, float]:
    """The job's `result`, computed in one place from complete, numeric rows."""
    columns, values = used_rows(job, names, pooled)
    return dict(job.spec.imported().pooled_answer(job, [used.name for used in columns], values))
