"""ZeroMQ: one ROUTER to listen, and one DEALER for each neighbour that this peer dials."""

import socket
import time
from collections.abc import Container, Mapping
from contextlib import ExitStack
from typing import Protocol

import zmq

from peer.identity.address import Address
from peer.link import wire
from peer.link.channel import WINDOW
from peer.link.doorkeeper import MAX_STRANGERS, Doorkeeper
from peer.link.listening import Resolver, room_for_files
from peer.link.wire import Buffer

TICK_SECONDS = 0.2
_LOOKUP_SECONDS = 2.0
_FRAMES_A_SWEEP = 64
_DONT_WAIT, _MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)
_READABLE = int(zmq.POLLIN)

_Socket = zmq.Socket[bytes]


class Receiver(Protocol):
    @property
    def routes(self) -> Container[bytes]: ...

    def from_dialled(
        self, neighbour: int, data: Buffer, now: float, body: Buffer = b""
    ) -> None: ...

    def from_accepted(self, route: bytes, data: Buffer, now: float, body: Buffer = b"") -> None: ...


class Sockets:
    """Sending never blocks. A frame that cannot go now is dropped, and its link sends it again.

    The listener stays its owner's, and can serve the next job once this is closed.
    """

    def __init__(self, listener: socket.socket | None, dialled: Mapping[int, Address]) -> None:
        self.dialled = tuple(dialled)
        self._cleanup = ExitStack()
        self._cleanup.enter_context(room_for_files(2 * MAX_STRANGERS + 4 * len(dialled) + 64))
        self._context = zmq.Context()
        self._cleanup.callback(self._context.destroy)
        self._context.set(zmq.MAX_SOCKETS, max(1024, 2 * len(dialled) + 16))
        self._poller = zmq.Poller()
        self._resolvers = {neighbour: Resolver(address) for neighbour, address in dialled.items()}
        for resolver in self._resolvers.values():
            self._cleanup.callback(resolver.close)
        self._dealers: dict[int, _Socket] = {}
        self._neighbour_of: dict[_Socket, int] = {}
        self._targets: dict[int, Address] = {}
        self._unanswered = dict.fromkeys(dialled, 0.0)
        self._router = self._new_socket(zmq.ROUTER)
        self._doorkeeper: Doorkeeper | None = None
        if listener:
            self._listen(listener)
        self._dial_the_unanswered(time.monotonic())

    def to_dialled(self, neighbour: int, frame: bytes, body: Buffer = b"") -> None:
        try:
            dealer = self._dealers[neighbour]
            dealer.send(frame, _MORE if body else _DONT_WAIT)
        except (zmq.Again, KeyError):
            return
        if body:
            dealer.send(body, _DONT_WAIT, copy=False)

    def to_accepted(self, route: bytes, frame: bytes, body: Buffer = b"") -> None:
        self._router.send(route, _MORE)
        self._router.send(frame, _MORE if body else _DONT_WAIT)
        if body:
            self._router.send(body, _DONT_WAIT, copy=False)

    def redial(self, neighbour: int) -> None:
        if dealer := self._dealers.pop(neighbour, None):
            self._poller.unregister(dealer)
            del self._neighbour_of[dealer], self._targets[neighbour]
            dealer.close(linger=0)
        self._unanswered.setdefault(neighbour, 0.0)

    def trouble_with(self, neighbour: int) -> str | None:
        resolver = self._resolvers.get(neighbour)
        if resolver and resolver.unknown_name:
            return f"the host name {resolver.address.host} does not resolve"
        return None

    def wait_on(self, neighbour: int, receiver: Receiver, now: float) -> None:
        """Take one frame from the socket that serves this neighbour, waiting at most a tick.

        That is much cheaper than polling every socket.
        """
        if neighbour in self._unanswered:
            self.sweep(receiver, TICK_SECONDS)
        else:
            self._take(self._dealers.get(neighbour, self._router), receiver, 0, now)

    def sweep(self, receiver: Receiver, wait_seconds: float) -> None:
        """Take what has arrived on any socket."""
        if self._unanswered:
            self._dial_the_unanswered(time.monotonic())
        ready = self._poller.poll(int(1000 * wait_seconds))
        now = time.monotonic()
        for source, _ in ready:
            for _ in range(_FRAMES_A_SWEEP):
                self._take(source, receiver, _DONT_WAIT, now)
                if not int(source.getsockopt(zmq.EVENTS)) & _READABLE:
                    break

    def close(self) -> None:
        self._cleanup.close()

    def _take(self, source: _Socket, receiver: Receiver, flags: int, now: float) -> None:
        """Surplus parts on a trusted connection are taken for frames, and fail their tags."""
        try:
            route = source.recv(flags) if source is self._router else None
            if route is not None and route not in receiver.routes:
                self._take_from_stranger(route, receiver, now)
                return
            data = source.recv(flags)
        except zmq.Again:
            return
        body: Buffer = b""
        if len(data) == wire.HEADER_SIZE and source.getsockopt(zmq.RCVMORE):
            body = source.recv(flags, False).buffer
        if route is None:
            neighbour = self._neighbour_of[source]
            if self._unanswered:
                self._unanswered.pop(neighbour, None)
            receiver.from_dialled(neighbour, data, now, body)
        else:
            receiver.from_accepted(route, data, now, body)

    def _take_from_stranger(self, route: bytes, receiver: Receiver, now: float) -> None:
        if not self._router.getsockopt(zmq.RCVMORE):  # a surplus part, and no route
            return
        frame = self._router.recv(_DONT_WAIT, False)
        if frame.more:
            while self._router.recv(_DONT_WAIT, False).more:
                pass
            return
        receiver.from_accepted(route, frame.buffer, now)
        if self._doorkeeper and route in receiver.routes:
            self._doorkeeper.trust(int(frame.get(zmq.SRCFD)))

    def _new_socket(self, kind: int) -> _Socket:
        made = self._context.socket(kind)
        made.setsockopt(zmq.MAXMSGSIZE, wire.MAX_FRAME)
        made.setsockopt(zmq.SNDHWM, 4 * WINDOW)
        made.setsockopt(zmq.RCVHWM, 4 * WINDOW)
        made.setsockopt(zmq.RCVTIMEO, int(1000 * TICK_SECONDS))
        made.setsockopt(zmq.LINGER, 20)  # all that matters is acknowledged before we close
        self._poller.register(made, zmq.POLLIN)
        return made

    def _listen(self, listener: socket.socket) -> None:
        port = listener.getsockname()[1]
        self._doorkeeper = Doorkeeper(self._router, port)
        self._cleanup.callback(self._doorkeeper.close)
        copy = listener.dup()  # ZeroMQ closes the one that it is given
        copy.setblocking(False)
        self._router.setsockopt(zmq.PROBE_ROUTER, 1)
        self._router.setsockopt(zmq.USE_FD, copy.detach())
        self._router.bind(f"tcp://127.0.0.1:{port}")  # with USE_FD, the address is only a label

    def _dial_the_unanswered(self, now: float) -> None:
        for neighbour, next_lookup in list(self._unanswered.items()):
            resolver = self._resolvers[neighbour]
            if now >= next_lookup:
                self._unanswered[neighbour] = now + _LOOKUP_SECONDS
                resolver.look_again()
            if (target := resolver.found) and target != self._targets.get(neighbour):
                self.redial(neighbour)
                self._dial(neighbour, target)

    def _dial(self, neighbour: int, target: Address) -> None:
        dealer = self._new_socket(zmq.DEALER)
        # Not IMMEDIATE: with it, a disconnection discards frames that have arrived unread.
        dealer.setsockopt(zmq.IPV6, ":" in target.host)
        dealer.setsockopt(zmq.CONNECT_TIMEOUT, 3000)
        dealer.setsockopt(zmq.RECONNECT_IVL, 25)
        dealer.setsockopt(zmq.RECONNECT_IVL_MAX, 500)
        dealer.connect(f"tcp://{target}")
        self._dealers[neighbour] = dealer
        self._neighbour_of[dealer] = neighbour
        self._targets[neighbour] = target
