"""Our packages have common names, which a user's own files may hide."""

import sys
from importlib.util import find_spec
from pathlib import Path


def require_own_package(name: str) -> None:
    """Raise if importing it would run someone else's file."""
    if name in sys.modules:
        found = getattr(sys.modules[name], "__file__", None)
    else:
        found = getattr(find_spec(name), "origin", None)
    if (
        found
        and Path(found).resolve() != Path(__file__).resolve().parents[1] / name / "__init__.py"
    ):
        raise ImportError(
            f"{found} hides subpert's own package {name!r}\n"
            "Rename it, or move it out of your program's folder.",
            name=name,
            path=found,
        )
