"""subpert relay"""

import asyncio
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import click

from deploy.relay.recording import Recorder
from deploy.relay.server import Relay
from peer.commands.options import PATH
from peer.files import prepare_folder
from peer.identity.address import Address
from peer.identity.roster import Roster
from peer.link import listening
from peer.terminal import Terminal


@click.command()
@click.option("--network", required=True, type=PATH, metavar="FILE", help="Serve these members.")
@click.option("--listen", required=True, metavar="HOST:PORT", help="Where the sites come.")
@click.option("--out", type=PATH, metavar="DIR", help="Record all that passes, for `audit`.")
def relay(network: Path, listen: str, out: Path | None) -> None:
    """Carry the links of sites that cannot reach each other.

    The relay needs no key, and sees only what a tap on those links would. The sites find it by
    `subpert network --relay`. It runs until Ctrl-C or SIGTERM.

    \b
    Example:
      subpert relay --network network.toml --listen 0.0.0.0:443
    """
    roster, address = Roster.read(network), Address.parse(listen)
    if not roster.relay:
        Terminal().warn(
            f"{network} names no relay, so sites that use it will not come here\n"
            "Make it again with `subpert network --relay HOST:PORT`."
        )
    listening.allow_many_files()
    server = Relay()
    server.admit(roster.cards)
    with listening.listen(address) as listener, ExitStack() as stack:
        if out:
            prepare_folder(out, ["network.toml"])
            server.watch = stack.enter_context(closing(Recorder(out)))
            roster.write(out / "network.toml")
        with suppress(KeyboardInterrupt):  # the usual way to stop
            click.echo(f"relaying for {len(roster.cards)} members on {address}", err=True)
            asyncio.run(server.serve(listener))
    links = sorted({":".join(sorted(link)) for link in server.carried})
    click.echo(f"Relayed links: {', '.join(links) or 'none'}.")
    if out:
        click.echo(f"Wrote {out}, for `subpert audit`.")
