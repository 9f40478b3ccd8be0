"""Arrays from .npy files and from memory."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from coordinator_free.errors import InputError
from peer.tables.arrays import check_array, read_array


@pytest.fixture
def path(tmp_path):
    return tmp_path / "site.npy"


@pytest.mark.parametrize("dtype", ["<f8", ">f4", "f2", "i2", "u8", "?"])
@pytest.mark.parametrize("shape", [(), (3,), (2, 3, 4)])
def test_any_real_type_and_shape_becomes_float64(path, dtype, shape):
    values = np.array(np.random.default_rng(0).integers(5, size=shape), dtype=dtype, order="F")
    np.save(path, values)
    assert_array_equal(read_array(path), values.astype(np.float64), strict=True)


@pytest.mark.parametrize(
    ("values", "part"),
    [
        (np.array([[1, 2], [np.nan, 4]]), r"nan at index \[1, 0\]"),
        (np.array([1, -np.inf]), r"-inf at index \[1\]"),
        (np.array([1e101]), r"1e\+101 at index \[0\]"),
        (np.array([1j]), "complex"),
        (np.array(["1"]), "text"),
        (np.array([{}]), "Python objects"),
        (np.zeros((0, 3)), "empty"),
    ],
)
def test_unusable_values_are_refused(path, values, part):
    np.save(path, values)
    with pytest.raises(InputError, match="site.npy.*" + part):
        read_array(path)
    with pytest.raises(InputError, match="weights.*" + part):
        check_array(values, "weights")


@pytest.mark.parametrize(
    ("shape", "part"), [((10**12,), "the limit is"), ((100,), "cut short"), ((-1,), "not a .npy")]
)
def test_header_is_checked_before_the_data_is_read(path, shape, part):
    with path.open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        file.write(bytes(8))
    with pytest.raises(InputError, match=part):
        read_array(path)


@pytest.mark.parametrize(
    "content", [pickle.dumps([1.0]), b"x,y\n1,2\n", b"\x93NUMPY\x01\x00\x02\x00{("]
)
def test_other_files_are_refused(path, content):
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"not a \.npy"):
        read_array(path)


@pytest.mark.parametrize("values", [[[1, 2], [3]], np.ma.masked_equal([1, 2], 2)])
def test_ragged_and_masked_arrays_are_refused(values):
    with pytest.raises(InputError, match="weights"):
        check_array(values, "weights")
