"""Masks that are exchanged ahead, so that several sums by the tree share one opening."""

import numpy as np

from coordinator_free.arrays import Vector
from coordinator_free.optimization.steps import Steps
from coordinator_free.protocols.node import Node, Program
from coordinator_free.protocols.opening import exchange_masks
from coordinator_free.protocols.plan import Plan

#: The `problem` of an exchange that solves nothing.
STOCK = "stock"
#: In the `public` facts of a sum that draws on a stock: its step, and the first value taken.
TAKEN_FROM = "masks_from"


class Stock:
    """This peer's masks received less those sent, at unit variance. Each value is taken once."""

    def __init__(self, step: int, net_masks: Vector) -> None:
        self._step = step
        self._masks = net_masks
        self._taken = 0

    def __len__(self) -> int:
        return len(self._masks) - self._taken

    @property
    def place(self) -> dict[str, list[int]]:
        """For the plan of the sum that takes next."""
        return {TAKEN_FROM: [self._step, self._taken]}

    def take(self, plan: Plan) -> Vector:
        masks = self._masks[self._taken : self._taken + plan.size]
        self._taken += plan.size
        return plan.noise * masks


def exchange_stock(node: Node, step: int, size: int) -> Program[Stock]:
    plan = Plan(
        step=step,
        label="masks for later sums",
        problem=STOCK,
        size=size,
        scale=np.ones(1),
        deviation=1.0,
        relative=True,
        optimizer="tree",
        schedule="sync",
        steps=Steps(0.0),
        tolerance=1.0,
        max_rounds=0,
    )
    sent, received = yield from exchange_masks(node, plan)
    return Stock(step, received - sent)
