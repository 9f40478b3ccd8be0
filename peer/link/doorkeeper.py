"""Limits on connections that have not yet proved who they are.

ZeroMQ bounds the size of one frame, but neither the number of connections nor the parts of one
message, which it holds in memory until the last arrives. It cannot drop a connection either. So
the doorkeeper watches the accepted TCP sockets, and shuts down those of strangers who overstay.
"""

import ctypes
import socket
import struct
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import zmq

MAX_STRANGERS = 256
MAX_STRANGER_BYTES = 2**14
MAX_STRANGER_SECONDS = 30.0
_IDLE_SECONDS = 1.0
_BUSY_SECONDS = 0.02
_BUSY_TIMESPEC = struct.pack("@2l", 0, int(1e9 * _BUSY_SECONDS))
#: Where Linux puts tcpi_bytes_received in its struct tcp_info.
_TCP_INFO = struct.Struct("=128xQ")
_EVENT = struct.Struct("=HI")
_ACCEPTED, _READABLE = int(zmq.EVENT_ACCEPTED), int(zmq.POLLIN)

if sys.platform == "linux":  # Python cannot sleep by any clock but the wall's
    _clock_nanosleep = ctypes.CDLL(None).clock_nanosleep


class Doorkeeper:
    """It patrols in a thread that goes by CPU time, and in an idle process on its owner's `tick`.

    A flood must use this process's CPU time to fill its memory. By that clock the thread is as
    quick to catch one, and never wakes a peer that waits for a neighbour or for a core.
    """

    def __init__(self, router: "zmq.Socket[bytes]", port: int) -> None:
        self._router, self._port = router, port
        router.monitor(place := f"inproc://door-{port}", _ACCEPTED | zmq.EVENT_DISCONNECTED)
        self._events = router.context.socket(zmq.PAIR)
        self._events.setsockopt(zmq.RCVHWM, 0)  # a full queue would stall every link
        self._events.connect(place)
        #: By descriptor, the oldest first: when each was noticed.
        self._strangers: dict[int, float] = {}
        #: By descriptor: the far end. It tells a neighbour from a stranger who got the same number.
        self._trusted: dict[int, object] = {}
        self._last_patrol = time.monotonic()
        self._is_closing = False
        self._lock = threading.Lock()
        threading.Thread(target=self._watch, name="doorkeeper", daemon=True).start()

    def trust(self, descriptor: int) -> None:
        self._trusted[descriptor] = _far_end(descriptor)

    def tick(self, now: float) -> None:
        if now - self._last_patrol >= _IDLE_SECONDS and self._lock.acquire(blocking=False):
            try:
                self._patrol()
            finally:
                self._lock.release()

    def close(self) -> None:
        """The thread ends when it next wakes."""
        self._is_closing = True
        with self._lock:
            self._router.disable_monitor()
            self._events.close()

    def _watch(self) -> None:
        is_behind = False
        while not self._is_closing:
            if not is_behind:
                _sleep_while_idle()
            with self._lock:
                is_behind = not self._is_closing and self._patrol()

    def _patrol(self) -> bool:
        """Whether events are left. A crowd that comes and goes must not keep it from the others."""
        deadline = time.monotonic() + _BUSY_SECONDS
        while (is_behind := self._has_event()) and time.monotonic() < deadline:
            event, descriptor = _EVENT.unpack(self._events.recv())
            self._events.recv()  # our own address
            self._strangers.pop(descriptor, None)
            if event == _ACCEPTED:
                self._strangers[descriptor] = time.monotonic()

        now = self._last_patrol = time.monotonic()
        staying = 0
        for descriptor, noticed in reversed(list(self._strangers.items())):
            if not self._is_trusted(descriptor):
                has_room = staying < MAX_STRANGERS and now - noticed < MAX_STRANGER_SECONDS
                if has_room and _bytes_received(descriptor) <= MAX_STRANGER_BYTES:
                    staying += 1
                    continue
                self._show_out(descriptor)
            del self._strangers[descriptor]
        return is_behind

    def _has_event(self) -> bool:
        return bool(int(self._events.getsockopt(zmq.EVENTS)) & _READABLE)

    def _is_trusted(self, descriptor: int) -> bool:
        known = self._trusted.get(descriptor)
        return known is not None and known == _far_end(descriptor)

    def _show_out(self, descriptor: int) -> None:
        with suppress(OSError), ExitStack() as stack:
            connection = stack.enter_context(_borrowed(descriptor))
            # A copy stays this connection, even if ZeroMQ closes its own and the number is reused.
            with suppress(OSError):  # a crowd may have taken the last descriptor
                stack.callback(socket.close, copy := socket.dup(descriptor))
                connection = stack.enter_context(_borrowed(copy))
            if connection.getsockname()[1:2] == (self._port,):
                connection.shutdown(socket.SHUT_RDWR)


def _sleep_while_idle() -> None:
    """Until this process has worked for a little, or by the wall where that cannot be asked."""
    if sys.platform != "linux":
        time.sleep(5 * _BUSY_SECONDS)
    elif _clock_nanosleep(time.CLOCK_PROCESS_CPUTIME_ID, 0, _BUSY_TIMESPEC, None):
        time.sleep(_BUSY_SECONDS)  # refused, as in some sandboxes


@contextmanager
def _borrowed(descriptor: int) -> Iterator[socket.socket]:
    connection = socket.socket(fileno=descriptor)
    try:
        yield connection
    finally:
        connection.detach()


def _far_end(descriptor: int) -> object:
    with suppress(OSError), _borrowed(descriptor) as connection:
        return connection.getpeername()
    return None


def _bytes_received(descriptor: int) -> int:
    """Zero for one that has just left, and where the system does not say."""
    if sys.platform == "linux":
        with suppress(OSError), _borrowed(descriptor) as connection:
            info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
            return int(_TCP_INFO.unpack(info.ljust(_TCP_INFO.size, b"\0"))[0])
    return 0
