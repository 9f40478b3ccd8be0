"""A real HTTP proxy: Debian's tinyproxy."""

import shutil
import subprocess
from contextlib import contextmanager

import pytest

from tests.support.commands import wait_until

needs_tinyproxy = pytest.mark.skipif(not shutil.which("tinyproxy"), reason="needs tinyproxy")


@contextmanager
def tinyproxy(folder, address, *settings, prefix=()):
    """Gives its log. `prefix` starts it somewhere else, such as in a network namespace."""
    lines = [f"Listen {address.host}", f"Port {address.port}", "LogLevel Info", *settings]
    (configuration := folder / "tinyproxy.conf").write_text("\n".join(lines) + "\n")
    command = [*prefix, "tinyproxy", "-d", "-c", configuration]
    with (log := folder / "tinyproxy.log").open("w") as output:
        process = subprocess.Popen(command, stdout=output, stderr=output)
    try:
        wait_until(lambda: "Accepting connections" in log.read_text(), "the proxy to start")
        yield log
    finally:
        process.kill()
        process.wait()
