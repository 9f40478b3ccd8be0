"""Child processes that take orders over a private line and never outlive the launcher."""

import gc
import os
import selectors
import shutil
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Self

from coordinator_free.errors import NetworkError, SubpertError, shared_error
from deploy.launcher.line import Line
from deploy.launcher.processes import FORKS, start_process
from deploy.launcher.scheduling import take_long_turns

#: How long the peer that caused a failure gets to report it in its own words.
_FIRST_HAND_SECONDS = 2.0
_STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)}

#: Runs in a child. It may await one order, after which the launcher only listens.
Role = Callable[[Line, Callable[[], Any]], None]


class Child:
    def __init__(
        self, name: str, role: Role, scratch: Path, strays: Sequence[socket.socket], order: object
    ) -> None:
        self.name = name
        ours, theirs = socket.socketpair()
        self.line = Line(ours)
        inherited = [ours, *strays] if FORKS else []
        with theirs:
            self.process = start_process(partial(_live, role, theirs, inherited, scratch, order))

    def order(self, details: object) -> None:
        try:
            self.line.say("order", details)
        except OSError:
            raise self.died() from None

    def hear(self) -> list[Any]:
        try:
            return self.line.hear()
        except (EOFError, OSError):
            raise self.died() from None

    def died(self) -> NetworkError:
        self.process.join(_FIRST_HAND_SECONDS)
        code = self.process.exitcode or 0
        how = f"was killed by signal {-code}" if code < 0 else f"ended with status {code}"
        return NetworkError(
            f"lost {self.name}: its process {self.process.pid} {how}\n"
            "If memory ran out, use fewer peers or smaller data."
        )


class Children:
    """Leaving the `with` block ends every child that still runs, by its process id."""

    def __init__(self, scratch: Path) -> None:
        self.all: list[Child] = []
        self._scratch = scratch

    def __enter__(self) -> Self:
        gc.freeze()  # or each child's collector would touch, and so copy, the shared pages
        take_long_turns()
        return self

    def __exit__(self, *error: object) -> None:
        self.end()

    def end(self) -> None:
        handlers = {stop: signal.signal(stop, signal.SIG_IGN) for stop in _STOP_SIGNALS}
        try:
            for child in self.all:
                child.process.kill()
            for child in self.all:
                child.process.join(10)
                child.line.connection.close()
        finally:
            for stop, handler in handlers.items():
                signal.signal(stop, handler)

    def start(
        self, name: str, role: Role, strays: Sequence[socket.socket] = (), order: object = None
    ) -> Child:
        """`strays` are open here and belong to others, so a forked child closes them.

        An `order` that is known already need not be sent.
        """
        elders = [child.line.connection for child in self.all]
        try:
            self.all.append(Child(name, role, self._scratch, [*elders, *strays], order))
        except OSError as error:
            raise NetworkError(
                f"cannot start {name}: {error.strerror}\nUse fewer peers, or raise the ulimit."
            ) from None
        return self.all[-1]

    def listen(
        self, awaited: Sequence[Child], last_word: str, seconds: float
    ) -> Iterator[tuple[Child, list[Any]]]:
        """What the children say, until each awaited one has said `last_word` or any has failed.

        Every `seconds` without a word is reason to give up.
        """
        remaining = set(awaited)
        hearsay: SubpertError | None = None
        deadline = time.monotonic() + seconds
        with selectors.DefaultSelector() as speakers:
            for child in self.all:
                speakers.register(child.line.connection, selectors.EVENT_READ, child)
            while remaining:
                ready = speakers.select(max(0.0, deadline - time.monotonic()))
                if not ready:
                    raise hearsay or _silence(min(child.name for child in remaining), seconds)
                for key, _ in ready:
                    child, heard = key.data, key.data.hear()
                    if heard[0] == "error":
                        _, status, message, relayed = heard
                        if not relayed:
                            raise shared_error(status, message)
                        hearsay = hearsay or shared_error(status, message)
                        deadline = min(deadline, time.monotonic() + _FIRST_HAND_SECONDS)
                        speakers.unregister(key.fileobj)
                        continue
                    if not hearsay:
                        deadline = time.monotonic() + seconds
                    if heard[0] == last_word:
                        remaining.discard(child)
                        speakers.unregister(key.fileobj)
                    yield child, heard


def _silence(name: str, seconds: float) -> NetworkError:
    return NetworkError(
        f"lost {name}: no word for {seconds:g} s\n"
        "It may be frozen. If the machine is just busy, raise --timeout."
    )


def _live(
    role: Role,
    connection: socket.socket,
    inherited: list[socket.socket],
    scratch: Path,
    order: object,
) -> None:
    for stray in inherited:
        stray.close()
    for stop in _STOP_SIGNALS:  # a terminal sends these to the launcher too, which ends us
        signal.signal(stop, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    line = Line(connection)

    def orphaned() -> None:
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(NetworkError.status)

    def watch_launcher() -> None:
        with suppress(OSError):
            connection.recv(1)  # it says nothing more, so this returns only if it dies
        orphaned()

    def await_order() -> Any:
        details = line.hear()[1] if order is None else order
        threading.Thread(target=watch_launcher, daemon=True).start()
        return details

    try:
        try:
            role(line, await_order)
        except SubpertError as error:
            line.say("error", error.status, str(error), error.relayed)
    except (EOFError, ConnectionError):
        orphaned()
