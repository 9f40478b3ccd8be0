"""The child that makes the peers' keys, so that the launcher has none to pass on by forking."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from deploy.launcher.children import Children
from deploy.launcher.line import Line
from peer.files import explained_write
from peer.identity.keys import KEY_LIBRARIES, Key, new_identity
from peer.imports import quick_imports


class Keysmith:
    """It works on another core while the launcher imports, so start it early and ask early."""

    def __init__(self, children: Children, scratch: Path) -> None:
        #: The launch's private folder, which holds the keys.
        self.scratch = scratch
        self._children = children
        self._child = children.start("the keysmith", partial(_make_keys, scratch))
        self._names: Sequence[str] = ()

    def ask(self, names: Sequence[str]) -> None:
        self._names = names
        self._child.order(names)

    def collect(self, seconds: float) -> list[Key]:
        heard = dict(self._children.listen([self._child], "certificates", seconds))
        self._children.end()
        certificates = map(bytes.fromhex, heard[self._child][1])
        return list(map(Key, _paths(self.scratch, self._names), self._names, certificates))


@contextmanager
def start_keysmith() -> Iterator[Keysmith]:
    """Leaving the block removes the private folder."""
    with (
        tempfile.TemporaryDirectory(prefix="subpert-") as scratch,
        Children(Path(scratch)) as children,
    ):
        yield Keysmith(children, Path(scratch))


def _paths(scratch: Path, names: Sequence[str]) -> list[Path]:
    return [scratch / f"{index}.key" for index in range(len(names))]


def _make_keys(scratch: Path, line: Line, await_order: Callable[[], Any]) -> None:
    """A key lasts for one launch, in a private folder, so it is not worth waiting for the disk."""
    with quick_imports():
        for library in KEY_LIBRARIES:
            import_module(library)
    _, names = line.hear()  # `await_order` could remove the folder while keys are being written
    identities = list(map(new_identity, names))
    for path, (_, key_file) in zip(_paths(scratch, names), identities, strict=True):
        with explained_write(path):
            path.touch(mode=0o600)
            path.write_bytes(key_file)
    line.say("certificates", [certificate.hex() for certificate, _ in identities])
    await_order()  # none comes. Until it is ended, this child clears up after a killed launcher
