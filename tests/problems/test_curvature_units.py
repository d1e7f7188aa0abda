"""Whether a cost is accepted, and its μ and L, do not depend on the units of its entries."""

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import tvsim


def quadratic(H):
    return tvsim.build_model("(x - y) @ H @ (x - y)/2", n=len(H), parameters={"H": H})


def in_units(matrix, seed):
    units = 10 ** np.random.default_rng(seed).uniform(-6, 6, len(matrix))
    return matrix * units * units[:, None]


@pytest.mark.parametrize("seed", range(5))
def test_mu_and_L_in_mixed_units_agree_with_sixty_digit_arithmetic(seed):
    root = np.random.default_rng(seed).normal(size=(4, 6))
    H = in_units(root @ root.T, seed)
    with mpmath.workdps(60):
        exact = [float(value) for value in mpmath.eigsy(mpmath.matrix((H + H.T) / 2), eigvals_only=True)]
    problem = quadratic(H)
    assert (problem.mu, problem.L) == pytest.approx((min(exact), max(exact)), rel=1e-9, abs=0)


@pytest.mark.parametrize("seed", range(5))
def test_a_saddle_is_refused_in_any_units(seed):
    with pytest.raises(tvsim.InputError, match="negative eigenvalue"):
        quadratic(in_units(np.array([[1, 0, 0], [0, 1, 1.01], [0, 1.01, 1]]), seed))


def test_watts_beside_megawatts():
    problem = tvsim.build_model("(x[0] - y[0])**2 + (x[1]/1e6 - y[1])**2/2", n=2)
    np.testing.assert_allclose(problem.solve([3, 3]), [3, 3e6], rtol=1e-9)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_a_kink_is_told_from_a_smooth_join_in_any_units(unit):
    def with_term(term):
        return tvsim.build_model(f"sum((x/u - y)**2) + {term}", n=2, parameters={"u": unit})

    joined = with_term("sum(where(abs(x) <= u, (x/u)**2/2, abs(x/u) - 0.5))")
    np.testing.assert_allclose(joined.gradient([0.5 * unit, 3 * unit], [0.5, 3]) * unit, [0.5, 1])
    for kinked in ("sum(where(x <= u, (x/u)**2, x/u))", "sqrt(sum((x/u)**2))"):
        with pytest.raises(tvsim.InputError, match="not smooth"):
            with_term(kinked)


@pytest.mark.parametrize("unit", [1e-18, 1.0, 1e18])
def test_equalities_hold_or_contradict_in_any_unit_of_a_row(unit):
    np.testing.assert_allclose(
        tvsim.LinearEqualities([[1, 1], [unit, -unit]], [4, 2 * unit]).project(np.zeros(2)), [3, 1]
    )
    with pytest.raises(tvsim.InputError, match="contradict"):
        tvsim.LinearEqualities([[1, 1], [unit, unit]], [4, 5 * unit])


@pytest.mark.parametrize(
    ("unit", "data_unit"), [(1e9, 1e3), pytest.param(1e-9, 1e-9, marks=pytest.mark.exhaustive)]
)
def test_the_curvature_of_a_function_is_estimated_alike_in_any_units(unit, data_unit):
    def curvature(term):
        def cost(x, y):
            return jnp.sum((x / unit - y / data_unit) ** 2 / 2 + term(x / unit))

        return tvsim.build_model(cost, n=2).curvature

    mu, L, *_ = curvature(lambda z: 8 * jnp.logaddexp(0, z - 3))  # whose curvature peaks at 2, where z = 3
    assert 0.9 < mu * unit**2 <= 1 and 3 <= L * unit**2 <= 3.3
    assert curvature(lambda z: z**4).L is None
