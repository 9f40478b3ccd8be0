"""Starting a process: by a bare fork on Linux, and by multiprocessing elsewhere."""

import os
import signal
import sys
import time
from collections.abc import Callable
from typing import Protocol

# Forking saves each peer from importing the libraries again. Elsewhere it is not safe.
FORKS = sys.platform == "linux"
_POLL_SECONDS = 0.001


class Process(Protocol):
    """The part of multiprocessing's class that the launcher uses."""

    @property
    def pid(self) -> int | None: ...

    @property
    def exitcode(self) -> int | None: ...

    def kill(self) -> None: ...

    def join(self, timeout: float) -> None: ...


def start_process(run: Callable[[], None]) -> Process:
    if FORKS:
        return _Forked(run)
    import multiprocessing

    process = multiprocessing.get_context("spawn").Process(target=run, daemon=True)
    process.start()
    return process


class _Forked:
    """After a fork both sides copy each page that they touch, and multiprocessing touches many."""

    def __init__(self, run: Callable[[], None]) -> None:
        self.exitcode: int | None = None
        self.pid = os.fork()
        if self.pid:
            return
        status = 1
        try:
            run()
            status = 0
        except Exception:
            sys.excepthook(*sys.exc_info())
        finally:
            os._exit(status)  # never return into the launcher's code

    def kill(self) -> None:
        if self._is_running():
            os.kill(self.pid, signal.SIGKILL)

    def join(self, timeout: float) -> None:
        deadline = time.monotonic() + timeout
        while self._is_running() and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)

    def _is_running(self) -> bool:
        if self.exitcode is None:
            try:
                ended, status = os.waitpid(self.pid, os.WNOHANG)
            except ChildProcessError:  # whoever started us ignores SIGCHLD, so no status is kept
                ended, status = self.pid, 0
            if ended:
                self.exitcode = os.waitstatus_to_exitcode(status)
        return self.exitcode is None
