"""What a standing site reads from its files, at its start and whenever they change."""

import logging
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from coordinator_free.errors import InputError, SubpertError
from peer.files import stamp
from peer.identity.keys import Card, Key
from peer.identity.roster import card_of
from peer.policy.site_file import SiteFile
from peer.standing.members import Members

log = logging.getLogger("subpert.serve")


class Setup:
    """Each file is reloaded by itself, so that a faulty policy cannot keep a removed card in."""

    def __init__(self, path: Path) -> None:
        self._path = path
        #: Each is taken before its file is read, so that no edit goes unnoticed.
        self._stamps = {"policy": stamp(path)}
        self.config = SiteFile.read(path)
        self._stamps["network"] = stamp(self.config.network)
        self.members = Members.read(self.config.network)
        self.key = Key.read(self.config.key)
        self.card = card_of(self.key, self.members.cards.values())
        if self.card.name in self.members.askers:
            raise InputError(
                f"{self.config.network} marks {self.card.name} as an asker, so no job would come "
                "here\nName a site's key, or make the network file again without that --asker."
            )
        if not (self.card.address or self.members.relay):
            raise InputError(
                f"no asker can reach {self.card.name}: it has no address, and "
                f"{self.config.network} names no relay\nMake the network file with --relay "
                "HOST:PORT, or give this site an address in it."
            )

    def forget_stamps(self) -> None:
        self._stamps = {}

    def is_member(self, card: Card) -> bool:
        listed = self.members.cards.get(card.name)
        return listed is not None and listed.certificate == card.certificate

    def refresh(self, take_policy: Callable[[SiteFile], None]) -> list[Card]:
        """Read whatever has changed, and give the cards that have gone. `take_policy` may raise."""

        def read_policy() -> None:
            take_policy(config := SiteFile.read(self._path))
            self.config = config

        def read_network() -> None:
            self.members = Members.read(self.config.network)
            if not self.is_member(self.card):  # a site that has left shuts everybody out
                self.members = self.members._replace(cards={})

        before = self.members.cards.values()
        self._reread("policy", self._path, read_policy)
        self._reread("network", self.config.network, read_network)
        return [card for card in before if not self.is_member(card)]

    def _reread(self, what: str, path: Path, read: Callable[[], None]) -> None:
        if (found := stamp(path)) != self._stamps.get(what, "unread"):
            self._stamps[what] = found
            try:
                read()
                log.info("reloaded %s", path)
            except SubpertError as error:
                log.error("not reloaded, so the earlier %s still holds: %s", what, error)


@contextmanager
def sole_keeper_of(ledger: Path) -> Iterator[None]:
    """Two processes could run two jobs side by side, and neither would be compared with the other.

    SQLite's lock works on every system, and ends with the process.
    """
    with ExitStack() as stack:
        try:
            lock = stack.enter_context(closing(sqlite3.connect(f"{ledger}.lock", timeout=0)))
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise InputError(
                    f"another `subpert serve` is using the ledger {ledger}\nStop that one first."
                ) from None
            raise InputError(
                f"cannot write beside the ledger {ledger}: {error}\n"
                "Put it in a folder that exists, and in which this user may write."
            ) from None
        yield
