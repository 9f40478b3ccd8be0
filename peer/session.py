"""The run loop: drives the method's programs over real links."""

import math
import os
import threading
import time
from types import TracebackType
from typing import Self

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from coordinator_free.errors import JobError, NetworkError, SubpertError
from coordinator_free.network import Network
from coordinator_free.protocols.node import Message, Node, Outcome, Program
from coordinator_free.settings import Settings
from peer.events import Events
from peer.link.sockets import TICK_SECONDS, Sockets
from peer.link.switchboard import Switchboard, dials
from peer.link.tls import Credentials
from peer.site import Site
from peer.view import ViewWriter

#: A wait of one tick may end a little early.
_DUE_SECONDS = 0.9 * TICK_SECONDS


def secret_bytes(count: int) -> bytes:
    """From the operating system, stretched by AES-CTR where that is faster. It keeps no state."""
    if count <= 2**16:
        return os.urandom(count)
    cipher = Cipher(algorithms.AES(os.urandom(32)), modes.CTR(bytes(16)))
    return cipher.encryptor().update(bytes(count))


class Session:
    """Use it in a `with` block: entering links up, and leaving tells the neighbours how it ended.

    The calling thread does the I/O while it waits for a message. While it computes, a second
    thread keeps the links alive, so that a slow peer is not taken for a dead one.
    """

    def __init__(self, site: Site, settings: Settings, events: Events) -> None:
        self._site = site
        self._events = events
        self._names = site.roster.graph.names
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._last_tick = -math.inf
        self._view = site.view_path and ViewWriter(site.view_path, site.card.name)
        node = Node(site.roster.graph, site.index, self, secret_bytes, events.progress)
        self.network = Network(node, settings, self._run)
        self.network.on_input = self._view.own_input if self._view else None

        dialled = {j: site.address_of(j) for j in node.neighbours if dials(site.index, j)}
        credentials = Credentials(site.key, site.contexts)
        self._sockets = Sockets(site.listener(), dialled)
        self._board = Switchboard(
            site.roster,
            credentials,
            self._sockets,
            timeout=site.timeout,
            seal_all=settings.encrypt_all,
            now=time.monotonic(),
        )

    @property
    def messages_sent(self) -> int:
        return self._board.messages_sent

    @property
    def bytes_sent(self) -> int:
        return self._board.bytes_sent

    def __enter__(self) -> Self:
        try:
            self._link_up()
        except BaseException as error:
            self.close(error)
            raise
        threading.Thread(target=self._keep_alive, name="keep-alive", daemon=True).start()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self.close(error)

    def close(self, error: BaseException | None = None) -> None:
        if self._closed.is_set():
            return
        self._closed.set()
        with self._lock:
            try:
                self._board.close(error, time.monotonic())
                while not self._board.is_settled(time.monotonic()):
                    self._service(TICK_SECONDS)
            finally:
                self._sockets.close()

    def check(self) -> None:
        """Raise any failure that the links have met meanwhile."""
        if self._board.failure:
            raise self._board.failure

    def send(self, neighbour: int, message: Message, *, sealed: bool = False) -> None:
        if self._view:
            self._view.sent(self._names[neighbour], message)
        with self._lock:
            self._board.send(neighbour, message, sealed=sealed)

    def broadcast(self, message: Message) -> None:
        if self._view:
            for neighbour in self._board.links:
                self._view.sent(self._names[neighbour], message)
        with self._lock:
            self._board.broadcast(message)

    def _link_up(self) -> None:
        warned = set()
        while True:
            missing = self._board.missing
            self._events.waiting([self._names[j] for j in missing], len(self._board.links))
            if not missing:
                return
            self._service(TICK_SECONDS)
            self.check()
            for neighbour in self._board.missing:
                trouble = self._board.trouble_with(neighbour) or self._lookup_trouble(neighbour)
                if trouble and neighbour not in warned:
                    warned.add(neighbour)
                    self._events.warn(f"{trouble}\nStill waiting for {self._names[neighbour]}.")

    def _lookup_trouble(self, neighbour: int) -> str | None:
        resolver = self._sockets.resolvers.get(neighbour)
        if resolver and resolver.unknown_name:
            return f"the host name {resolver.address.host} does not resolve"
        return None

    def _run(self, program: Program[Outcome], /) -> Outcome:
        if self._closed.is_set():
            raise JobError("the session is closed\nMake all calls inside its `with` block.")
        self.check()
        links = self._board.links
        try:
            neighbour = next(program)
            while True:
                inbox = links[neighbour].inbox
                if not inbox:
                    with self._lock:
                        self._wait_for(neighbour)
                message = inbox.popleft()
                if self._view:
                    self._view.received(self._names[neighbour], message)
                neighbour = program.send(message)
        except StopIteration as finished:
            outcome: Outcome = finished.value
            return outcome

    def _wait_for(self, neighbour: int) -> None:
        board, link = self._board, self._board.links[neighbour]
        now = started = time.monotonic()
        while not link.inbox:
            if board.failure:
                raise board.failure
            if link.ended:
                raise JobError(
                    f"{link.card.name} finished while {self._site.card.name} still had steps to run"
                    "\nEvery site must make the same calls in the same order."
                )
            if now - started > self._site.max_wait:
                raise NetworkError(
                    f"{link.card.name} is alive but has sent nothing for {now - started:.0f} s\n"
                    "If it, or a peer that it waits for, needs longer, raise --max-wait."
                )
            if board.has_backlog:
                self._service(TICK_SECONDS)
            elif (since := now - self._last_tick) >= _DUE_SECONDS and (
                # While messages flow, a tick looks at every link and finds nothing to do.
                now - started >= _DUE_SECONDS or since >= board.calm_tick_seconds
            ):
                self._service(0)
            else:
                self._sockets.wait_on(neighbour, board, now)
            if not link.inbox:
                now = time.monotonic()

    def _service(self, wait_seconds: float) -> None:
        self._sockets.sweep(self._board, wait_seconds)
        if (now := time.monotonic()) - self._last_tick >= _DUE_SECONDS:
            self._last_tick = now
            self._board.tick(now)

    def _keep_alive(self) -> None:
        while not self._closed.wait(TICK_SECONDS):
            is_due = time.monotonic() - self._last_tick >= _DUE_SECONDS
            if not is_due or not self._lock.acquire(blocking=False):
                continue
            try:
                if not self._closed.is_set():
                    self._service(0)
                    if self._board.failure:  # the others need not wait for our computation
                        self._board.close(self._board.failure, time.monotonic())
            except SubpertError as error:
                self._board.failure = error
            finally:
                self._lock.release()
