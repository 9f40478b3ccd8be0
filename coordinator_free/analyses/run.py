"""From a job to the analysis that answers it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from coordinator_free.analyses.average import average_array, average_table
from coordinator_free.analyses.result import Result
from coordinator_free.errors import InputError
from coordinator_free.job import Job
from coordinator_free.network import Network
from coordinator_free.rows import Rows

if TYPE_CHECKING:
    from coordinator_free.analyses.survey import Survey


def run_analysis(
    network: Network, job: Job, data: Rows | NDArray[Any], tell: Callable[[str], None]
) -> Result:
    """Run this site's part of a job that all peers have compared.

    `data` holds the used columns in the agreed order, with the target last. `tell` gives a note to
    this site alone.
    """
    if isinstance(data, np.ndarray):
        if job.task != "average":
            raise InputError(
                f"{job.task} needs a table with named columns, and this is an array\n"
                "Give a table, or use average."
            )
        return average_array(network, data, tell)
    if not data.columns:
        raise InputError("the table has no numeric column\nName the columns with --features.")
    return table_analysis(job)(network, job, data, tell)


def table_analysis(job: Job) -> Callable[[Network, Job, Rows, Callable[[str], None]], Result]:
    """Only the one that is needed is imported, so that a peer starts fast."""
    if job.task == "average":
        return average_table
    if job.task == "describe":
        from coordinator_free.analyses.describe import describe

        return describe
    from coordinator_free.analyses.design import Design
    from coordinator_free.analyses.survey import survey

    fit = _fit(job)
    return lambda network, job, data, tell: fit(
        network, survey(network, job, Design(job, data), tell)
    )


def _fit(job: Job) -> Callable[[Network, "Survey"], Result]:
    if job.method == "direct":
        from coordinator_free.analyses.direct import direct

        return lambda network, surveyed: direct(network, job, surveyed)
    if job.task == "lasso":
        from coordinator_free.analyses.lasso import lasso

        return lambda network, surveyed: lasso(network, surveyed, job.alpha or 0.0)
    if job.task == "logistic":
        from coordinator_free.analyses.logistic import logistic

        return logistic
    from coordinator_free.analyses.lstsq import lstsq

    return lstsq
