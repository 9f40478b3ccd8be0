"""Loading libraries takes most of a small job's time."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from importlib.util import find_spec, module_from_spec
from typing import Any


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
    """Make a package's compiled functions importable from it without running its `__init__`.

    That runs once any other name is asked for, or at once if the part cannot be loaded alone.
    The package's other modules may not expect that order, so this is only for a process that runs
    no user's code.
    """
    if package in sys.modules or not (spec := find_spec(package)) or not (loader := spec.loader):
        return
    module = sys.modules[package] = module_from_spec(spec)

    def after_init(name: str) -> Any:
        del module.__getattr__
        loader.exec_module(module)
        return getattr(module, name)

    with suppress(ImportError, AttributeError):
        compiled = import_module(f"{package}.{part}")
        vars(module).update({name: getattr(compiled, name) for name in compiled.__all__})
        vars(module)["__getattr__"] = after_init
        return
    del sys.modules[package]
    import_module(package)
