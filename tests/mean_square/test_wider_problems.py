"""Named data, costs that are functions, and the problems that no certificate covers."""

import control
import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import tvsim

NOISE = {"mean": 0.0, "covariance": 3.0}


def test_the_data_may_come_by_name():
    problem = tvsim.build_model("sum((x - a - 2*b)**2)/2", n=1, data={"a": 1, "b": 1})
    loop, ramp = tvsim.online_gradient(problem, beta=0.5), np.arange(9.0)
    # x⁺ = (x + a + 2b)/2 passes a third of the variance, and lags a ramp by one sample.
    for mean in ({"b": ramp, "a": 0 * ramp}, pd.DataFrame({"b": ramp, "a": 0.0})):
        assert tvsim.certify(loop, mean=mean, covariance={"b": 3.0, "a": 3.0}).bound == pytest.approx(3)


@pytest.mark.exhaustive
def test_a_cost_that_is_a_function_names_the_curvature_that_was_estimated():
    def cost(x, y):
        return jnp.sum((x - y) ** 2) / 2 + jnp.sum(jnp.logaddexp(x, 0))

    text = tvsim.build_model("sum((x - y)**2)/2 + sum(softplus(x))", n=1)
    declared = tvsim.build_model(cost, n=1, d=1, mu=1.0, L=1.25)
    estimated = tvsim.build_model(cost, n=1, d=1).estimate_curvature(np.linspace(-9, 9, 50))
    first, second, third = (
        tvsim.certify(tvsim.online_gradient(p, beta=0.5), **NOISE) for p in (text, declared, estimated)
    )
    assert second.bound == pytest.approx(first.bound, rel=1e-4) and second.estimated == ()
    assert third.estimated == ("mu", "L") and "estimated mu, L" in " ".join(str(third).split())


def test_a_cost_that_is_a_function_is_certified_in_double_precision():
    problem = tvsim.build_model(lambda x, y: jnp.sum((x - y) ** 2) / 2, n=1, d=1)
    ramp = 1e6 + 0.01 * np.arange(200)  # single precision cannot tell these apart; x lags them by one sample
    assert tvsim.certify(tvsim.online_gradient(problem, beta=0.5), mean=ramp).bound == pytest.approx(
        0.01, 1e-4
    )


def test_a_problem_from_cvxpy_gets_the_bound_of_its_text():
    x, y = cp.Variable(2), cp.Parameter(2, name="y")
    program = cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2), [cp.sum(x) <= 1])
    assert tvsim.certify(
        tvsim.online_gradient(tvsim.from_cvxpy(program), beta=0.5), **NOISE
    ).bound == pytest.approx(2**0.5, rel=1e-4)


@pytest.mark.exhaustive
def test_a_limit_on_a_norm_is_one_more_fixed_set():
    problem = tvsim.build_model(
        "sum((x - y)**2)/2", n=3, constraints=["norm(x[:2]) <= 1", "x[0] + x[2] <= 1"]
    )
    loop, y = (
        tvsim.online_gradient(problem, beta=0.5, solver="gradient"),
        np.random.default_rng(0).normal(1, 0.1, (2000, 3)),
    )
    errors = tvsim.simulate(loop, y).x.values[50:] - problem.solve(np.ones(3))
    bound = tvsim.certify(loop, mean=1.0, covariance=0.01).bound
    assert np.sqrt(np.square(errors).sum(1).mean()) <= bound == pytest.approx(0.1, rel=1e-4)


@pytest.mark.exhaustive
def test_a_set_point_is_one_more_input_of_a_loop():
    plant, text = control.ss(0.5, 0.5, 1, 0, 1), "sum(x**2)/20 + sum((y - r)**2)/2"
    problem = tvsim.build_model(text, n=1, data={"y": 1, "r": 1}, sensitivity=[[1.0]])
    loop, r = tvsim.feedback_loop(problem, 1.2 * plant, beta=0.2), np.sin(np.arange(2000) / 20)
    errors = tvsim.simulate(loop, 0 * r, r=r).x.values[200:, 0] - r[200:] / 1.3
    found = tvsim.certify(loop, mean=0.0, r_mean=r)
    assert 1 <= found.bound / np.sqrt(np.mean(errors**2)) < 1.02
    assert found.offset == pytest.approx((1.2 / 1.54 - 1 / 1.3) * np.sqrt(np.mean(r**2)))
    assert tvsim.certify(loop, mean=0.0, r_mean=r, plant_gain=(0.9, 1.1)).bound > found.bound


@pytest.mark.parametrize(
    ("cost", "constraints", "reason"),
    [
        ("sum((x - y)**2)", ["dot(y, x) >= 1"], "set moves.*simulate"),
        ("sum((x - y)**2) + sum((x - x_last)**2)", [], "last decision"),
        ("(x[0] + x[1] - y[0])**2", ["0 <= x <= 1"], "Hessian is singular"),
    ],
)
def test_what_the_mathematics_rules_out_is_refused_with_the_reason(cost, constraints, reason):
    problem = tvsim.build_model(cost, n=2, d=2, constraints=constraints)
    with pytest.raises(tvsim.CertificateError, match=reason):
        tvsim.certify(tvsim.online_gradient(problem), **NOISE)


LAG = control.ss(0.8, 0.2, 1, 0, 1)


def test_a_predictive_controllers_input_is_measured_from_its_rest_for_the_mean():
    loop, y = tvsim.mpc(LAG, horizon=5, R=0.1), np.random.default_rng(0).normal(0, 0.1, 20_000)
    measured = tvsim.simulate(loop, y, reference=0.2 + 0 * y).x.values[100:].std()
    given = {"mean": 0.0, "reference_mean": 0.2}
    white, recorded = (
        tvsim.certify(loop, **given, **noise) for noise in ({"covariance": 0.01}, {"samples": y})
    )
    assert (white.bound, recorded.bound) == pytest.approx((measured, measured), rel=0.02)
    assert white.bound < tvsim.certify(loop, **given, covariance=0.01, plant_gain=(0.8, 1.2)).bound
    with pytest.raises(tvsim.CertificateError, match="Give the mean's path"):
        tvsim.certify(loop, **given, drift=0.1)
