"""A bound follows a common unit of x, and ignores those of the cost and of y, and the order of the entries."""

import control
import numpy as np
import pytest

import tvsim

N = 3
TEXT = "s*((x/u) @ H @ (x/u)/2 - dot(x/u, B @ y) + top*sum(softplus(x/u)))"
METHODS = {
    "extrapolation": lambda p: tvsim.tv_contract(p, K=0.6, predictor=3),
    "admm": lambda p: tvsim.online_gradient(p, solver="admm"),
    "accelerated": lambda p: tvsim.online_gradient(p, solver="accelerated"),
    "matrix": lambda p, K=None: tvsim.tv_contract(p, K=K),
    "agt": tvsim.agt,
}


def restated(kind, seed, rng):
    """A seeded loop's bounds for a drift and for a path, in the first units. `rng` draws the others, if given."""
    own = np.random.default_rng(seed)
    root, B, noise, K = own.normal(size=(4, N, N))
    H, path = np.eye(N) + 0.2 * root @ root.T, np.cumsum(own.normal(size=(60, N)), axis=0)
    u, s, *of_y = 10 ** rng.uniform(-6, 6, N + 2) if rng else np.ones(N + 2)
    order = rng.permutation(N) if rng else np.arange(N)
    square = np.ix_(order, order)
    parameters = {"H": H[square], "B": B[square] / of_y, "top": 1.0, "s": s, "u": u}
    problem = tvsim.build_model(TEXT, n=N, d=N, parameters=parameters)
    problem = problem if kind == "agt" else problem.with_regularizer(tvsim.Box(lower=0))
    loop = METHODS[kind](problem, *[(0.6 * np.eye(N) + 0.05 * K)[square]] * (kind == "matrix"))
    covariance = (noise @ noise.T)[square] * np.outer(of_y, of_y)
    ways = {"mean": 0.0, "drift": 0.5 * u}, {"mean": path[:, order] * of_y}
    return [tvsim.certify(loop, covariance=covariance, **way).bound / u for way in ways]


def assert_free_of_units(kind, seed, draws):
    rng, first = np.random.default_rng(seed), restated(kind, seed, None)
    for _ in range(draws):
        assert restated(kind, seed, rng) == pytest.approx(first, rel=1e-3)


@pytest.mark.parametrize("kind", ["extrapolation", "agt"])
def test_a_bound_is_the_same_in_any_units(kind):
    assert_free_of_units(kind, 0, 1)


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", METHODS)
def test_a_bound_is_the_same_in_many_units(kind):
    assert_free_of_units(kind, 1, 2)


@pytest.mark.parametrize("seed", range(3))
def test_an_exact_step_gets_its_exact_error_when_each_entry_has_its_own_unit(seed):
    rng = np.random.default_rng(seed)
    root, units = rng.normal(size=(N, N)), 10 ** rng.uniform(-6, 6, N)
    H = (np.eye(N) + root @ root.T) / np.outer(units, units)
    problem = tvsim.build_model("dot(x - y, H @ (x - y))/2", n=N, parameters={"H": H})
    loop = tvsim.tv_contract(problem, P=0, K=0.1, solver="newton")
    for slope in np.diag(units):  # x⁺ = x + (y − x)/10 lags a ramp by nine samples
        assert tvsim.certify(loop, mean=[0 * slope, slope]).bound == pytest.approx(9 * slope.max(), rel=1e-5)


def test_a_loop_with_a_plant_has_one_bound_in_any_units_of_its_outputs_and_its_state():
    def bounds(of_x, of_y, of_state, of_cost):
        gains = np.array([[1.0, 0.3], [-0.2, 0.8]]) * of_y[:, None] / of_x
        plant = control.ss(0.6 * np.eye(2), 0.4 * np.diag(of_state), gains / of_state, 0, 1)
        parameters = {"u": of_x, "w": of_y, "s": of_cost}
        text = "s*(sum((x/u)**2)/4 + sum((y/w - 1)**2)/2)"
        problem = tvsim.build_model(text, n=2, d=2, parameters=parameters, sensitivity=0.9 * gains)
        problem = problem.with_regularizer(tvsim.Box(upper=of_x))
        loop = tvsim.feedback_loop(problem, plant, beta=0.2 / problem.L, check=False)
        found = tvsim.certify(loop, mean=0.0, covariance=of_y**2, drift=0.1 * of_x)
        return found.bound / of_x, found.offset / of_x

    first = bounds(1.0, np.ones(2), np.ones(2), 1.0)
    assert bounds(1e-5, np.array([1e6, 1e-6]), np.array([1e-6, 1e4]), 1e6) == pytest.approx(first, rel=1e-3)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_kalman_gains_bound_follows_the_unit_of_x(unit):
    def bound(u):
        problem = tvsim.build_model("sum((x/u - y)**2)/2 + sum(softplus(x/u))/4", n=1, parameters={"u": u})
        return tvsim.certify(tvsim.tv_ekf(problem, Q=0.1 * u**2, R=u**2), mean=0.0, covariance=1).bound / u

    assert bound(unit) == pytest.approx(bound(1.0), rel=1e-3)
