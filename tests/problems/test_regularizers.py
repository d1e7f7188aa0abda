import copy
import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tvsim

N = 5
RNG = np.random.default_rng(0)
A, b, a = RNG.normal(size=(2, N)), RNG.normal(size=2), RNG.normal(size=N)
WEIGHTS = np.array([0.0, 0.3, 1, 2, 0.5])

# Each regularizer, and the same in cvxpy: its penalty and its constraints.
CASES = {
    "box": (tvsim.Box(-1, WEIGHTS), lambda x: (0, [x >= -1, x <= WEIGHTS])),
    "lower": (tvsim.Box(lower=0.2), lambda x: (0, [x >= 0.2])),
    "upper": (tvsim.Box(upper=0.2), lambda x: (0, [x <= 0.2])),
    "l1": (tvsim.L1(WEIGHTS), lambda x: (WEIGHTS @ cp.abs(x), [])),
    "l1_box": (tvsim.L1Box(0.7, -0.5, 1), lambda x: (0.7 * cp.norm1(x), [x >= -0.5, x <= 1])),
    "l1_box_off_zero": (tvsim.L1Box(0.7, 0.5, 2), lambda x: (0.7 * cp.norm1(x), [x >= 0.5, x <= 2])),
    "group": (
        tvsim.GroupL2([[0, 3], [1, 2]], [1, 3]),
        lambda x: (cp.norm(x[[0, 3]]) + 3 * cp.norm(x[1:3]), []),
    ),
    "ball": (tvsim.Ball(3, WEIGHTS), lambda x: (0, [cp.norm(x - WEIGHTS) <= 3])),
    "simplex": (tvsim.Simplex(2), lambda x: (0, [x >= 0, cp.sum(x) == 2])),
    "halfspace": (tvsim.Halfspace(a, 0.3), lambda x: (0, [a @ x <= 0.3])),
    "equalities": (tvsim.LinearEqualities([*A, A[0]], [*b, b[0]]), lambda x: (0, [A @ x == b])),
    "own": (
        tvsim.CustomRegularizer(lambda v, s: jnp.maximum(v - s, 0), value=jnp.sum),
        lambda x: (cp.sum(x), [x >= 0]),
    ),
    "own_in_numpy": (tvsim.CustomRegularizer(lambda v, s: np.maximum(v, 1)), lambda x: (0, [x >= 1])),
}


def minimizer(objective, in_cvxpy, scale=1.0, size=N):
    x = cp.Variable(size)
    penalty, constraints = in_cvxpy(x)
    tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
    cp.Problem(cp.Minimize(objective(x) + scale * penalty), constraints).solve(cp.CLARABEL, **tight)
    return x.value


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_prox_and_projection_agree_with_cvxpy(case):
    g, in_cvxpy = case
    points = 2 * np.random.default_rng(1).normal(size=(4, N))
    for step, results in [(0.6, g.prox(points, 0.6)), (0.0, g.project(points))]:
        for v, result in zip(points, results, strict=True):
            expected = minimizer(lambda x, v=v: cp.sum_squares(x - v) / 2, in_cvxpy, step)
            np.testing.assert_allclose(result, expected, atol=2e-5)


def test_generalized_jacobian_agrees_with_finite_differences(case):
    g = case[0]
    for v in 2 * np.random.default_rng(2).normal(size=(20, N)):
        slope = (g.prox(v + 1e-6 * np.eye(N), 0.6) - g.prox(v - 1e-6 * np.eye(N), 0.6)) / 2e-6
        np.testing.assert_allclose(g.prox_jacobian(v, 0.6), slope, atol=1e-6)


def test_prox_is_finite_at_zero_and_never_expands(case):
    g, (v, w) = case[0], 3 * np.random.default_rng(3).normal(size=(2, 200, N))
    assert np.isfinite(g.prox_jacobian(np.zeros(N), 0.5)).all()
    moved = g.prox(v, 0.5) - g.prox(w, 0.5)
    assert ((moved**2).sum(1) <= (moved * (v - w)).sum(1) + 1e-12).all()


@pytest.mark.parametrize("name", sorted(set(CASES) - {"own_in_numpy"}))
def test_compiled_prox_is_the_numpy_one(name):
    g, v = CASES[name][0], 2 * np.random.default_rng(4).normal(size=N)
    with jax.enable_x64(True):
        prox, jacobian = jax.jit(lambda v: (g.prox(v, 0.6), g.prox_jacobian(v, 0.6)))(v)
    np.testing.assert_allclose(prox, g.prox(v, 0.6), atol=1e-13)
    np.testing.assert_allclose(jacobian, g.prox_jacobian(v, 0.6), atol=1e-13)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("condition", [3, 1e4])
