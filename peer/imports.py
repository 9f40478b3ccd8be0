"""Loading libraries takes most of a small job's time."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from importlib.util import find_spec, module_from_spec
from types import ModuleType
from typing import TYPE_CHECKING, Any, cast

if TYPE_CHECKING:
    from importlib.abc import Loader


@contextmanager
def quick_imports() -> Iterator[None]:
    """Importing makes no garbage, and looking for some takes a tenth of its time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def load_compiled_part(package: str, part: str) -> None:
    """Make a subpackage's compiled functions importable without its `__init__` or its parent's.

    Each runs once any other name is asked for, or at once if the part cannot be loaded alone.
    The package's other modules may not expect that order, so this is only for a process that runs
    no user's code.
    """
    if (parent := package.rpartition(".")[0]) in sys.modules:
        return
    outer, inner = _without_init(parent), _without_init(package)
    try:
        compiled = import_module(f"{package}.{part}")
        vars(inner).update({name: getattr(compiled, name) for name in compiled.__all__})
    except (ImportError, AttributeError):
        _init(outer)
        _init(inner)
    else:
        for module in (outer, inner):
            vars(module)["__getattr__"] = partial(_after_init, module)


def _without_init(package: str) -> ModuleType:
    if not (spec := find_spec(package)):
        raise ModuleNotFoundError(f"No module named {package!r}", name=package)
    module = sys.modules[package] = module_from_spec(spec)
    return module


def _init(module: ModuleType) -> None:
    cast("Loader", module.__loader__).exec_module(module)


def _after_init(module: ModuleType, name: str) -> Any:
    del module.__getattr__
    _init(module)
    return getattr(module, name)
