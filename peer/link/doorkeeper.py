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
from contextlib import suppress

import zmq

MAX_STRANGERS = 256
MAX_STRANGER_BYTES = 2**14
MAX_STRANGER_SECONDS = 30.0
_PATROL_SECONDS = 1.0 if sys.platform == "linux" else 0.1
_BUSY_SECONDS = 0.02
_BUSY_TIMESPEC = struct.pack("@2l", 0, int(1e9 * _BUSY_SECONDS))
#: Where Linux puts tcpi_bytes_received in its struct tcp_info.
_TCP_INFO = struct.Struct("=128xQ")
_EVENT = struct.Struct("=HI")
_ACCEPTED, _READABLE = int(zmq.EVENT_ACCEPTED), int(zmq.POLLIN)

if sys.platform == "linux":  # Python cannot sleep by any clock but the wall's
    _clock_nanosleep = ctypes.CDLL(None).clock_nanosleep


class Doorkeeper:
    """It patrols on its owner's `tick`, and on Linux also in a thread that goes by CPU time.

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
        self._next_patrol = time.monotonic() + _PATROL_SECONDS
        self._lock = threading.Lock()
        if sys.platform == "linux":
            threading.Thread(target=self._patrol_while_busy, name="doorkeeper", daemon=True).start()

    def trust(self, descriptor: int) -> None:
        with self._lock:
            self._take_events()
            self._strangers.pop(descriptor, None)

    def tick(self, now: float) -> None:
        if now >= self._next_patrol:
            self._patrol()

    def close(self) -> None:
        """The thread ends when it next wakes."""
        with self._lock:
            self._router.disable_monitor()
            self._events.close()

    def _patrol(self) -> None:
        with self._lock:
            if self._events.closed:
                return
            self._take_events()
            now, staying = time.monotonic(), 0
            self._next_patrol = now + _PATROL_SECONDS
            for descriptor, noticed in reversed(list(self._strangers.items())):
                has_room = staying < MAX_STRANGERS and now - noticed < MAX_STRANGER_SECONDS
                if self._lets_stay(descriptor, has_room):
                    staying += 1
                else:
                    del self._strangers[descriptor]

    def _patrol_while_busy(self) -> None:
        while not self._events.closed:
            if _clock_nanosleep(time.CLOCK_PROCESS_CPUTIME_ID, 0, _BUSY_TIMESPEC, None):
                time.sleep(_BUSY_SECONDS)  # refused, as in some sandboxes
            self._patrol()

    def _take_events(self) -> None:
        while int(self._events.getsockopt(zmq.EVENTS)) & _READABLE:
            event, descriptor = _EVENT.unpack(self._events.recv())
            self._events.recv()  # our own address
            self._strangers.pop(descriptor, None)
            if event == _ACCEPTED:
                self._strangers[descriptor] = time.monotonic()

    def _lets_stay(self, descriptor: int, has_room: bool) -> bool:
        try:
            connection = _copy_of(descriptor)
        except OSError:  # it has just left, or we are short of descriptors: look again next time
            return True
        with connection, suppress(OSError):
            if connection.getsockname()[1:2] != (self._port,):  # the number has just been reused
                return False
            if has_room and _bytes_received(connection) <= MAX_STRANGER_BYTES:
                return True
            connection.shutdown(socket.SHUT_RDWR)
        return False


def _copy_of(descriptor: int) -> socket.socket:
    """A copy stays this connection, even if ZeroMQ closes its own and reuses the number."""
    copy = socket.dup(descriptor)
    try:
        return socket.socket(fileno=copy)
    except OSError:
        socket.close(copy)
        raise


def _bytes_received(connection: socket.socket) -> int:
    if sys.platform != "linux":
        return 0
    info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
    return int(_TCP_INFO.unpack(info.ljust(_TCP_INFO.size, b"\0"))[0])
