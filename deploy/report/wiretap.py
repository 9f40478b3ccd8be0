"""One tapped link, as its tap saw it."""

from itertools import groupby
from typing import NamedTuple

from deploy.audit.findings import Audit, TappedMessage

#: How many readable messages are listed from each end of a solve.
_FIRST, _LAST = 4, 3


class Wiretap(NamedTuple):
    link: tuple[str, str]
    messages: int
    sealed: int
    #: The place and length of each run of sealed messages.
    sealed_runs: list[tuple[int, int]]
    #: The solve that is listed, or None if none was readable.
    label: str | None
    opening: list[TappedMessage]
    skipped: int
    ending: list[TappedMessage]


def wiretap(audit: Audit, label: str | None) -> Wiretap | None:
    """The busiest link. It lists the solve with this label if it has one, and else its last."""
    if not audit.links:
        return None
    link, heard = max(audit.links.items(), key=lambda item: len(item[1]))
    runs, place = [], 0
    for sealed, run in groupby(message.sealed for message in heard):
        length = len(list(run))
        if sealed:
            runs.append((place, length))
        place += length

    labels = [message.label for message in heard if message.label]
    if label not in labels:
        label = labels[-1] if labels else None
    masks, solve = [], heard
    if label:
        first = next(at for at, message in enumerate(heard) if message.label == label)
        masks = [message for message in heard[max(0, first - 2) : first] if message.sealed]
        solve = [message for message in heard if message.label == label]
    rest = solve[_FIRST:]
    return Wiretap(
        link=link,
        messages=len(heard),
        sealed=sum(length for _, length in runs),
        sealed_runs=runs,
        label=label,
        opening=masks + solve[:_FIRST],
        skipped=len(rest[:-_LAST]),
        ending=rest[-_LAST:],
    )
