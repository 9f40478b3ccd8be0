"""The `subpert` command. A subcommand is imported only when it runs, so that a peer starts fast."""

import atexit
import io
import os
import signal
import sys
from importlib import import_module

import click

from coordinator_free import __version__
from coordinator_free.errors import InputError, SubpertError
from peer.imports import quick_imports
from peer.text import paragraph

_MODULES = {
    "launch": "deploy.launcher.command",
    "keygen": "peer.commands.keygen",
    "network": "peer.commands.network",
    "peer": "peer.commands.peer",
    "check": "peer.commands.check",
    "tap": "deploy.tap.command",
    "audit": "deploy.audit.command",
    "compose": "deploy.cluster.command",
    "demo": "deploy.demo.command",
    "reproduce": "deploy.paper.command",
    "bench": "deploy.bench.command",
}
_INTERRUPTED = 130


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        with quick_imports():
            command: click.Command = getattr(import_module(_MODULES[cmd_name]), cmd_name)
        return command


@click.group(
    cls=_LazyGroup,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="subpert")
def subpert() -> None:
    """Averages and regressions over several sites' data, without sharing it and without a server.

    \b
    Example:
      subpert launch average --peers 20

    \b
    Exit status: 0 done, 2 bad usage or input, 3 a peer or the network failed, 4 not converged.
    """


def main() -> None:
    # With a process a peer, a pool of threads in each only slows all down. Set before NumPy loads.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    for stop in (signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
        if signal.getsignal(stop) != signal.SIG_IGN:  # as under nohup
            signal.signal(stop, signal.default_int_handler)
    sys.stderr = sys.stderr or io.StringIO()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a name that the locale lacks must not cost a result
            stream.reconfigure(errors="backslashreplace")
    # Taking the libraries apart costs a small job 2% of its time. Later exit handlers run first.
    succeeded: list[bool] = []
    atexit.register(lambda: succeeded and os._exit(0))
    try:
        if status := subpert.main(prog_name="subpert", standalone_mode=False):
            sys.exit(status)
        for stream in filter(None, (sys.stdout, sys.stderr)):
            stream.flush()
        succeeded.append(True)
    except OSError as error:  # such as standard output on a full disk
        cause = f"cannot use {error.filename or 'the output'}: {error.strerror or error}"
        click.echo(paragraph("error", f"{cause}\nCheck the free space and permissions."), err=True)
        os._exit(InputError.status)  # a normal exit would try to flush it again
    except SubpertError as error:
        click.echo(paragraph("error", str(error)), err=True)
        sys.exit(error.status)
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except (click.Abort, KeyboardInterrupt):
        click.echo("interrupted", err=True)
        sys.exit(_INTERRUPTED)
