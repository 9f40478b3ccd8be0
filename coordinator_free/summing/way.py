"""What a way of summing is given, and what it gives back."""

from typing import Any, NamedTuple, Protocol

from coordinator_free.arrays import Vector
from coordinator_free.protocols.node import Program
from coordinator_free.protocols.purpose import Purpose


class Summand(NamedTuple):
    """One peer's share of a sum. All but `values` and `remainders` is public."""

    step: int
    label: str
    purpose: Purpose
    values: Vector
    #: The lengths of runs of entries that share a bound. None if each entry has its own.
    parts: tuple[int, ...] | None = None
    #: For each part, a bound on every peer's values. 0 promises zeros.
    bounds: Vector | None = None
    #: What rounding took from `values`. Only an exact sum has the digits to use it.
    remainders: Vector | None = None
    #: Facts that tell an auditor how to read the total.
    public: dict[str, Any] | None = None


class Summed(NamedTuple):
    """The same at every peer, bit for bit."""

    total: Vector
    #: One for all entries, or one for each.
    error: Vector
    rounds: int
    #: What the masks let through, in bits a number.
    leak_bits: float


class Way(Protocol):
    @property
    def name(self) -> str:
        """As --optimizer has it."""

    def needs_bounds(self, summand: Summand) -> bool: ...

    def add(self, summand: Summand) -> Program[Summed]: ...
