import numpy as np
import pytest
from sklearn.feature_selection import mutual_info_regression
from sklearn.linear_model import Lasso

from deploy.generated import generate
from deploy.paper.information import estimated_bits
from deploy.paper.rates import decades_per_round
from deploy.paper.study import PAPER_SIZES, Study


def test_estimated_information_matches_scikit_learn_and_the_gaussian_value():
    value, noise = np.random.default_rng(0).normal(size=(2, 5000))
    bits = estimated_bits(value, 1e3 * (value + noise))
    nats = mutual_info_regression(value[:, None], value + noise, n_neighbors=3, random_state=0)[0]
    assert bits == pytest.approx(nats / np.log(2), abs=1e-3)
    assert bits == pytest.approx(0.5, abs=0.05)


def test_rates_ignore_offsets_and_rounding_but_not_slopes():
    rounds = np.arange(300)
    curves = [10 ** (top - slope * rounds) + 1e-26 for top, slope in [(0, 0.1), (6, 0.1), (0, 0.2)]]
    assert decades_per_round(curves, 1e-20) == pytest.approx([0.1, 0.1, 0.2])


def test_the_lasso_figure_measures_against_scikit_learns_answer():
    study, twin = Study(1, PAPER_SIZES, print), Study(1, PAPER_SIZES, print)
    pooled = np.vstack(generate("lasso", PAPER_SIZES.peers, twin.rng)[1])
    alpha = 0.4 * PAPER_SIZES.peers / len(pooled)
    fit = Lasso(alpha, fit_intercept=False, tol=1e-13).fit(pooled[:, :-1], pooled[:, -1])
    assert np.count_nonzero(fit.coef_) > 5
    np.testing.assert_allclose(study.lasso().optimum, fit.coef_, atol=1e-9)
