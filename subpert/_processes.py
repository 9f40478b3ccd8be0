"""A Python program on real local peers.

Each peer is a new interpreter rather than a fork, so it holds its own input and no one else's.
Programs, inputs and outputs are pickled over a private pipe to it, never through a file or socket
that another program could reach.
"""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, TypeVar

from coordinator_free.errors import InputError, NetworkError, SubpertError
from coordinator_free.graphs.graph import Graph
from coordinator_free.settings import Settings
from peer.identity.keys import Key, make_key
from peer.identity.roster import Roster
from peer.link.listening import free_port
from peer.site import DEFAULT_MAX_WAIT, Site
from subpert._session import Session, open_session

Output = TypeVar("Output")

_START = "import sys; sys.path[:] = sys.argv[2:]; from subpert._processes import serve; serve()"
#: How long the peer that caused a failure gets to report it in its own words.
_FIRST_HAND_SECONDS = 3.0


def run_processes(
    program: Callable[[Session, Any], Output],
    inputs: Sequence[Any],
    graph: Graph,
    settings: Settings,
    timeout: float,
) -> list[Output]:
    import cloudpickle

    environment = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", **os.environ}
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="subpert-")))
        cards, pipes, listeners = [], [], []
        for name in graph.names:
            listener, address = free_port()
            ours, theirs = Pipe()
            with listener, theirs:
                process = subprocess.Popen(
                    [sys.executable, "-c", _START, str(theirs.fileno()), *sys.path],
                    pass_fds=(theirs.fileno(), listener.fileno()),
                    stdin=subprocess.DEVNULL,
                    env=environment,
                    start_new_session=True,  # Ctrl-C reaches us alone, and we end them
                )
                listeners.append(listener.fileno())
            stack.enter_context(ours)
            stack.callback(process.wait)
            stack.callback(process.kill)
            pipes.append(ours)
            cards.append(make_key(name, address, folder))
        Roster(tuple(cards), graph).write(folder / "network.toml")

        for pipe, name, own, descriptor in zip(pipes, graph.names, inputs, listeners, strict=True):
            try:
                order = cloudpickle.dumps(
                    (folder, name, descriptor, settings, timeout, program, own)
                )
            except Exception as error:
                raise InputError(
                    f"the program or the input of {name} cannot be sent to a process: {error}\n"
                    "Keep open files and connections out of them."
                ) from error
            with suppress(OSError):  # a process that died is noticed below
                pipe.send_bytes(order)
        return _outputs(dict(zip(pipes, graph.names, strict=True)))


def _outputs(names: dict[Connection, str]) -> list[Any]:
    outputs: dict[Connection, Any] = {}
    remaining = list(names)
    hearsay = None
    while remaining:
        ready = wait(remaining, _FIRST_HAND_SECONDS if hearsay else DEFAULT_MAX_WAIT)
        if not ready:
            raise hearsay or NetworkError(f"{names[remaining[0]]} did not finish in time")
        for pipe in [pipe for pipe in remaining if pipe in ready]:
            remaining.remove(pipe)
            try:
                outputs[pipe], error = pipe.recv()
            except (EOFError, OSError):
                raise NetworkError(f"lost {names[pipe]}: its process ended early") from None
            if error and not getattr(error, "relayed", False):
                raise error
            hearsay = hearsay or error
    if hearsay:
        raise hearsay
    return [outputs[pipe] for pipe in names]


def serve() -> None:
    """The whole life of one peer's process."""
    import cloudpickle

    pipe = Connection(int(sys.argv[1]))
    try:
        folder, name, descriptor, settings, timeout, program, own = pipe.recv()
        threading.Thread(target=_end_with_parent, args=(pipe, folder), daemon=True).start()
        site = Site(
            roster=Roster.read(folder / "network.toml"),
            key=Key.read(folder / f"{name}.key"),
            listen=socket.socket(fileno=descriptor),
            timeout=timeout,
        )
        with open_session(site, settings) as session:
            reply = cloudpickle.dumps((program(session, own), None))
    except Exception as error:
        if not isinstance(error, SubpertError):
            error.add_note(f"In a peer's process:\n{traceback.format_exc()}")
        try:
            reply = cloudpickle.dumps((None, error))
            cloudpickle.loads(reply)
        except Exception:  # not every exception survives the trip
            reply = cloudpickle.dumps(
                (None, RuntimeError("".join(traceback.format_exception(error))))
            )
    sys.stdout.flush()
    with suppress(OSError):
        pipe.send_bytes(reply)


def _end_with_parent(pipe: Connection, folder: Path) -> None:
    wait([pipe])
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(NetworkError.status)
