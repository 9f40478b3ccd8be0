"""Our frames, out of the raw bytes of one direction of a ZeroMQ connection."""

from collections.abc import Iterator
from contextlib import suppress

from peer.link import wire

_GREETING_SIZE = 64
_MORE, _LONG, _COMMAND = 1, 2, 4


class FrameStream:
    """Reads ZMTP 3: a greeting, then parts made of a flag byte, a length and a body."""

    def __init__(self) -> None:
        self._bytes = bytearray()
        self._greeted = self._lost = False
        self._header = b""

    def feed(self, data: bytes) -> Iterator[wire.Frame]:
        """The frames that these bytes complete. Anything else is passed over."""
        if self._lost:
            return
        pending = self._bytes
        pending += data
        if not self._greeted:
            if len(pending) < _GREETING_SIZE:
                return
            self._greeted, self._lost = True, (pending[0], pending[9]) != (0xFF, 0x7F)
            del pending[:_GREETING_SIZE]
        while pending and not self._lost:
            flags = pending[0]
            start = 9 if flags & _LONG else 2
            length = int.from_bytes(pending[1:start])
            # Peers hang up on such a part, so nothing of use follows it.
            self._lost = length > wire.MAX_FRAME
            if len(pending) < start + length:
                return
            body = bytes(pending[start : start + length])
            del pending[: start + length]
            header, self._header = self._header, body if flags & _MORE else b""
            if not flags & (_COMMAND | _MORE):
                with suppress(wire.WireError):
                    yield wire.decode_frame(header, body) if header else wire.decode_frame(body)