def test_solve_agrees_with_cvxpy_and_is_a_fixed_point(case, condition):
    g, in_cvxpy = case
    rng = np.random.default_rng(5)
    axes = np.linalg.qr(rng.normal(size=(N, N)))[0]
    M = axes * np.geomspace(1, condition, N) @ axes.T
    problem = tvsim.load_model("portfolio", covariance=M, risk_aversion=1).with_regularizer(g)
    y = 2 * rng.normal(size=(40, N)) @ M
    x = problem.solve(y)
    np.testing.assert_allclose(
        x, g.prox(x - (x @ M - y) / condition, 1 / condition), atol=1e-9 / condition, rtol=0
    )
    expected = minimizer(lambda z: cp.quad_form(z, cp.psd_wrap(M)) / 2 - y[0] @ z, in_cvxpy)
    np.testing.assert_allclose(x[0], expected, atol=1e-4)


def test_simplex_of_many_entries():
    v = np.random.default_rng(6).normal(size=40)
    expected = minimizer(lambda x: cp.sum_squares(x - v), CASES["simplex"][1], size=40)
    np.testing.assert_allclose(tvsim.Simplex(2).project(v), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tvsim.Box(2, 1), "box is empty"),
        (lambda: tvsim.Box([0, 0], 1), "for 2 entries, but x has n = 5"),
        (lambda: tvsim.L1(-1), "must not be negative"),
        (lambda: tvsim.Ball(0), "must be positive"),
        (lambda: tvsim.GroupL2([[0, 1], [1]]), "no index twice"),
        (lambda: tvsim.GroupL2([[7]]), "index 7"),
        (lambda: tvsim.Halfspace(np.zeros(5), 1), "must not be zero"),
        (lambda: tvsim.LinearEqualities(np.ones((2, 5)), [1, 2]), "contradict"),
        (lambda: "box", "not a regularizer"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(tvsim.InputError, match=message):
        tvsim.load_model("ride_hailing").with_regularizer(build())


def simplex_by_bisection(v, step):
    def halve(_, ends):
        middle = (ends[0] + ends[1]) / 2
        too_much = jnp.clip(v - middle, 0, 1).sum() > 1
        return jnp.where(too_much, middle, ends[0]), jnp.where(too_much, ends[1], middle)

    return jnp.clip(v - sum(jax.lax.fori_loop(0, 60, halve, (v.min() - 1, v.max()))) / 2, 0, 1)


def test_a_prox_that_bisects_gets_its_true_slope():
    own, v = tvsim.CustomRegularizer(simplex_by_bisection), np.array([0.5, 0.4, -0.3, 0.3])
    with jax.enable_x64(True):
        slope = jax.jacfwd(own.prox)(jnp.array(v))
    np.testing.assert_allclose(slope, tvsim.Simplex().prox_jacobian(v), atol=1e-6)


@pytest.mark.exhaustive
def test_a_prox_that_bisects_gets_its_true_steady_gain():
    plain, y = tvsim.load_model("portfolio"), [0.1, 0.11, 0.12, 0.13, 0.14]
    own = plain.with_regularizer(None).with_regularizer(tvsim.CustomRegularizer(simplex_by_bisection))
    expected = (plain.solve(y + 1e-4 * np.eye(5)) - plain.solve(y)).T / 1e-4
    gain = tvsim.linearize(tvsim.online_gradient(own, beta=1.0), y).dcgain()
    np.testing.assert_allclose(gain, expected, atol=1e-4)


def test_a_second_regularizer_is_not_taken_in_silence(caplog):
    boxed = tvsim.load_model("tracking", n=2).with_regularizer(tvsim.Box(0, 1))
    assert not caplog.text
    assert isinstance(boxed.with_regularizer(tvsim.L1(1)).regularizer, tvsim.L1)
    assert "replaces Box" in caplog.text


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_problems_and_regularizers_can_be_copied(copied):
    own = tvsim.CustomRegularizer(lambda v, step: jnp.maximum(v, 0))
    for g in (own, tvsim.L1Box(0.5, 0, 9)):
        problem = tvsim.load_model("ride_hailing", n=2, constraints=["x[0] <= y[1]"]).with_regularizer(g)
        x = problem.solve([7.0, 3.0])
        np.testing.assert_allclose(copied(problem).solve([7.0, 3.0]), x)
        np.testing.assert_allclose(copied(g).prox(np.array([-1.0, 2.0])), g.prox(np.array([-1.0, 2.0])))
