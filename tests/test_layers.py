"""Imports point one way, and the method does no I/O."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ["coordinator_free", "peer", "deploy", "subpert"]
PURE = {
    *(
        "__future__",
        "abc",
        "bisect",
        "collections",
        "contextlib",
        "copy",
        "csv",
        "dataclasses",
        "enum",
    ),
    *("functools", "heapq", "itertools", "math", "operator", "queue", "threading", "typing"),
    *("unicodedata", "numpy", "scipy", "networkx", "coordinator_free"),
}
IMPURE_CALLS = {"open", "print", "input", "__import__", "default_rng", "seed", "load", "save"}


def imports(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield "." if node.level else node.module.partition(".")[0]


def impurities(source):
    functions = (node.func for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Call))
    called = {getattr(function, "id", getattr(function, "attr", "")) for function in functions}
    return (set(imports(source)) - PURE) | (called & IMPURE_CALLS)


def sources(layer):
    found = {str(path.relative_to(ROOT)): path.read_text() for path in (ROOT / layer).rglob("*.py")}
    assert found
    return found.items()


def test_the_method_imports_no_socket_file_clock_or_higher_layer():
    found = {name: impurities(source) for name, source in sources("coordinator_free")}
    assert {name: faults for name, faults in found.items() if faults} == {}


@pytest.mark.parametrize(
    "source",
    [
        "import socket",
        "from time import monotonic",
        "def late():\n    import zmq",
        "from peer.session import Session",
        "from .. import deploy",
        "import numpy as np\nnp.random.default_rng()",
        "open('file')",
    ],
)
def test_the_purity_check_catches(source):
    assert impurities(source)


@pytest.mark.parametrize("layer", LAYERS[1:-1])
def test_no_layer_imports_a_higher_one(layer):
    higher = set(LAYERS[LAYERS.index(layer) + 1 :])
    assert [name for name, source in sources(layer) if higher & set(imports(source))] == []


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_nothing_is_unpickled_from_files_or_the_network(layer):
    for name, source in sources(layer):
        assert not {"pickle", "cloudpickle", "marshal", "shelve"} & set(imports(source)), name
        assert "allow_pickle=True" not in source and "recv_pyobj" not in source, name
