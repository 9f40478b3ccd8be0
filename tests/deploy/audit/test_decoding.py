"""Captures made by hand, with what a real network may do to a link."""

import numpy as np
import pytest

from coordinator_free.errors import InputError
from coordinator_free.protocols.node import Message
from deploy.audit.decoding import CaptureDecoder
from deploy.tap.capture import CaptureWriter
from peer.link import wire
from tests.support.attacks import path
from tests.support.networks import make_network

GREETING = b"\xff" + bytes(8) + b"\x7f" + bytes(54) + b"\x04\x06\x05READY"


def part(body):
    head = bytes([0, len(body)]) if len(body) < 256 else b"\x02" + len(body).to_bytes(8)
    return head + body


def frame(kind, sequence, body, acknowledged=0):
    return part(wire.join_frame(wire.frame_head(kind, sequence, acknowledged), bytes(16), body))


def x(sequence, acknowledged=0):
    message = Message("x", 1, sequence, np.ones(3))
    return frame(wire.PLAIN, sequence, wire.encode_message(message), acknowledged)


class Tap:
    def __init__(self, folder):
        self.roster = make_network(folder, path(3))[0]
        self.path = folder / "link.capture"
        self.add = CaptureWriter(self.path, None).add

    def shake_hands(self, connection, dialler, listener, attempt):
        first, second = (self.roster.cards[peer] for peer in (dialler, listener))
        tag = bytes([attempt]) * 16
        opening = wire.handshake_frame(wire.OPEN, tag, first.name, first.fingerprint, b"")
        answer = wire.handshake_frame(wire.ANSWER, tag, second.fingerprint, b"")
        self.add(connection, True, GREETING + part(opening))
        self.add(connection, False, GREETING + part(b"") + part(answer))

    def crossings(self, roster=None):
        return list(CaptureDecoder(self.path, roster or self.roster).crossings())

    def rounds(self):
        return [(c.sender, c.receiver, c.message and c.message.round) for c in self.crossings()]


@pytest.fixture
def tap(tmp_path):
    tap = Tap(tmp_path)
    tap.shake_hands(0, 0, 1, attempt=1)
    return tap


def test_the_handshake_names_the_ends_and_bytes_may_come_one_by_one(tap):
    for byte in frame(wire.SEALED, 1, b"secret") + frame(wire.STATUS, 1, b"") + x(2):
        tap.add(0, True, bytes([byte]))
    tap.add(0, False, x(1))
    assert tap.rounds() == [(0, 1, None), (0, 1, 2), (1, 0, 1)]


def test_frames_sent_again_after_a_reconnection_count_once_and_in_order(tap):
    tap.add(0, True, x(1) + x(3) + x(4)[:20])
    tap.add(1, True, GREETING + x(1) + x(2) + x(3) + x(4))
    assert tap.rounds() == [(0, 1, number) for number in (1, 2, 3, 4)]


def test_a_frame_that_went_round_the_tap_does_not_hide_the_rest(tap):
    tap.add(0, True, x(1) + x(3))
    assert tap.rounds() == [(0, 1, 1), (0, 1, 3)]


def test_pieces_are_joined(tap):
    values = np.arange(200_000.0)
    body = wire.encode_message(Message("x", 1, 1, values))
    first = frame(wire.PIECE, 1, body[: wire.MAX_BODY])
    tap.add(0, True, first + first + frame(wire.PLAIN, 2, body[wire.MAX_BODY :]))
    (crossing,) = tap.crossings()
    assert np.array_equal(crossing.message.values, values)


def test_junk_is_passed_over(tap):
    tap.add(1, True, b"GET / HTTP/1.1\r\n" * 10)
    tap.add(2, True, GREETING + b"\x02" + b"\xff" * 100)
    tap.add(0, True, part(b"no frame") + frame(wire.PLAIN, 1, b"no message") + x(2))
    assert tap.rounds() == [(0, 1, 2)]


def test_two_diallers_through_one_tap_are_kept_apart_when_one_reconnects(tap):
    tap.shake_hands(1, 2, 1, attempt=2)
    tap.add(0, False, x(1) + x(2) + x(3))
    tap.add(1, True, x(1))
    tap.add(2, True, GREETING + x(1, acknowledged=3))
    assert tap.rounds()[3:] == [(2, 1, 1), (0, 1, 1)]


def test_a_second_job_on_the_same_link_is_refused(tap):
    tap.add(0, True, x(1))
    tap.shake_hands(1, 0, 1, attempt=2)
    assert tap.rounds() == [(0, 1, 1)]
    tap.add(1, True, x(1))
    with pytest.raises(InputError, match="more than one job"):
        tap.crossings()


def test_a_capture_of_another_network_is_refused(tap, tmp_path_factory):
    other = make_network(tmp_path_factory.mktemp("other"), path(3))[0]
    with pytest.raises(InputError, match="not recorded on a link of this network"):
        tap.crossings(other)
