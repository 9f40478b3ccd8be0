"""From a job to the analysis that answers it."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from coordinator_free.analyses.generated import Generated
from coordinator_free.analyses.result import Result
from coordinator_free.arrays import Matrix
from coordinator_free.errors import InputError
from coordinator_free.job import Job
from coordinator_free.network import Network
from coordinator_free.rows import Rows


class TaskModule(Protocol):
    """What the module that a task's row names must have."""

    RESULTS: tuple[type[Result], ...]
    analyse: Callable[[Network, Job, Rows, Callable[[str], None]], Result]
    #: Only if its row says that it takes arrays.
    analyse_array: Callable[[Network, Job, NDArray[Any], Callable[[str], None]], Result]
    #: Made-up data for this many peers, and the `result` from their named columns in one place.
    generate: Callable[[int, np.random.Generator], Generated]
    pooled_answer: Callable[[Job, Sequence[str], Matrix], dict[str, float]]


def run_analysis(
    network: Network, job: Job, data: Rows | NDArray[Any], tell: Callable[[str], None]
) -> Result:
    """Run this site's part of a job that all peers have compared.

    `data` holds the used columns in the agreed order, with the target last. `tell` gives a note to
    this site alone.
    """
    module: TaskModule = job.spec.imported()
    if isinstance(data, np.ndarray):
        require_arrays_taken(job)
        return module.analyse_array(network, job, data, tell)
    if not data.columns:
        raise InputError("the table has no numeric column\nName the columns with --features.")
    return module.analyse(network, job, data, tell)


def require_arrays_taken(job: Job) -> None:
    if job.features or not job.spec.arrays:
        raise InputError(
            f"an array has no named columns, which {job.task}"
            f"{' with --features' if job.features else ''} needs\nGive a table instead."
        )
