import mpmath
import numpy as np
import pytest
from scipy.optimize import brentq

import tvsim


@pytest.mark.parametrize("varsigma", [0.1, 50.0])
def test_ride_hailing_optimizer_agrees_with_forty_digit_arithmetic(varsigma):
    samples = np.array([[3.0, 5, 1, 0, 9], [900, 20, 400, 1500, 2], [1e5, 2e5, 0, 3, 4]])
    problem = tvsim.load_model("ride_hailing", varsigma=varsigma)
    for y, x in zip(samples, problem.solve(samples), strict=True):

        def gradient(*z, y=y):
            pairs = zip(z, y, strict=True)
            return [a - b + 1 / (1 + 50 * mpmath.exp(-a)) + 2 * varsigma * (5 * a - sum(z)) for a, b in pairs]

        with mpmath.workdps(40):
            exact = np.array(mpmath.findroot(gradient, list(x + 1e-3)).tolist(), float).ravel()
        # The gradient's n terms of size L·|x| are each rounded, and an error in it moves x by 1/μ of it.
        rounding = problem.n * np.finfo(float).eps * abs(exact).max() * problem.L / problem.mu
        np.testing.assert_allclose(x, exact, atol=max(1e-9, rounding), rtol=0)


def test_scalar_benchmark_agrees_with_a_root_finder():
    y = np.cos(0.02 * np.pi * np.arange(0, 100, 7))
    roots = [brentq(lambda x, v=v: x - v + 13.125 / (1 + np.exp(-1.75 * x)), -20, 20, xtol=1e-14) for v in y]
    np.testing.assert_allclose(tvsim.load_model("scalar_benchmark").solve(y)[:, 0], roots, atol=1e-10)


def test_weighted_samples_give_ridge_regression():
    problem = tvsim.load_model("sparse_regression", sparsity=0)
    y = np.random.default_rng(0).uniform(-1, 1, (30, 6))
    a, b = y[:, :5], y[:, 5]
    expected = np.linalg.solve(a.T @ a / 30 + 0.1 * np.eye(5), a.T @ b / 30)
    np.testing.assert_allclose(problem.solve(y, np.full(30, 1 / 30)), expected, atol=1e-10)


def test_cost_without_a_bound_on_L():
    problem = tvsim.load_model("tracking", n=1, cost="sum((x - y)**2)/2 + sum(exp(x))")
    x = np.linspace(-30, 12, 15)
    np.testing.assert_allclose(problem.solve(x + np.exp(x))[:, 0], x, atol=1e-9)


def test_one_sample_gives_one_vector_and_bad_ones_are_named():
    problem = tvsim.load_model("ride_hailing")
    assert problem.solve(np.ones(5)).shape == (5,)
    with pytest.raises(tvsim.InputError, match="d = 5"):
        problem.solve(np.ones((5, 1)))
    with pytest.raises(tvsim.InputError, match="sample 1 has a missing"):
        problem.solve([[1] * 5, [np.nan] * 5])


@pytest.mark.parametrize("scale", [100, 1e4])
def test_ill_conditioned_lasso_meets_its_optimality_conditions(scale):
    features = np.random.default_rng(0).normal(size=(100, 5)) * [1, scale**0.5, scale, 1, 1]
    response = features @ [1, 0, -2, 0, 0] + 0.5
    x = tvsim.load_model("sparse_regression").solve(np.column_stack([features, response]))
    slope = features * ((features * x).sum(1) - response)[:, None] + 0.1 * x
    violation = np.where(abs(x) > 1e-12, abs(slope + 0.02 * np.sign(x)), abs(slope) - 0.02)
    assert violation.max() < 1e-12 * scale**2
