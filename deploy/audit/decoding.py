"""From a capture to the messages that crossed the tap, each once and in order."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from coordinator_free.errors import InputError
from coordinator_free.graphs.graph import Edge
from coordinator_free.protocols.node import Message
from deploy.audit.zmtp import FrameStream
from deploy.tap.capture import read_capture
from peer.identity.roster import Roster
from peer.link import wire
from peer.link.channel import WINDOW

_SHOWN_BYTES = 6


class Crossing(NamedTuple):
    seconds: float
    sender: int
    receiver: int
    size: int
    #: None if it was sealed.
    message: Message | None
    #: If it was sealed, its last few bytes.
    ciphertext: bytes = b""


class _Direction:
    """Puts numbered frames in order, drops those sent again, and joins pieces."""

    def __init__(self, sender: int, receiver: int) -> None:
        self.due = 1
        self._ends = sender, receiver
        self._early: dict[int, tuple[float, wire.Frame]] = {}
        self._pieces: list[wire.Buffer] = []

    def take(self, seconds: float, frame: wire.Frame) -> Iterator[Crossing]:
        if frame.sequence >= self.due:
            self._early.setdefault(frame.sequence, (seconds, frame))
        return self.release(patience=2 * WINDOW)

    def release(self, patience: int) -> Iterator[Crossing]:
        """A frame that this many others have overtaken went round the tap."""
        while self.due in self._early or len(self._early) > patience:
            if self.due not in self._early:
                self.due, self._pieces = min(self._early), []
            seconds, frame = self._early.pop(self.due)
            self.due += 1
            self._pieces.append(frame.body)
            if frame.kind != wire.PIECE:
                body, self._pieces = b"".join(self._pieces), []
                with suppress(wire.WireError):
                    message = None if frame.kind == wire.SEALED else wire.decode_message(body)
                    ciphertext = b"" if message else body[-_SHOWN_BYTES:]
                    yield Crossing(seconds, *self._ends, len(body), message, ciphertext)


class _Session:
    """One link from one handshake on. It outlives TCP connections."""

    def __init__(self, dialler: int, listener: int) -> None:
        self.link = min(dialler, listener), max(dialler, listener)
        self.directions = {
            True: _Direction(dialler, listener),
            False: _Direction(listener, dialler),
        }
        self.readable = False

    def distance(self, from_dialler: bool, frame: wire.Frame) -> int:
        """How badly a frame's acknowledgement fits what has crossed the other way."""
        return abs(self.directions[not from_dialler].due - 1 - frame.acknowledged)


class CaptureDecoder:
    """One capture. A tap may carry several diallers, and strangers too."""

    def __init__(self, path: Path, roster: Roster) -> None:
        #: Known once the crossings have been read.
        self.links: set[Edge] = set()
        self._path = path
        self._graph = roster.graph
        self._askers = [card.name for card in roster.askers]
        self._by_fingerprint = {card.fingerprint: i for i, card in enumerate(roster.cards)}
        self._diallers: dict[bytes, int] = {}
        self._sessions: dict[bytes, _Session] = {}
        self._carried: dict[int, _Session | None] = {}
        self._met_strangers = False

    def crossings(self) -> Iterator[Crossing]:
        named, segments = read_capture(self._path)
        if isinstance(named, list) and any(end in self._askers for end in named):
            return  # an asker's line is TLS throughout, and carries no sum
        self.links.update(self._named_link(named))
        streams: dict[tuple[int, bool], FrameStream] = defaultdict(FrameStream)
        for connection, from_dialler, seconds, data in segments:
            for frame in streams[connection, from_dialler].feed(data):
                if frame.kind < wire.STATUS:
                    self._follow_handshake(connection, frame)
                elif (session := self._session(connection, from_dialler, frame)) and (
                    frame.kind != wire.STATUS
                ):
                    self._require_one_job(session, frame)
                    yield from session.directions[from_dialler].take(seconds, frame)
        for session in self._sessions.values():
            for direction in session.directions.values():
                yield from direction.release(patience=0)
        if self._met_strangers and not self._sessions:
            raise self._other_network()

    def _named_link(self, named: object) -> list[Edge]:
        if named is None:
            return []
        links = zip(self._graph.edges, self._graph.named_edges, strict=True)
        if found := [edge for edge, names in links if named == list(names)]:
            return found
        raise self._other_network()

    def _follow_handshake(self, connection: int, frame: wire.Frame) -> None:
        """OPEN and ANSWER carry the two ends' fingerprints in the clear."""
        attempt = frame.tag
        with suppress(wire.WireError):
            if frame.kind == wire.OPEN:
                claimed = wire.decode_fields(frame.body, str, str, bytes)[1]
                self._diallers[attempt] = self._by_fingerprint.get(claimed, -1)
            elif frame.kind == wire.ANSWER and attempt not in self._sessions:
                claimed = wire.decode_fields(frame.body, str, bytes)[0]
                dialler, listener = self._diallers.get(attempt), self._by_fingerprint.get(claimed)
                if listener is not None and dialler in self._graph.neighbours[listener]:
                    self._sessions[attempt] = _Session(dialler, listener)
                    self.links.add(self._sessions[attempt].link)
                else:
                    self._met_strangers = True
        self._carried[connection] = self._sessions.get(attempt)

    def _session(self, connection: int, from_dialler: bool, frame: wire.Frame) -> _Session | None:
        if connection not in self._carried:  # a reconnection, which has no handshake
            self._carried[connection] = min(
                reversed(self._sessions.values()),
                key=lambda session: session.distance(from_dialler, frame),
                default=None,
            )
        return self._carried[connection]

    def _require_one_job(self, session: _Session, frame: wire.Frame) -> None:
        if frame.kind != wire.PLAIN or session.readable:
            return
        if any(other.readable and other.link == session.link for other in self._sessions.values()):
            raise InputError(
                f"{self._path} holds more than one job\n"
                "Record each job into a folder of its own, with `subpert tap --once`."
            )
        session.readable = True

    def _other_network(self) -> InputError:
        return InputError(
            f"{self._path} was not recorded on a link of this network\n"
            "Give the job's own network file with --network, or move the capture away."
        )
