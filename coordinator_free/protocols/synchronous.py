"""The synchronous solve: in each round every node broadcasts x and hears all its neighbours."""

from collections.abc import Mapping

import numpy as np

from coordinator_free.arrays import Vector
from coordinator_free.optimization.optimizers import SYNCHRONOUS, Optimizer
from coordinator_free.optimization.problems import LocalProblem
from coordinator_free.protocols.node import Message, Node, Program
from coordinator_free.protocols.opening import exchange_masks
from coordinator_free.protocols.plan import Plan, Solved
from coordinator_free.protocols.stopping import Monitor


def solve_synchronously(
    node: Node, plan: Plan, problem: LocalProblem, offsets: Mapping[int, Vector]
) -> Program[Solved]:
    """Minimise the sum of all nodes' problems, with x_i − x_j = offsets[j] (zero if absent)."""
    neighbours, step, size = node.neighbours, plan.step, plan.size
    sent, received = yield from exchange_masks(node, plan)
    optimizer: Optimizer = SYNCHRONOUS[plan.optimizer](
        problem, len(neighbours), plan.steps, sent, received
    )
    monitor = Monitor(node, plan)
    offset_sum = sum(offsets.values(), np.zeros(size))
    last_x = np.zeros(size)
    heard = {}

    for number in range(1, plan.max_rounds + 1):
        x = optimizer.next_x()
        described = plan.described if number == 1 else None
        node.port.broadcast(Message("x", step, number, x, monitor.window, described))
        pulls = offset_sum.copy()
        windows = []
        for neighbour in neighbours:
            message = yield neighbour
            node.expect(neighbour, message, "x", step, size)
            pulls += message.values
            heard[neighbour] = message.values
            windows.append(message.note)
        optimizer.absorb(x, pulls)
        pulls *= 1 / len(neighbours)
        error = monitor.advance(monitor.residual(x, last_x, pulls), windows, number)
        if error is not None:
            return Solved(x, error, number, heard)
        last_x = x
    raise monitor.rule.out_of_rounds()
