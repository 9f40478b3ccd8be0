"""Limits on connections that have not yet proved who they are.

ZeroMQ bounds the size of one frame, but neither the number of connections nor the parts of one
message, which it holds in memory until the last arrives. It cannot drop a connection either. So
this thread watches the accepted TCP sockets, and shuts down those of strangers who overstay.
"""

import socket
import struct
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import zmq

MAX_STRANGERS = 256
MAX_STRANGER_BYTES = 2**14
MAX_STRANGER_SECONDS = 30.0
_PATROL_SECONDS = 0.02
#: Where Linux puts tcpi_bytes_received in its struct tcp_info.
_BYTES_RECEIVED = struct.Struct("=128xQ")

#: A descriptor and its remote address. Descriptors alone are reused.
_Connection = tuple[int, object]


class Doorkeeper:
    def __init__(self, router: "zmq.Socket[bytes]", port: int) -> None:
        self._port = port
        self._events = router.get_monitor_socket(zmq.EVENT_ACCEPTED | zmq.EVENT_MONITOR_STOPPED)
        self._strangers: dict[_Connection, float] = {}
        self._trusted: dict[int, object] = {}
        threading.Thread(target=self._watch, name="doorkeeper", daemon=True).start()

    def trust(self, descriptor: int) -> None:
        with suppress(OSError), _borrowed(descriptor) as connection:
            self._trusted[descriptor] = connection.getpeername()

    def _watch(self) -> None:
        next_patrol = 0.0
        with self._events, suppress(zmq.ContextTerminated):
            while True:
                if self._events.poll(int(1000 * _PATROL_SECONDS) if self._strangers else None):
                    event, descriptor = struct.unpack("=HI", self._events.recv_multipart()[0])
                    if event == zmq.EVENT_MONITOR_STOPPED:
                        return
                    with suppress(OSError), _borrowed(descriptor) as connection:
                        self._strangers[descriptor, connection.getpeername()] = time.monotonic()
                if time.monotonic() >= next_patrol or len(self._strangers) > 2 * MAX_STRANGERS:
                    self._patrol()
                    next_patrol = time.monotonic() + _PATROL_SECONDS

    def _patrol(self) -> None:
        too_old = time.monotonic() - MAX_STRANGER_SECONDS
        staying: list[tuple[_Connection, float]] = []
        for (descriptor, remote), arrived in reversed(self._strangers.items()):
            if self._trusted.get(descriptor) == remote:
                continue
            with suppress(OSError), _borrowed(descriptor) as connection:
                if connection.getpeername() != remote or connection.getsockname()[1] != self._port:
                    continue
                crowded = len(staying) >= MAX_STRANGERS
                if crowded or arrived < too_old or _bytes_received(connection) > MAX_STRANGER_BYTES:
                    connection.shutdown(socket.SHUT_RDWR)
                else:
                    staying.append(((descriptor, remote), arrived))
        self._strangers = dict(reversed(staying))


@contextmanager
def _borrowed(descriptor: int) -> Iterator[socket.socket]:
    """A copy of one of ZeroMQ's sockets, which stays the same socket if ZeroMQ closes its own."""
    copy = socket.dup(descriptor)
    try:
        connection = socket.socket(fileno=copy)
    except OSError:
        socket.close(copy)
        raise
    with connection:
        yield connection


def _bytes_received(connection: socket.socket) -> int:
    if sys.platform != "linux":
        return 0
    info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _BYTES_RECEIVED.size)
    return int(_BYTES_RECEIVED.unpack(info)[0]) if len(info) == _BYTES_RECEIVED.size else 0
