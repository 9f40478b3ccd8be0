"""A coverage-guided fuzz target for the decoders. CI does not run it.

pip install atheris && python -m tests.fuzz.frames -max_total_time=60
"""

import sys
from contextlib import suppress

from coordinator_free.protocols.node import Message
from peer.link import wire


def decode_everything(data):
    """Which decoders accept these bytes. Any error but a WireError is a bug."""
    accepted = set()
    with suppress(wire.WireError):
        frame = wire.decode_frame(data)
        assert wire.join_frame(wire.frame_head(*frame[:3]), frame.tag, frame.body) == data
        accepted.add("frame")
        data = frame.body
    with suppress(wire.WireError):
        assert wire.decode_message(data).values.nbytes < len(data)
        accepted.add("message")
    with suppress(wire.WireError):
        assert len(wire.decode_fields(data, str, str, bytes)) == 3
        accepted.add("fields")
    return accepted


def _target(data):
    """Chance would not find the fixed markers, so the bytes are also tried behind them."""
    decode_everything(data)
    no_values = wire.encode_message(Message("x", 1))[:8]
    for body in (data, no_values + data):
        decode_everything(wire.join_frame(wire.frame_head(wire.PLAIN, 1, 0), bytes(16), body))


if __name__ == "__main__":
    import atheris

    for decoder in (wire.decode_frame, wire.decode_message, wire.decode_fields, decode_everything):
        atheris.instrument_func(decoder)
    atheris.Setup(sys.argv, _target)
    atheris.Fuzz()
