"""From a job to the analysis that answers it."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from coordinator_free.analyses.result import Result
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
    module = job.spec.imported()
    if isinstance(data, np.ndarray):
        return cast(Result, module.analyse_array(network, job, data, tell))
    if not data.columns:
        raise InputError("the table has no numeric column\nName the columns with --features.")
    return cast(Result, module.analyse(network, job, data, tell))
