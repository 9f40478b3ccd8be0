"""A session leaves its host's allocator as it was."""

import platform

import pytest

from coordinator_free.graphs import topologies
from tests.support.commands import run_python
from tests.support.networks import make_network

#: glibc maps a large block of its own, unless it has been tuned to keep such blocks on the heap.
PROGRAM = """
import ctypes, subpert
from concurrent.futures import ThreadPoolExecutor

class Info(ctypes.Structure):
    _fields_ = [("counts", ctypes.c_int * 10)]
libc = ctypes.CDLL(None)
libc.mallinfo.restype = Info
kept = []

def is_mapped():
    before = libc.mallinfo().counts[3]
    kept.append(bytes(12 * 2**20))
    return libc.mallinfo().counts[3] > before

def take_part(key):
    with subpert.connect("network.toml", key) as session:
        session.sum(1.0)

with ThreadPoolExecutor() as pool:
    list(pool.map(take_part, ["a.key", "b.key"]))
print(is_mapped())
len(bytes(2**24))  # the control: freeing a larger block is one way to tune it
print(is_mapped())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="asks glibc")
def test_large_blocks_are_still_returned_to_the_system_after_a_session(tmp_path):
    make_network(tmp_path, topologies.ring("ab"))
    assert run_python(PROGRAM, cwd=tmp_path).stdout.split() == ["True", "False"]
