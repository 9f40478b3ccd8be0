"""A loopback relay that can meddle with the frames going to the listener."""

import socket
import threading
from contextlib import suppress

from peer.link import wire

_GREETING = 64
ZMTP_HELLO = (
    b"\xff" + bytes(8) + b"\x7f\x03\x01" + b"NULL".ljust(52, b"\0")
    + b"\x04\x1c\x05READY\x0bSocket-Type\x00\x00\x00\x06DEALER"
)  # fmt: skip


def greet(connection):
    """ZeroMQ hangs up on a caller whose frames come before its own greeting has gone out."""
    connection.sendall(ZMTP_HELLO)
    heard = b""
    while b"ROUTER" not in heard and (more := connection.recv(4096)):
        heard += more


def zmtp_frame(body, more=False):
    return bytes([2 + more]) + len(body).to_bytes(8) + body


class Cut(Exception):
    """Raised by a meddler to drop the connection."""


class Relay:
    """`meddle(frame, count)` gives the frames to send on in place of the count-th plaintext one."""

    def __init__(self, target, meddle=lambda frame, count: [frame]):
        self.target, self.meddle = tuple(target), meddle
        self.plain_frames = self.connections = 0
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.address = "{}:{}".format(*self.listener.getsockname())

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *error):
        with suppress(OSError):
            self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self.listener.accept()
                threading.Thread(target=self._serve, args=(near,), daemon=True).start()

    def _serve(self, near):
        with suppress(OSError, Cut), near, socket.create_connection(self.target) as far:
            self.connections += 1
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self._copy, args=(far, near), daemon=True).start()
            try:
                self._forward(near, far)
            finally:
                near.shutdown(socket.SHUT_RDWR)
                far.shutdown(socket.SHUT_RDWR)

    def _copy(self, source, sink):
        with suppress(OSError):
            while data := source.recv(65536):
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_WR)

    def _forward(self, near, far):
        greeted = 0
        while greeted < _GREETING and (data := near.recv(_GREETING - greeted)):
            far.sendall(data)
            greeted += len(data)
        with near.makefile("rb") as stream:
            while flags := stream.read(1):
                size = stream.read(8 if flags[0] & 2 else 1)
                frames = [stream.read(int.from_bytes(size))]
                if not flags[0] & 4 and frames[0][1:2] == bytes([wire.PLAIN]):
                    self.plain_frames += 1
                    frames = self.meddle(frames[0], self.plain_frames)
                for frame in frames:
                    far.sendall(bytes([flags[0] | 2]) + len(frame).to_bytes(8) + frame)
