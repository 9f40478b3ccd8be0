"""A folder that holds all that a cluster needs: compose file, source, and the peers' data."""

import re
import shutil
import tempfile
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from importlib import metadata
from pathlib import Path
from typing import Any

from coordinator_free import __version__
from deploy.cluster.compose_file import DATA_FOLDER, FILE_NAME, compose_text
from deploy.cluster.plan import Plan
from deploy.launcher.inputs import Inputs, Share
from peer.events import Events
from peer.files import explained_write, prepare_folder, read_text
from peer.tables.files import is_array_file
from peer.tables.opening import open_table
from peer.tables.options import ReadOptions
from peer.work import Work, open_data

PACKAGES = ("coordinator_free", "peer", "deploy", "subpert")
#: The checkout, or site-packages.
SOURCE = Path(__file__).parents[2]

_NEVER_COPIED = ("__pycache__", "*.key", ".subpert-*")
_DOCKERIGNORE = [
    "# Only the source goes to the builder: no key and no data.",
    "*",
    *(f"!{name}" for name in ("pyproject.toml", *PACKAGES)),
    *(f"**/{pattern}" for pattern in _NEVER_COPIED),
]


def write_cluster(out: Path, plan: Plan, inputs: Inputs, tell: Callable[[str], None]) -> None:
    """Bad input is refused now, and leaves nothing behind. The compose file comes last."""
    import tomli_w

    entries = [*PACKAGES, "pyproject.toml", ".dockerignore", FILE_NAME]
    if inputs.files:
        entries.insert(0, DATA_FOLDER)
    prepare_folder(out, entries)
    with explained_write(out), tempfile.TemporaryDirectory(prefix=".subpert-", dir=out) as scratch:
        draft = Path(scratch)
        (draft / DATA_FOLDER).mkdir(mode=0o700)
        folders = [draft / DATA_FOLDER / service for service in plan.services]
        for folder in folders:
            folder.mkdir()
        shares, _ = inputs.prepare(folders, plan.seed, tell)
        for share in shares:
            Work(inputs.job, open_data(*share), Events())
        if len(inputs.files) > 1:
            for share, folder in zip(shares, folders, strict=True):
                shutil.copyfile(share.path, folder / share.path.name)
        if inputs.files:
            plan = replace(plan, readings=tuple(_given(share.reading) for share in shares))

        extras = _extras(shares)
        project = {"name": "subpert", "version": __version__, "dependencies": _needs(extras)}
        texts = {
            "pyproject.toml": tomli_w.dumps({"project": project}),
            ".dockerignore": "\n".join(_DOCKERIGNORE) + "\n",
            FILE_NAME: compose_text(plan, extras),
        }
        for name, text in texts.items():
            (draft / name).write_bytes(text.encode())
        for package in PACKAGES:
            ignored = shutil.ignore_patterns(*_NEVER_COPIED)
            shutil.copytree(SOURCE / package, draft / package, ignore=ignored)
        for entry in entries:
            (draft / entry).rename(out / entry)


def requirements(cluster: Path) -> list[str]:
    """What the Dockerfile will install."""
    project = tomllib.loads(read_text(cluster / "pyproject.toml", "project file"))
    return list(project["project"]["dependencies"])


def _needs(extras: Sequence[str]) -> list[str]:
    needs = []
    for requirement in metadata.requires("subpert") or ():
        match = re.fullmatch(r"(.*)(?:;| and) extra == ['\"](.*)['\"]", requirement)
        if not match or match[2] in extras:
            needs.append(match[1] if match else requirement)
    return needs


def _extras(shares: Sequence[Share]) -> list[str]:
    tables = (open_table(*share) for share in shares if not is_array_file(share.path))
    return sorted({table.extra for table in tables if table.extra})


def _given(reading: ReadOptions) -> dict[str, Any]:
    return {name: value for name, value in asdict(reading).items() if value}
