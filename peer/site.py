"""What one site chooses for itself, as opposed to the job that all share."""

import socket
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from coordinator_free.errors import InputError
from coordinator_free.settings import require_seconds
from peer.identity.address import Address
from peer.identity.keys import Card, Key
from peer.identity.roster import Roster
from peer.link.listening import default_listen_address, listen
from peer.link.sockets import Sockets

DEFAULT_TIMEOUT = 120.0
DEFAULT_MAX_WAIT = 6 * 3600.0


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Site:
    roster: Roster
    key: Key
    #: An address to bind, or a socket that already listens and that outlasts the job.
    listen: Address | socket.socket | None = None
    #: By neighbour: an address to dial instead of the one on its card, such as a tap's.
    via: Mapping[str, Address] = field(default_factory=dict)
    #: Seconds to wait for a neighbour to appear, or for one that has gone silent.
    timeout: float = DEFAULT_TIMEOUT
    #: Seconds to wait for a neighbour that is alive but still computing.
    max_wait: float = DEFAULT_MAX_WAIT
    #: Play the corrupt party of a demonstration, and write the whole view here.
    view_path: Path | None = None

    def __post_init__(self) -> None:
        require_seconds("timeout", self.timeout)
        require_seconds("max_wait", self.max_wait)
        neighbours = self.roster.graph.neighbours[self.index]
        for name in self.via:
            if (other := self.roster.index(name)) not in neighbours:
                raise InputError(
                    f"--via names {name}, which is not a neighbour of {self.card.name}\n"
                    "The network file lists the edges."
                )
            if not self.roster.dials(self.index, other):
                raise InputError(
                    f"{self.card.name} does not dial {name}: the name that sorts first dials\n"
                    f"Point the relay at {self.card.address}, and give `--via "
                    f"{self.card.name}=HOST:PORT` at {name} instead."
                )

    @cached_property
    def index(self) -> int:
        return self.roster.index_of_key(self.key)

    @property
    def card(self) -> Card:
        return self.roster.cards[self.index]

    def address_of(self, neighbour: int) -> Address:
        card = self.roster.cards[neighbour]
        return self.via.get(card.name, card.address)

    def listener(self) -> AbstractContextManager[socket.socket]:
        if isinstance(self.listen, socket.socket):
            return nullcontext(self.listen)
        return listen(self.listen or default_listen_address(self.card.address))

    @contextmanager
    def open_transport(self) -> Iterator[Sockets]:
        """The connections for one job."""
        neighbours = self.roster.graph.neighbours[self.index]
        dialled = {j: self.address_of(j) for j in neighbours if self.roster.dials(self.index, j)}
        with self.listener() as listener, closing(Sockets(listener, dialled)) as sockets:
            yield sockets
