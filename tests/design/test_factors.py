import numpy as np
import pytest

from tvsim.design import (
    CertificateError,
    ErrorBounds,
    best_scalar_gain,
    contraction_factors,
    data_shapes,
    error_bounds,
    noiseless_error_bounds,
    residual_shapes,
    scalar_gain_bound,
    worst_case_shapes,
)
from tvsim.errors import InputError

FACTORS = contraction_factors(1, 2, P=1, C=2, alpha=0.5, beta=0.25)


@pytest.mark.parametrize("step", [0.1, 0.6, 0.95])
def test_factors_are_the_norms_of_the_steps_on_a_quadratic(step):
    factors = contraction_factors(1, 2, P=3, C=2, alpha=step, beta=step)
    one_step = np.eye(3) - step * np.diag([1, 1.4, 2])
    assert factors.zeta_p == pytest.approx(np.linalg.norm(one_step**3, 2))
    assert factors.zeta_c == pytest.approx(np.linalg.norm(one_step**2, 2))


def test_monotone_factor_is_met_by_a_rotating_field():
    field = np.array([[1, 3**0.5], [-(3**0.5), 1]])
    factors = contraction_factors(1, 2, P=1, C=1, alpha=0.3, gradient=False)
    assert factors.rho_p == pytest.approx(np.linalg.norm(np.eye(2) - 0.3 * field, 2))


def test_step_that_does_not_contract_is_refused_only_if_taken():
    with pytest.raises(CertificateError, match=r"beta = 1\.2 does not contract.*1\.14"):
        contraction_factors(1, 1.75, P=1, C=1, beta=1.2)
    unused = contraction_factors(1, 1.75, P=0, C=1, alpha=5)
    assert (unused.zeta_p, unused.prediction_gain) == (1, 0)
    with pytest.raises(InputError, match="whole number"):
        contraction_factors(1, 2, P=1.5, C=1)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_tau_is_met_by_a_polynomial_path_with_alternating_noise(order):
    time = 0.1 * np.arange(order + 1)
    mean, noise = (
        7 * time**order / np.prod(np.arange(1, order + 1)),
        0.5 * (-1.0) ** np.arange(order + 1)[::-1],
    )
    extrapolated = np.polyval(np.polyfit(time[:-1], (mean + noise)[:-1], order - 1), time[-1])
    errors = error_bounds(mu=2, coupling=3, path_bound=7, noise=0.5, order=order, dt=0.1)
    assert errors == pytest.approx((3 * abs(extrapolated - mean[-1]), 1.5, 3 * 0.7 / 2))


def test_noiseless_bounds():
    assert noiseless_error_bounds(mu=2, bound=3, dt=0.1) == pytest.approx((0.36, 0, 0.45))


def test_scalar_bound_is_the_limit_of_its_recursion():
    chi, error = np.linspace(0, 1, 5), 0
    for _ in range(200):
        predicted = 0.5 * (error + 2) + 1.5 * 3
        error = (1 - chi) * predicted + chi * (0.75**2 * predicted + 0.25 * 4 / 0.25)
    np.testing.assert_allclose(scalar_gain_bound(chi, FACTORS, ErrorBounds(3, 4, 2)), error)


@pytest.mark.parametrize(("errors", "chi"), [(ErrorBounds(0.1, 9, 1), 0), (ErrorBounds(9, 0.1, 1), 1)])
def test_best_scalar_gain_beats_every_other(errors, chi):
    best = best_scalar_gain(FACTORS, errors)
    assert best == pytest.approx(
        (chi, scalar_gain_bound(np.linspace(0, 1, 51), FACTORS, errors).min()), rel=1e-12
    )


def test_without_prediction_the_gain_cannot_be_zero():
    factors = contraction_factors(1, 2, P=0, C=1)
    assert scalar_gain_bound(0, factors, ErrorBounds(1, 1, 1)) == np.inf
    assert best_scalar_gain(factors, ErrorBounds(0, 99, 1)).chi == 1


def test_worst_case_recipe():
    Q, R, recipe = worst_case_shapes(FACTORS, ErrorBounds(3, 4, 2))
    assert (Q, R, recipe) == (pytest.approx(2**0.5 * 4.5), pytest.approx(2**0.5 * 6.53125), "worst_case")


def test_residual_recipe_whitens_to_a_mean_square_of_one_and_keeps_a_bias():
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(2, 200, 3)) @ rng.normal(size=(3, 3)) + 5
    Q, R, _ = residual_shapes(first, second)
    whitened = np.vstack([np.linalg.solve(Q, first.T), np.linalg.solve(R, second.T)])
    assert (whitened**2).sum(axis=0).mean() == pytest.approx(1)
    root = data_shapes(first, second).Q
    np.testing.assert_allclose(root @ root, first.T @ first / 200)
