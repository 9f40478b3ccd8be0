"""Local problems: the one place where an optimizer touches a site's data."""

from typing import Protocol

from coordinator_free.arrays import Vector


class LocalProblem(Protocol):
    """A convex function f of a vector with `size` entries."""

    @property
    def size(self) -> int: ...

    def minimise(self, weight: float, linear: Vector) -> Vector:
        """A new array holding the x that minimises f(x) + (weight/2)‖x‖² − linearᵀx."""


class Average:
    """f(x) = ½‖x − s‖², whose sum over all peers is least at the mean of their s."""

    def __init__(self, values: Vector) -> None:
        self.values = values
        self.size = len(values)

    def minimise(self, weight: float, linear: Vector) -> Vector:
        x = self.values + linear
        x /= 1 + weight
        return x
