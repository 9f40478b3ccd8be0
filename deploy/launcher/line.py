"""What the launcher and a child say to each other."""

import json
import socket
from typing import Any

_LENGTH_BYTES = 4


class Line:
    """One end of a socket pair that carries JSON lists: a kind, then its details."""

    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection

    def say(self, kind: str, *details: object) -> None:
        text = json.dumps([kind, *details]).encode()
        self.connection.sendall(len(text).to_bytes(_LENGTH_BYTES) + text)

    def hear(self) -> list[Any]:
        heard: list[Any] = json.loads(self._read(int.from_bytes(self._read(_LENGTH_BYTES))))
        return heard

    def _read(self, count: int) -> bytes:
        data = b""
        while len(data) < count:
            if not (more := self.connection.recv(count - len(data))):
                raise EOFError
            data += more
        return data
