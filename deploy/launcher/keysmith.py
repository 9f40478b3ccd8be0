"""The child that makes the peers' keys, so that the launcher has none to pass on by forking."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from deploy.launcher.children import Line
from peer.files import explained_write
from peer.identity.keys import new_identity
from peer.imports import quick_imports


def be_keysmith(
    names: Sequence[str], paths: Sequence[Path], line: Line, await_order: Callable[[], Any]
) -> None:
    """A key lasts for one launch, in a private folder, so it is not worth waiting for the disk."""
    with quick_imports():
        identities = list(map(new_identity, names))
    for path, (_, key_file) in zip(paths, identities, strict=True):
        with explained_write(path):
            path.touch(mode=0o600)
            path.write_bytes(key_file)
    line.say("certificates", [certificate.hex() for certificate, _ in identities])
    await_order()  # none comes. Until it is ended, this child clears up after a killed launcher
