"""A cvxpy problem keeps its costs, its set and its optimizers, for values that its parameters never had."""

from functools import reduce

import cvxpy as cp
import numpy as np
import pytest

import tvsim

RNG = np.random.default_rng(0)
x, u = cp.Variable(3, name="x"), cp.Variable((2, 3), name="u")
p, J = cp.Parameter(3, name="p", value=np.ones(3)), cp.Parameter((2, 3), name="J")
price = cp.Parameter(name="lambda", nonneg=True)
A, Q = RNG.normal(size=(2, 3)), np.eye(3) + 0.3
NEAR = cp.sum_squares(x - p) + cp.sum_squares(u - J)
#: A term of the cost, constraints, and how many entries are added to the 9 of x and u.
CASES = {
    "quad_form": (cp.quad_form(x - p, Q) + cp.norm(u[0] - x) ** 2 + cp.quad_over_lin(x, 4), [], 0),
    "products": (cp.sum_squares(J @ x - 1) + price * cp.sum(cp.square(u.T @ A)), [A @ x <= J @ p], 0),
    "moves": (cp.sum_squares(cp.vec(u, order="F")[1:4] - x[[2, 0, 0]]), [u[:, ::2].T[1] == x[:2] + p[0]], 0),
    "stacks": (cp.sum_squares(cp.vstack([u, x]) @ Q), [cp.hstack([x[0], p[1], u[1]]) @ np.ones(5) == 1], 0),
    "sums": (cp.trace(u @ J.T) + cp.sum(cp.diff(x) ** 2), [cp.cumsum(x) <= p, cp.sum(u, axis=0) >= x], 0),
    "of data": (cp.exp(p) @ x + cp.norm(p) * x[0], [J @ x >= -cp.abs(p[0]), x <= cp.maximum(p, 0.1, -p)], 0),
    "lasso": (price * cp.norm1(x) + cp.norm1(A @ x - 1), [], 0),
    "hinge": (
        cp.sum(cp.pos(J @ x - 0.1)) + cp.sum(cp.neg(u)),
        [cp.abs(u) <= 0.5, cp.norm_inf(x) <= price],
        0,
    ),
    "huber": (cp.sum(cp.huber(x, 0.3)) + cp.sum_squares(cp.pos(u)), [cp.max(x) <= 0.2], 0),
    "peak": (price * cp.norm_inf(A @ x - 1) + cp.sum(cp.max(u, axis=1)), [], 3),
    "budget": (-cp.min(x), [cp.norm1(u) <= 1], 7),
    "nested": (cp.square(cp.norm1(x)) + cp.sum(cp.maximum(x, -u[0], 0.2)), [], 6),
    "extremes": (0, [cp.min(x) >= -0.1, cp.maximum(u[0], x) <= p**2, cp.norm(u[1, 0], "inf") <= 0.1], 0),
    "many steps": (cp.sum_squares(reduce(lambda z, k: Q @ z / 2 + u[k % 2] - 1, range(40), p)), [], 0),
    "disc": (0, [cp.norm(x - 0.1 * p) <= 0.5, cp.norm(u, axis=1) <= [1, 0.3]], 0),
}


@pytest.mark.parametrize("case", CASES)
def test_costs_and_optimizers_are_cvxpys(case):
    term, constraints, added = CASES[case]
    program = cp.Problem(cp.Minimize(NEAR + term), constraints)
    problem = tvsim.Problem.from_dict(tvsim.from_cvxpy(program).to_dict())
    assert problem.n == 9 + added
    for _ in range(2):
        p.value, J.value, price.value = RNG.normal(size=3), RNG.normal(size=(2, 3)), RNG.uniform(0.5, 1)
        sample = {each.name(): each.value for each in (p, J, price)}
        program.solve(cp.CLARABEL, ignore_dpp=True, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        best = np.r_[x.value, u.value.ravel()]
        assert problem.cost(best, sample) == pytest.approx(program.value, abs=1e-7)
        assert (problem.slack(best, sample) > -1e-7).all()
        np.testing.assert_allclose(problem.solve(sample), best, atol=1e-4)


def test_mu_and_L_are_those_of_the_same_model_in_text():
    program = cp.Problem(cp.Maximize(p @ x - cp.sum_squares(A @ x) - cp.quad_form(x, Q)), [cp.sum(x) == 1])
    text = tvsim.build_model("sum((A @ x)**2) + x @ Q @ x - y @ x", n=3, parameters={"A": A, "Q": Q})
    assert tvsim.from_cvxpy(program).curvature == text.curvature


def test_a_run_shows_the_users_variables_alone():
    share = cp.Variable(3, name="share", bounds=[0, 1])
    cap = cp.sum(share) <= 1.5
    problem = tvsim.from_cvxpy(
        cp.Problem(cp.Minimize(cp.sum_squares(share - p) + cp.max(share)), [cap]), hard=cap
    )
    run = tvsim.simulate(tvsim.online_gradient(problem, x0=[0, 0, 0]), {"p": [[1, 0.2, -1], [3, 3, 3]]})
    assert list(run.data_vars) == ["x", "share"] and problem.constraints.hard.all()
    np.testing.assert_allclose(run.x, [[0.5, 0.2, 0], [0.5, 0.5, 0.5]], atol=1e-8)


@pytest.mark.parametrize(
    ("cost", "constraints", "message"),
    [
        (NEAR + cp.log_sum_exp(x), [], r"log_sum_exp\(x.*neither linear"),
        (NEAR + cp.norm(x), [], r"Pnorm.*\(x"),
        (NEAR + p[0] * cp.sum_squares(x), [], r"p\[0\].*nonneg=True"),
        (NEAR, [cp.sum_squares(x) <= 1], r"quad_over_lin\(x.*cp.norm"),
        (NEAR, [u @ Q[:, :2] >> 0], "no equality or inequality"),
        (NEAR + cp.Variable(name="on", boolean=True), [], "on: it is boolean"),
        (NEAR + cp.Variable(name="x"), [], "called 'x'"),
        (cp.sum_squares(x), [], "no Parameter"),
    ],
)
def test_anything_else_is_refused_with_its_expression(cost, constraints, message):
    with pytest.raises(tvsim.InputError, match=message):
        tvsim.from_cvxpy(cp.Problem(cp.Minimize(cost), constraints))
