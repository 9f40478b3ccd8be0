"""--claim: a peer whose file is already on a volume in the cluster."""

import re
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import NamedTuple

from coordinator_free.errors import InputError
from coordinator_free.graphs.graph import require_enough_peers
from peer.identity.keys import check_name

_CLAIM_NAME = re.compile(r"[a-z0-9]([a-z0-9.-]*[a-z0-9])?")
_NEEDS_NO_EXTRA = re.compile(r".*\.(npy|(csv|tsv|txt)(\.(gz|bz2|xz))?)", re.IGNORECASE)


class Claim(NamedTuple):
    #: Of the PersistentVolumeClaim, and of its peer.
    name: str
    #: Its path on the volume.
    file: str


def parse_claims(texts: Sequence[str]) -> list[Claim]:
    """In the order of their names."""
    claims: dict[str, Claim] = {}
    for text in texts:
        name, _, file = text.partition(":")
        parts = PurePosixPath(file.lstrip("/")).parts
        if not _CLAIM_NAME.fullmatch(name) or not parts or ".." in parts or not file.isprintable():
            raise InputError(
                f"--claim cannot be {text!r}\nWrite a volume claim's name and the path of a file "
                "on that volume, such as north:exports/visits.csv."
            )
        if name in claims:
            raise InputError(
                f"two peers have the claim {name}, so each could read the other's data\n"
                "Give each peer a claim of its own."
            )
        claims[name] = Claim(check_name(name), "/".join(parts))
    require_enough_peers(len(claims))
    return sorted(claims.values())


def extras_for(claims: Sequence[Claim]) -> list[str]:
    """The files cannot be looked into from here, so any but plain ones bring every reader."""
    is_plain = all(_NEEDS_NO_EXTRA.fullmatch(claim.file) for claim in claims)
    return [] if is_plain else ["excel", "parquet", "stats"]
