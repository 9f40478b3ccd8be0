"""Which of a site's columns a job uses, and what the site should know about that choice."""

import re
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from coordinator_free.analyses.group_names import too_many_groups
from coordinator_free.errors import InputError, JobError
from coordinator_free.job import Job
from coordinator_free.network import Network
from coordinator_free.rows import Column, Rows, name_key
from peer.text import listing

if TYPE_CHECKING:  # the readers of tables take a while to import
    from peer.tables.table import Table

_LEFT_OUT = {
    "text": "text columns are left out: {}. To use one, give its --levels.",
    "labelled": "columns with value labels are left out: {}. To use one, give its --levels.",
    "date": "dates are left out: {}.",
    "duration": "durations are left out: {}. To use one, store it as a number, such as days.",
    "index": "the index is left out: {}. To use it, name it in --features.",
}
_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|identifier|mrn|index|key)|(pat|patient|subj|subject|usubj|case|record|study"
    r"|participant|person|row)[\W_]?(id|no\.?|nr|num|number|#)?|id[\W_].*|[ps]id|seqn|nr)|.*[a-z]I[Dd]"
)
#: Fewer whole numbers than this can be all different, and in order, by chance.
_CONVINCING_ROWS = 8
#: A site may have more values than --by takes, if --where leaves the rest out.
_MOST_OWN_GROUPS = 1000


def used_columns(job: Job, table: "Table", tell: Callable[[str], None]) -> list[Column]:
    text = table.text_columns() if job.finds_features else {}
    names = job.column_names(table.names, text)
    used = set(map(name_key, [*names, *(column.name for column in job.derivation.columns)]))
    for kind, note in _LEFT_OUT.items():
        left = [repr(name) for name in text if text[name] == kind and name_key(name) not in used]
        if left:
            tell(note.format(listing(left)))
    if not names and job.finds_features:
        raise InputError(f"{table.label} has no numeric column\nCheck its delimiter and header.")
    return [job.column(name) for name in names]


def derivation_columns(job: Job, table: "Table") -> list[Column]:
    """What --formula, --where and --by read. Groups that the job does not list are the table's."""
    columns, group = list(job.derivation.columns), job.derivation.group_column
    if group and group.levels is None:
        own = table.levels(group.name, _MOST_OWN_GROUPS)
        if len(own) > _MOST_OWN_GROUPS:
            raise InputError(too_many_groups(group.name))
        columns[-1] = Column(group.name, tuple(own), open=not own)
    return columns


def without_empty_columns(
    network: Network, job: Job, rows: Rows, names: list[str], tell: Callable[[str], None]
) -> list[str]:
    """The names of the first columns of `rows`, less those that no site has a value in."""
    filled = np.zeros(len(names))
    for block in rows.chunks():
        filled += (~np.isnan(block[:, : len(names)])).any(axis=0)
    anywhere = network.count_up_to(filled > 0, 1, "columns with a value")
    empty = [name for name, found in zip(names, anywhere, strict=True) if not found]
    asked_for = set(map(name_key, [*job.features, *job.role_columns, *job.levels]))
    for name in empty:
        if name_key(name) in asked_for:
            raise JobError(f"{name!r} has no value at any site\nRun the job without that column.")
    if empty:
        tell(f"columns with no value at any site are left out: {listing([*map(repr, empty)])}.")
    return [name for name in names if name not in empty]


def id_notes(job: Job, rows: Rows) -> Iterator[str]:
    """For columns of whole numbers that are named like an id, or that count the rows."""
    named = rows.columns[: len(rows.columns) - len(job.derivation.columns)]
    for column, cells in zip(named, next(rows.chunks()).T, strict=False):
        if column.name in (job.time, job.event):
            continue
        is_whole = len(cells) > 0 and (cells == np.floor(cells)).all()
        if column != Column(column.name) or not is_whole or cells.max() <= 1:
            continue
        distinct = len(np.unique(cells))
        counts_rows = _CONVINCING_ROWS <= len(cells) == distinct == np.ptp(cells) + 1
        # Long numbers that never repeat, and are bunched or in order, were more likely issued.
        is_serial = distinct == len(cells) >= _CONVINCING_ROWS and cells.min() >= 10_000
        is_serial = is_serial and (np.ptp(cells) < cells.min() / 4 or (np.diff(cells) > 0).all())
        if counts_rows or is_serial or (_ID_NAME.fullmatch(column.name) and distinct > 2):
            yield (
                f"{column.name!r} looks like an id, but is used as a number. "
                "To leave it out, name the columns with --features."
            )
