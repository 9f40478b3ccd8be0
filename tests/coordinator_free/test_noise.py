import numpy as np
import pytest
from scipy import stats

from coordinator_free.noise import deviation_for, gaussian, leak_bits_at


def test_masks_are_independent_standard_normals():
    values = gaussian(np.random.default_rng(1).bytes, 200_001)
    assert len(values) == 200_001
    assert stats.kstest(values, "norm").pvalue > 0.01
    # The two halves come from the same radii and angles.
    first, second = values[:100_000], values[100_001:]
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.01
    assert abs(np.corrcoef(first**2, second**2)[0, 1]) < 0.01


@pytest.mark.parametrize("byte", [b"\x00", b"\xff"])
def test_the_most_extreme_random_bytes_give_finite_masks(byte):
    assert np.isfinite(gaussian(lambda count: byte * count, 4)).all()


def test_noise_follows_the_papers_proposition_2():
    assert deviation_for(1e-6) == pytest.approx(850, rel=0.01)
    assert leak_bits_at(10) == pytest.approx(np.log2(1 + 1 / 100) / 2)
    assert leak_bits_at(0) == np.inf
