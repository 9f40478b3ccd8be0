"""Asking each neighbour to prove its key, without starting a job or disturbing one."""

import socket
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from peer.identity.keys import Card
from peer.link import handshake, wire
from peer.link.handshake import Caller, Reception
from peer.link.sockets import TICK_SECONDS, Sockets
from peer.link.tls import Credentials
from peer.link.wire import Buffer, WireError
from peer.site import Site

#: Having heard from all, stay this long for neighbours who are checking too and have yet to ask.
_COURTESY_SECONDS = 3.0
NO_ANSWER = "no answer"


class Probe:
    """A neighbour answers if it runs a peer, or a probe of its own."""

    #: A probe makes no lasting links, so it trusts no connection.
    routes: tuple[bytes, ...] = ()

    def __init__(self, site: Site, listener: socket.socket | None) -> None:
        credentials = Credentials(site.key)
        self._site = site
        self._cards = {j: site.roster.cards[j] for j in site.roster.graph.neighbours[site.index]}
        self._yet_to_ask = {card.name for card in self._cards.values()} if listener else set()
        self._sockets = Sockets(listener, {j: site.address_of(j) for j in self._cards})
        self._reception = Reception(credentials, list(self._cards.values()))
        self._callers = {
            j: Caller(
                credentials,
                site.card.name,
                card,
                partial(self._sockets.to_dialled, j),
                only_check=True,
            )
            for j, card in self._cards.items()
        }

    def run(self, on_wait: Callable[[list[str], int], None]) -> dict[Card, str | None]:
        """For each neighbour, what is wrong, or None if each end has accepted the other's key."""
        deadline = time.monotonic() + self._site.timeout
        try:
            while (now := time.monotonic()) < deadline:
                silent = [j for j in self._callers if self._finding(j) == NO_ANSWER]
                on_wait([self._cards[j].name for j in silent], len(self._cards))
                if not silent:
                    deadline = min(deadline, now + _COURTESY_SECONDS * bool(self._yet_to_ask))
                self._sockets.sweep(self, TICK_SECONDS)
                for neighbour in silent:
                    self._callers[neighbour].tick(now)
        finally:
            self._sockets.close()
        return {card: self._finding(j) for j, card in self._cards.items()}

    def from_dialled(self, neighbour: int, data: Buffer, now: float, body: Buffer = b"") -> None:
        caller = self._callers[neighbour]
        if caller.checked:
            return
        if not data:
            caller.call(now)
        with suppress(WireError):
            caller.receive(wire.decode_frame(data), now)

    def from_accepted(self, route: bytes, data: Buffer, now: float, body: Buffer = b"") -> None:
        reply = partial(self._sockets.to_accepted, route)
        with suppress(WireError):
            if arrival := self._reception.receive(wire.decode_frame(data), reply, now):
                self._yet_to_ask.discard(arrival.card.name)
                reason = handshake.CHECKED if arrival.only_check else handshake.BUSY
                reply(wire.handshake_frame(wire.REFUSAL, arrival.attempt, reason))

    def _finding(self, neighbour: int) -> str | None:
        caller = self._callers[neighbour]
        return None if caller.checked else caller.trouble or NO_ANSWER
