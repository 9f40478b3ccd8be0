"""A coverage-guided fuzz target for the decoders. CI does not run it.

pip install atheris && python -m tests.fuzz.frames -max_total_time=60
"""

import sys
from contextlib import suppress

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
    decode_everything(data)


if __name__ == "__main__":
    import atheris

    atheris.instrument_all()
    atheris.Setup(sys.argv, _target)
    atheris.Fuzz()
