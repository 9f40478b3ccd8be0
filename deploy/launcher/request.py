"""What a launch is asked to do, and what it gives back."""

from collections.abc import Sequence
from typing import NamedTuple

from coordinator_free.analyses.result import Result
from coordinator_free.graphs.graph import Edge, Graph
from coordinator_free.protocols.node import Progress
from deploy.launcher.inputs import Inputs, Truth

#: What a launch leaves for `subpert audit`: public files, and what the adversary holds.
EVIDENCE = ("network.toml", "job.toml", "captures", "corrupt")
REPORT_FILE = "report.html"


class Request(NamedTuple):
    inputs: Inputs
    graph: Graph
    seed: int | None
    taps: Sequence[Edge]
    corrupt: Sequence[int]
    timeout: float


class Launched(NamedTuple):
    #: With the whole network's messages and bytes.
    result: Result
    pids: list[int]
    #: Every round of every solve.
    progress: list[Progress]
    #: When each of those rounds ended, on a monotonic clock.
    round_ends: list[float]
    truth: Truth | None
    #: From when the last link came up until the last peer had finished.
    protocol_seconds: float
    #: The largest peer's resident memory.
    peak_bytes: int
