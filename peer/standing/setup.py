"""What a standing site reads from its files."""

from pathlib import Path
from typing import NamedTuple, Self

from coordinator_free.errors import InputError
from peer.identity.keys import Card, Key
from peer.identity.roster import card_of
from peer.policy.site_file import SiteFile
from peer.standing.members import Members


class Setup(NamedTuple):
    config: SiteFile
    members: Members
    key: Key
    #: None once it has been removed from the network file.
    card: Card | None

    @classmethod
    def read(cls, path: Path, *, is_reload: bool = False) -> Self:
        config = SiteFile.read(path)
        members, key = Members.read(config.network), Key.read(config.key)
        try:
            card = card_of(key, members.cards.values())
        except InputError:
            if is_reload:  # a site that has left the network shuts everybody out
                return cls(config, members._replace(cards={}), key, None)
            raise
        if not (card.address or members.relay):
            raise InputError(
                f"no asker can reach {card.name}: it has no address, and {config.network} names "
                "no relay\nMake the network file with --relay HOST:PORT, or give this site an "
                "address in it."
            )
        return cls(config, members, key, card)
