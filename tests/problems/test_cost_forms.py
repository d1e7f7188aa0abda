"""Costs as textbooks write them, which overflow, branch or have a kink."""

import numpy as np
import pytest
import sympy
from scipy.special import expit
from sympy import exp, log

import tvsim

x, y, z = sympy.symbols("x y z")
POINTS = np.array([-1e6, -800, -40, -1, 0, 0.3, 40, 400, 1100, 1e6])[:, None]
BELL = expit(POINTS) * expit(-POINTS)


@pytest.mark.parametrize("from_text", [False, True])
@pytest.mark.parametrize(
    ("term", "slope"),
    [
        (-log(1 - 1 / (1 + exp(-x))), expit(POINTS)),
        (-log(1 - exp(x) / (1 + exp(x))), expit(POINTS)),
        (-log(exp(x) / (1 + exp(x))), -expit(-POINTS)),
        (-log(3 / (2 + 2 * exp(-x))), -expit(-POINTS)),
        (1 / (1 + exp(-x)), BELL),
        (exp(x) / (1 + exp(x)), BELL),
        (exp(x) / (1 + exp(x)) ** 2, BELL * (1 - 2 * expit(POINTS))),
        (exp(x) / (exp(x) + exp(y)), BELL),
        (log(1 + 2**x), np.log(2) * expit(np.log(2) * POINTS)),
    ],
    ids=lambda value: str(value) if isinstance(value, sympy.Expr) else "",
)
def test_logistic_forms_keep_their_digits_everywhere(term, slope, from_text):
    cost = (x - y) ** 2 / 2 + term
    problem = tvsim.load_model("tracking", n=1, cost=str(cost)) if from_text else tvsim.Problem(cost, x, y)
    np.testing.assert_allclose(problem.gradient(POINTS, [0]), POINTS + slope, rtol=1e-13, atol=1e-13)
    assert np.isfinite(problem.hessian(POINTS, [0])).all()


def test_cross_entropy_is_solved_far_from_zero():
    problem = tvsim.Problem((x - y) ** 2 / 2 - log(1 - 1 / (1 + exp(-x))), x, y)
    np.testing.assert_allclose(problem.solve([50, 100]), [[49], [99]], atol=1e-9)


@pytest.mark.parametrize(
    "cost",
    [
        sympy.Piecewise((3 * (x - y) ** 2, x > y), ((x - y) ** 2, True)),
        x**2 + sympy.Piecewise(((x - y) ** 2 / 2, abs(x - y) <= 1), (abs(x - y) - 0.5, True)),
        x**2 + sympy.Piecewise((0, (x > -1) & (x < 1)), ((x - 1) ** 2, x >= 1), ((x + 1) ** 2, True)),
        (x - y) ** 2 + x**2 * sympy.Heaviside(x),
        2 * (x - y) ** 2 + x**2 * sympy.sign(x),
    ],
    ids=str,
)
def test_a_cost_with_branches_is_stored_whole(cost):
    again, points = tvsim.Problem.from_dict(tvsim.Problem(cost, x, y).to_dict()), np.linspace(-3, 3, 14)
    expected = [float(cost.subs({x: point, y: 0.4})) for point in points]
    np.testing.assert_allclose(again.cost(points[:, None], [0.4]), expected, atol=1e-12)


def test_a_cost_that_would_not_load_is_not_stored():
    problem = tvsim.Problem((x - y) ** 2 + sympy.Piecewise((x**2, sympy.Ne(y, 0)), (0, True)), x, y)
    with pytest.raises(tvsim.InputError, match="cannot be stored"):
        problem.to_dict()


@pytest.mark.parametrize(
    "term", [sympy.Max(x, z, 0) ** 2, sympy.sqrt(x**2 + z**2), sympy.sqrt((x - y) ** 2 + z**2)], ids=str
)
def test_a_hidden_kink_is_refused(term):
    with pytest.raises(tvsim.InputError, match="not smooth"):
        tvsim.Problem((x - y) ** 2 + z**2 + term, [x, z], y)


def test_a_declared_bound_that_a_hessian_breaks_is_refused():
    with pytest.raises(tvsim.InputError, match=r"L = 2 is no bound.* 26"):
        tvsim.Problem((x - y) ** 2 / 2 + log(1 + exp(10 * x)), x, y, L=2)
    with pytest.raises(tvsim.InputError, match=r"mu = 1\.2 is no bound"):
        tvsim.load_model("ride_hailing", mu=1.2)
