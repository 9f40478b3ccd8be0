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
from contextlib import ExitStack, suppress
from typing import NamedTuple

import zmq

MAX_STRANGERS = 256
MAX_STRANGER_BYTES = 2**14
MAX_STRANGER_SECONDS = 30.0
_PATROL_SECONDS = 0.02
#: Where Linux puts tcpi_state and tcpi_bytes_received in its struct tcp_info.
_TCP_INFO = struct.Struct("=B127xQ")
_ESTABLISHED = 1


class _Stranger(NamedTuple):
    #: A copy of ZeroMQ's descriptor, which stays this connection even if ZeroMQ reuses the number.
    connection: socket.socket
    descriptor: int
    remote: object
    arrived: float


class Doorkeeper:
    def __init__(self, router: "zmq.Socket[bytes]", port: int) -> None:
        self._port = port
        self._events = router.get_monitor_socket(zmq.EVENT_ACCEPTED | zmq.EVENT_MONITOR_STOPPED)
        self._strangers: list[_Stranger] = []
        self._trusted: dict[int, object] = {}
        threading.Thread(target=self._watch, name="doorkeeper", daemon=True).start()

    def trust(self, descriptor: int) -> None:
        with suppress(OSError), _copy_of(descriptor) as connection:
            self._trusted[descriptor] = connection.getpeername()

    def _watch(self) -> None:
        poller = zmq.Poller()
        poller.register(self._events, zmq.POLLIN)
        next_patrol = 0.0
        with self._events, suppress(zmq.ContextTerminated):
            while True:
                if poller.poll(int(1000 * _PATROL_SECONDS) if self._strangers else None):
                    event, descriptor = struct.unpack("=HI", self._events.recv_multipart()[0])
                    if event == zmq.EVENT_MONITOR_STOPPED:
                        break
                    self._note(descriptor)
                now = time.monotonic()
                if now >= next_patrol or len(self._strangers) > MAX_STRANGERS:
                    self._patrol(now)
                    next_patrol = now + _PATROL_SECONDS
        for stranger in self._strangers:
            stranger.connection.close()

    def _note(self, descriptor: int) -> None:
        with suppress(OSError), ExitStack() as unless_noted:
            connection = unless_noted.enter_context(_copy_of(descriptor))
            if connection.getsockname()[1:2] == (self._port,):  # or the number was reused already
                remote = connection.getpeername()
                self._strangers.append(_Stranger(connection, descriptor, remote, time.monotonic()))
                unless_noted.pop_all()

    def _patrol(self, now: float) -> None:
        staying: list[_Stranger] = []
        for stranger in reversed(self._strangers):
            connection, descriptor, remote, arrived = stranger
            if self._trusted.get(descriptor) != remote:
                has_room = len(staying) < MAX_STRANGERS and now - arrived < MAX_STRANGER_SECONDS
                if has_room and _is_open_and_modest(connection):
                    staying.append(stranger)
                    continue
                with suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)
            connection.close()
        self._strangers = staying[::-1]


def _copy_of(descriptor: int) -> socket.socket:
    copy = socket.dup(descriptor)
    try:
        return socket.socket(fileno=copy)
    except OSError:
        socket.close(copy)
        raise


def _is_open_and_modest(connection: socket.socket) -> bool:
    if sys.platform != "linux":
        return True
    info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
    state, received = _TCP_INFO.unpack(info.ljust(_TCP_INFO.size, b"\0"))
    return bool(state == _ESTABLISHED and received <= MAX_STRANGER_BYTES)
