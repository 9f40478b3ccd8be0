"""The bytes on a link. docs/protocol.md describes them."""

import struct
from typing import Any, NamedTuple

import msgpack
import numpy as np

from coordinator_free.network import MAX_VALUES
from coordinator_free.protocols.node import Message

PROTOCOL_VERSION = 1

# Frames that set a link up. Their tag field names the attempt.
OPEN, ANSWER, FINISH, REFUSAL = 1, 2, 3, 4
# Frames with an authentication tag. PIECE is the start of a message that the next frame continues.
STATUS, PIECE, PLAIN, SEALED = 5, 6, 7, 8

MAX_BODY = 2**20
MAX_HANDSHAKE_BODY = 2**13
#: The values, and room for a plan with a scale for each.
MAX_MESSAGE = 16 * MAX_VALUES + 2**22
_MAX_ITEMS = 2**16
TAG_SIZE = 16

# A frame is the msgpack array [kind, sequence, acknowledged, tag, body], always in these widths.
# So nothing in it can nest, and it is checked without being copied.
_HEAD = struct.Struct(">BBBIBI")
_FRAME = struct.Struct(">BBBIBIH16sBI")
_MARKERS = (0x95, 0xCE, 0xCE, 0xC410, 0xC6)
_TAIL = struct.Struct(">H16sBI")
MAX_FRAME = _FRAME.size + MAX_BODY

Buffer = bytes | memoryview


class WireError(Exception):
    """The other end sent bytes that the protocol does not allow."""


class Frame(NamedTuple):
    kind: int
    sequence: int
    acknowledged: int
    tag: bytes
    body: Buffer


def frame_head(kind: int, sequence: int, acknowledged: int) -> bytes:
    """The first 12 bytes of a frame, which are also the nonce of its tag."""
    return _HEAD.pack(0x95, kind, 0xCE, sequence, 0xCE, acknowledged)


def join_frame(head: bytes, tag: bytes, body: Buffer) -> bytes:
    return b"".join((head, _TAIL.pack(0xC410, tag, 0xC6, len(body)), body))


def decode_frame(data: Buffer) -> Frame:
    if not _FRAME.size <= len(data) <= MAX_FRAME:
        raise WireError(f"a frame of {len(data)} bytes")
    array, kind, first, sequence, second, acknowledged, third, tag, fourth, length = (
        _FRAME.unpack_from(data)
    )
    if (array, first, second, third, fourth) != _MARKERS or length != len(data) - _FRAME.size:
        raise WireError("not a frame")
    if not OPEN <= kind <= SEALED or (kind <= STATUS and length > MAX_HANDSHAKE_BODY):
        raise WireError(f"a frame of kind {kind} with {length} bytes")
    return Frame(kind, sequence, acknowledged, tag, data[_FRAME.size :])


def handshake_frame(kind: int, attempt: bytes, *fields: object) -> bytes:
    """Handshake frames are not numbered, so their sequence field carries the version."""
    return join_frame(frame_head(kind, PROTOCOL_VERSION, 0), attempt, msgpack.packb(fields))


def decode_fields(body: Buffer, *types: type) -> list[Any]:
    """A short, flat list with exactly these types."""
    fields = _unpack(body, max_array_len=len(types), max_map_len=0)
    if not isinstance(fields, list) or tuple(map(type, fields)) != types:
        raise WireError("unexpected fields")
    return fields


def encode_message(message: Message) -> bytes:
    kind, step, number, values, note, plan = message
    raw = np.ascontiguousarray(values, dtype="<f8").data
    encoded: bytes = msgpack.packb((kind, step, number, raw, note, plan))
    return encoded


def decode_message(body: Buffer) -> Message:
    """Arrays are flat, so a sender cannot claim a shape larger than the bytes that it sent."""
    match _unpack(body, max_array_len=_MAX_ITEMS, max_map_len=_MAX_ITEMS):
        case [str() as kind, int() as step, int() as number, bytes() as raw, note, plan] if len(
            raw
        ) % 8 == 0 and (plan is None or isinstance(plan, dict)):
            return Message(kind, step, number, np.frombuffer(raw, "<f8"), note, plan)
    raise WireError("not a message")


def _unpack(body: Buffer, max_array_len: int, max_map_len: int) -> Any:
    try:
        return msgpack.unpackb(
            body, max_array_len=max_array_len, max_map_len=max_map_len, max_ext_len=0
        )
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise WireError(f"bad msgpack: {type(error).__name__}") from None
