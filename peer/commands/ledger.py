"""subpert ledger"""

import json
from pathlib import Path

import click

from peer.commands.options import PATH
from peer.policy import wording
from peer.policy.ledger import Ledger
from peer.policy.site_file import SiteFile


@click.command()
@click.argument("site_file", type=PATH, metavar="SITE.TOML")
@click.option("--last", type=click.IntRange(1), metavar="N", help="Only the newest N entries.")
@click.option("--json", "wants_json", is_flag=True, help="Print a list with one object a job.")
def ledger(site_file: Path, last: int | None, wants_json: bool) -> None:
    """Print what a standing site was asked, and what it released.

    It can run while the site is serving. Times are in UTC, and the oldest entry comes first.

    \b
    Example:
      subpert ledger site.toml --last 5
    """
    book, records = Ledger(SiteFile.read(site_file).ledger), []
    if not book.is_new:
        with book.open() as pages:
            entries = pages.entries()[-(last or 0) :]
            records = [(entry, pages.sums(entry.number)) for entry in entries]
    else:
        click.echo(f"There is no {book.path} yet. `subpert serve` makes it.", err=True)
    if wants_json:
        click.echo(json.dumps([wording.as_json(*record) for record in records], indent=2))
    else:
        shown = "\n\n".join(wording.as_record(*record) for record in records)
        click.echo(shown or "Nothing has been asked.")
