import numpy as np
import pytest
from sklearn.linear_model import Lasso as ReferenceLasso

from coordinator_free.optimization.lasso import Lasso
from coordinator_free.optimization.least_squares import LeastSquares

SHAPES = [(0, 4), (1, 1), (3, 100), (5, 6), (40, 7), (20, 30)]


@pytest.mark.parametrize("shape", SHAPES)
def test_least_squares_step_solves_its_normal_equations(shape):
    rng = np.random.default_rng(1)
    matrix, target = rng.normal(size=shape), rng.normal(size=shape[0])
    problem = LeastSquares(matrix, target)
    for weight in (0.5, 0.5, 30.0):
        linear = rng.normal(size=shape[1])
        curvature = matrix.T @ matrix + weight * np.eye(shape[1])
        expected = np.linalg.solve(curvature, matrix.T @ target + linear)
        np.testing.assert_allclose(problem.minimise(weight, linear), expected, atol=1e-11)


def assert_optimal(x, matrix, target, alpha, weight, linear):
    force = matrix.T @ (target - matrix @ x) + linear - weight * x
    slack = 1e-10 * (1 + np.abs(x).max() + np.abs(linear).max())
    assert np.all(np.abs(force - alpha * np.sign(x))[x != 0] <= slack)
    assert np.all((np.abs(force) <= alpha + slack)[x == 0])


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("weight", [1e-3, 0.3, 20.0])
def test_lasso_step_is_optimal_from_any_warm_start(shape, weight):
    rng = np.random.default_rng(2)
    matrix, target = rng.normal(size=shape), rng.normal(size=shape[0])
    alpha = rng.uniform(0, 1, shape[1]) * (rng.random(shape[1]) > 0.1)
    problem = Lasso(matrix, target, alpha)
    for size in (1e4, 1.0, 0.1, 0.0, 1e2, 0.5):
        linear = size * rng.normal(size=shape[1])
        assert_optimal(problem.minimise(weight, linear), matrix, target, alpha, weight, linear)


@pytest.mark.parametrize("shape", [(60, 100), (10, 200), (80, 12)])
@pytest.mark.parametrize("alpha", [0.003, 0.1, 5.0])
def test_lasso_without_a_weight_equals_scikit_learn(shape, alpha):
    rng = np.random.default_rng(3)
    matrix, target = rng.normal(size=shape), rng.normal(size=shape[0])
    x = Lasso(matrix, target, alpha * shape[0]).minimise(0.0, np.zeros(shape[1]))
    reference = ReferenceLasso(alpha, fit_intercept=False, tol=1e-14, max_iter=10**6)
    expected = reference.fit(matrix, target).coef_
    np.testing.assert_allclose(x, expected, atol=1e-9)
    assert np.array_equal(x == 0, expected == 0)


def test_lasso_is_optimal_on_repeated_and_empty_columns():
    rng = np.random.default_rng(4)
    base, target = rng.normal(size=(30, 5)), rng.normal(size=30)
    matrix = np.column_stack((base, base, base[:, 0] + base[:, 1], np.zeros(30)))
    x = Lasso(matrix, target, 0.2).minimise(0.0, np.zeros(12))
    assert_optimal(x, matrix, target, 0.2, 0.0, np.zeros(12))


def test_problems_too_wide_for_a_square_matrix_are_solved():
    rng = np.random.default_rng(5)
    matrix, target = rng.normal(size=(3, 200_000)), rng.normal(size=3)
    linear = rng.normal(size=200_000)
    x = LeastSquares(matrix, target).minimise(50.0, linear)
    assert_optimal(x, matrix, target, 0.0, 50.0, linear)
    x = Lasso(matrix, target, 0.4).minimise(50.0, linear)
    assert_optimal(x, matrix, target, 0.4, 50.0, linear)
