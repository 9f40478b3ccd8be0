"""The network file as standing sites read it: a list of members, of whom any may be absent."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import NamedTuple, Self

from coordinator_free.graphs.weak_points import protects_all
from peer.identity.address import Address
from peer.identity.keys import Card
from peer.identity.roster import Roster, read_network


class Members(NamedTuple):
    cards: Mapping[str, Card]
    #: Each pair in order. One may name a card that has been removed, and then counts for nothing.
    edges: frozenset[tuple[str, str]]
    relay: Address | None
    #: If the file names any, all other members are sites.
    askers: frozenset[str] = frozenset()

    @classmethod
    def read(cls, path: Path) -> Self:
        cards, edges, relay, askers = read_network(path)
        pairs = frozenset((min(edge), max(edge)) for edge in edges)
        return cls({card.name: card for card in cards}, pairs, relay, frozenset(askers))

    @property
    def sites(self) -> list[str]:
        """Empty if the file does not say who they are."""
        return [name for name in self.cards if self.askers and name not in self.askers]

    def roster(self, sites: Sequence[str]) -> Roster:
        """For one job. An asker protects nobody, so its links and those of absent sites are out.

        If the rest no longer protect every site, each also links to the two before it and the two
        after it in a ring by name. It then takes four sites to split the others.
        """
        ring = sorted(sites)
        pairs = set(combinations(ring, 2))
        edges = pairs & self.edges
        if edges != pairs and not protects_all(ring, edges):
            edges |= {
                (ring[i], ring[j])
                for i, j in combinations(range(len(ring)), 2)
                if min(j - i, len(ring) + i - j) <= 2
            }
        return Roster.of([self.cards[name] for name in ring], edges, self.relay)
