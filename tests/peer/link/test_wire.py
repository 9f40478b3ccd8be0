import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coordinator_free.protocols.node import Message
from peer.link import wire
from tests.fuzz.frames import decode_everything

counters = st.integers(0, 2**32 - 1)
frames = st.tuples(
    st.integers(wire.OPEN, wire.SEALED),
    counters,
    counters,
    st.binary(min_size=16, max_size=16),
    st.binary(max_size=200),
)
plain_values = st.recursive(
    st.none() | st.integers(-(2**63), 2**63) | st.text(max_size=5) | st.binary(max_size=16),
    lambda inner: st.lists(inner, max_size=6) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=10,
)


EMPTY = wire.encode_message(Message("x", 1))


def with_note(note):
    return EMPTY[:-2] + note + EMPTY[-1:]


def encoded(kind, sequence, acknowledged, tag, body):
    return wire.join_frame(wire.frame_head(kind, sequence, acknowledged), tag, body)


@given(frames)
def test_a_frame_is_plain_msgpack_and_decodes_to_itself(fields):
    assert msgpack.unpackb(encoded(*fields)) == list(fields)
    assert wire.decode_frame(encoded(*fields)) == fields
    assert wire.decode_frame(encoded(*fields)[: wire.HEADER_SIZE], fields[-1]) == fields


@given(frames, st.data())
def test_a_frame_cut_short_or_lengthened_is_refused(fields, data):
    whole = encoded(*fields)
    for damaged in (whole[: data.draw(st.integers(0, len(whole) - 1))], whole + b"\0"):
        with pytest.raises(wire.WireError):
            wire.decode_frame(damaged)


@given(
    st.binary(max_size=80)
    | plain_values.map(msgpack.packb).map(with_note)
    | frames.map(lambda f: encoded(*f))
)
def test_any_bytes_decode_faithfully_or_raise_a_wire_error(data):
    assert decode_everything(data) <= {"frame", "message", "fields"}


@given(st.lists(st.floats()), plain_values)
def test_a_message_carries_raw_little_endian_doubles(numbers, note):
    values = np.array(numbers, dtype=">f8")
    body = wire.encode_message(Message("x", 1, 2, values, note))
    assert msgpack.unpackb(body) == [values.astype("<f8").tobytes(), ["x", 1, 2, note, None]]
    decoded = wire.decode_message(body)
    assert decoded.values.tobytes() == values.astype("<f8").tobytes()
    assert decoded.note == note


@pytest.mark.parametrize(
    "body",
    [
        with_note(b"\x91" * 5000 + b"\xc0"),  # deep nesting
        with_note(b"\xdd\xff\xff\xff\xff"),  # a list that claims four billion items
        with_note(b"\xc6\xff\xff\xff\xff"),  # bytes that claim four gigabytes
        with_note(msgpack.packb(msgpack.ExtType(1, b"pickle"))),
        EMPTY[:4] + b"\xff\xff\xff\xf8" + EMPTY[8:],  # values that claim four gigabytes
        EMPTY[:4] + b"\0\0\0\x07seven!!" + EMPTY[8:],
    ],
)
def test_a_message_past_the_limits_is_refused(body):
    assert wire.decode_message(with_note(b"\x07")).note == 7
    with pytest.raises(wire.WireError):
        wire.decode_message(body)


@pytest.mark.parametrize(
    ("kind", "limit"), [(wire.OPEN, wire.MAX_HANDSHAKE_BODY), (wire.PLAIN, wire.MAX_BODY)]
)
def test_a_frame_may_reach_its_size_limit_and_not_pass_it(kind, limit):
    assert len(wire.decode_frame(encoded(kind, 1, 0, bytes(16), bytes(limit))).body) == limit
    with pytest.raises(wire.WireError):
        wire.decode_frame(encoded(kind, 1, 0, bytes(16), bytes(limit + 1)))
