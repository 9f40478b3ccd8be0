"""The kinds of graph that users can ask for."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import TYPE_CHECKING

from coordinator_free.errors import InputError
from coordinator_free.graphs.graph import DisconnectedError, Graph, require_enough_peers

if TYPE_CHECKING:  # a command reads its flags without waiting for NumPy
    import numpy as np

TOPOLOGIES = ("geometric", "ring", "complete")


def numbered_names(count: int) -> list[str]:
    """peer-1 to peer-N, padded so that they sort in order."""
    return [f"peer-{number:0{len(str(count))}}" for number in range(1, count + 1)]


def build(topology: str, names: Sequence[str], rng: np.random.Generator) -> Graph:
    if topology not in TOPOLOGIES:
        raise InputError(f"there is no topology {topology!r}\nUse {', '.join(TOPOLOGIES)}.")
    if topology == "geometric":
        return geometric(names, rng)
    return ring(names) if topology == "ring" else complete(names)


def geometric(names: Sequence[str], rng: np.random.Generator) -> Graph:
    """Points in the unit square, linked within r² = 2 ln(n)/n, drawn again until connected."""
    count = len(names)
    require_enough_peers(count)
    radius_squared = 2 * math.log(count) / count
    while True:
        across, up = rng.random((2, count))
        edges = []
        for i in range(1, count):
            near = (across[:i] - across[i]) ** 2 + (up[:i] - up[i]) ** 2 <= radius_squared
            edges += [(j, i) for j in near.nonzero()[0].tolist()]
        try:
            return Graph(names, edges)
        except DisconnectedError:
            continue


def ring(names: Sequence[str]) -> Graph:
    return Graph(names, [(i, (i + 1) % len(names)) for i in range(len(names))])


def complete(names: Sequence[str]) -> Graph:
    return Graph(names, combinations(range(len(names)), 2))


def listed(names: Sequence[str], pairs: Iterable[Sequence[str]]) -> Graph:
    position = {name: i for i, name in enumerate(names)}
    try:
        edges = [(position[first], position[second]) for first, second in pairs]
    except KeyError as unknown:
        raise InputError(
            f"an edge names {unknown}, which is not a peer\nThe peers are {', '.join(names)}."
        ) from None
    except (TypeError, ValueError):
        raise InputError('the edges are not pairs of names\nGive [("a", "b"), ...].') from None
    return Graph(names, edges)
