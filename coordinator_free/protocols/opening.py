"""The sealed exchange of masks that opens a solve."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from coordinator_free.arrays import Vector
from coordinator_free.errors import JobError
from coordinator_free.noise import gaussian
from coordinator_free.protocols.node import Message, Node, Program
from coordinator_free.protocols.plan import Plan

_VALUES_A_DRAW = 2**14


def draws_mask(optimizer: str, node: int, neighbour: int) -> bool:
    """PDMM and ADMM have a mask in each direction. Dual ascent has one an edge."""
    # Alternating by parity spreads the work of drawing evenly.
    return optimizer in ("pdmm", "admm") or (node < neighbour) == ((node + neighbour) % 2 == 0)


def send_masks(node: Node, plan: Plan, note: Any = None) -> Iterator[Vector]:
    """Draw and send fresh masks as the caller takes them. Short ones are drawn together."""
    takers = [j for j in node.neighbours if draws_mask(plan.optimizer, node.index, j)]
    at_once = max(1, _VALUES_A_DRAW // plan.size)
    for start in range(0, len(takers), at_once):
        some = takers[start : start + at_once]
        drawn = gaussian(node.random_bytes, len(some) * plan.size).reshape(len(some), plan.size)
        for neighbour, mask in zip(some, plan.noise * drawn, strict=True):
            message = Message("duals", plan.step, 0, mask, note, plan.described)
            node.port.send(neighbour, message, sealed=True)
            yield mask


def receive_mask(node: Node, plan: Plan, neighbour: int) -> Program[Message]:
    message = yield neighbour
    expect_planned(node, plan.described, neighbour, message, "duals")
    node.expect(neighbour, message, "duals", plan.step, plan.size)
    return message


def expect_planned(
    node: Node, ours: dict[str, Any], neighbour: int, message: Message, kind: str
) -> None:
    """Refuse a message unless it is the one due, under the same plan as ours."""
    node.expect(neighbour, message, kind, ours["step"], None)
    if (theirs := message.plan or {}) != ours:
        differing = [key for key in ours | theirs if theirs.get(key) != ours.get(key)]
        raise JobError(
            f"step {ours['step']} is {theirs.get('label')!r} at {node.graph.names[neighbour]} and "
            f"{ours['label']!r} at {node.name}, and they differ in: {', '.join(differing)}\n"
            "Every site must run the same version of subpert, and pass the same arguments."
        )


def exchange_masks(node: Node, plan: Plan) -> Program[tuple[Vector, Vector]]:
    """The sum of the masks sent, and the sum of those received."""
    sent, received = np.zeros((2, plan.size))
    for mask in send_masks(node, plan):
        sent += mask
    for neighbour in node.neighbours:
        if draws_mask(plan.optimizer, neighbour, node.index):
            received += (yield from receive_mask(node, plan, neighbour)).values
    return starting_duals(plan, sent, received)


def starting_duals(plan: Plan, sent: Vector, received: Vector) -> tuple[Vector, Vector]:
    """The masks as they are, or for a user's problem their differences, which hide no less.

    Independent masks do not sum to zero, so they push all x the same way. A loss with a bounded
    gradient, such as Huber's, needs rounds in proportion to the noise to walk that back.
    """
    if plan.problem == "custom" and plan.optimizer != "dual-ascent":
        return sent - received, received - sent
    return sent, received
