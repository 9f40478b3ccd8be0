"""What a protocol may do: send without waiting, and wait for one named neighbour.

A program is a generator. It yields a neighbour's number and is resumed with that neighbour's next
message. As it never asks who spoke first, its result does not depend on timing.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from coordinator_free.arrays import Vector
from coordinator_free.errors import JobError
from coordinator_free.graphs.graph import Graph
from coordinator_free.noise import RandomBytes
from coordinator_free.summing.masks import Keystream

NO_VALUES: Vector = np.zeros(0)


class Message(NamedTuple):
    kind: str
    #: Which of the session's operations this belongs to, counted from 1.
    step: int
    round: int = 0
    #: Nobody writes to this array once it is sent. Masked words travel as floats of the same bits.
    values: Vector = NO_VALUES
    note: Any = None
    #: The solve's public parameters, in the first message of each kind.
    plan: dict[str, Any] | None = None


class Progress(NamedTuple):
    label: str
    round: int
    #: The worst residual in the whole network a few rounds ago, relative to the data's size.
    disagreement: float


Outcome = TypeVar("Outcome")
Program = Generator[int, Message, Outcome]


class Port(Protocol):
    """Ordered, exactly-once, authenticated delivery to neighbours."""

    def send(self, neighbour: int, message: Message, *, sealed: bool = False) -> None: ...

    def broadcast(
        self, message: Message, to: Sequence[int] | None = None, *, sealed: bool = False
    ) -> None:
        """Send to these neighbours, or to all."""


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    graph: Graph
    index: int
    port: Port
    random_bytes: RandomBytes
    on_progress: Callable[[Progress], None] = lambda progress: None
    #: By neighbour. Whoever sets the links up starts these, from each link's seed.
    masks: dict[int, Keystream] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.graph.names[self.index]

    @property
    def neighbours(self) -> tuple[int, ...]:
        return self.graph.neighbours[self.index]

    def expect(self, sender: int, message: Message, kind: str, step: int, size: int | None) -> None:
        """Refuse a message that is not the one due. A `size` of None admits any."""
        if message.kind != kind or message.step != step or size not in (len(message.values), None):
            raise JobError(
                f"{self.graph.names[sender]} and {self.name} are not running the same steps: "
                f"{self.name} expected {kind!r} for step {step}, and got {message.kind!r} with "
                f"{len(message.values)} values for step {message.step}\n"
                "Every site must make the same calls in the same order, on arrays of one shape."
            )
