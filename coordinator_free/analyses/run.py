"""From a job to the analysis that answers it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coordinator_free.analyses.average import average_array, average_table
from coordinator_free.analyses.describe import describe
from coordinator_free.analyses.design import Design
from coordinator_free.analyses.direct import direct
from coordinator_free.analyses.lasso import lasso
from coordinator_free.analyses.logistic import logistic
from coordinator_free.analyses.lstsq import lstsq
from coordinator_free.analyses.result import Result
from coordinator_free.analyses.survey import survey
from coordinator_free.errors import InputError
from coordinator_free.job import Job
from coordinator_free.network import Network
from coordinator_free.rows import Rows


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
    if job.task == "average":
        return average_table(network, job, data, tell)
    if job.task == "describe":
        return describe(network, job, data, tell)
    surveyed = survey(network, job, Design(job, data), tell)
    if job.method == "direct":
        return direct(network, job, surveyed)
    if job.task == "lasso":
        return lasso(network, surveyed, job.alpha or 0.0)
    if job.task == "logistic":
        return logistic(network, surveyed)
    return lstsq(network, surveyed)
