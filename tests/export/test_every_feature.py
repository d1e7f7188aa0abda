"""Each kind of problem in each use. A pair either agrees with `solve`, or is listed with its refusal.

The uses that compile are slow, so each takes a third of the kinds. Set TVSIM_EVERY_PAIR=1 to try them all.
"""

import os
import pickle
from functools import cache

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import tvsim

NEAR = "sum((x - p)**2)"
NAMED = {"n": 2, "data": {"p": 2}}
#: The keys of each model. A scenario needs them as a file, which a function and a cvxpy problem are not.
MODELS = {
    "names": {"cost": "(a - p[0])**2 + 2*(b - p[1])**2", "variables": {"a": 1, "b": 1}, "data": {"p": 2}},
    "moving coefficients": {"cost": NEAR, "constraints": ["p @ x <= 3"], **NAMED},
    "last decision": {"cost": f"{NEAR} + sum(diff(x - x_last)**2)/2", **NAMED},
    "price on moves": {"cost": f"{NEAR} + 0.1*norm(x - x_last, 1)", **NAMED},
    "fixed kinks": {"cost": f"{NEAR} + abs(x[0] - x[1])/2", **NAMED},
    "hard rows": {
        "cost": NEAR,
        "constraints": ["sum(x) == 1", "x[0] + 2*x[1] <= inf"],
        "hard": ["sum(x) == 1"],
        **NAMED,
    },
    "only convex": {
        "cost": "(x[0] - p[0])**2 + p[1]*x[1]",
        "constraints": ["x[0] <= x[1]", "x >= 0"],
        **NAMED,
    },
    "curved along equalities": {"cost": "(x[0] - sum(p))**2", "constraints": ["x[1] == x[0]/2"], **NAMED},
    "norms": {"cost": NEAR, "constraints": ["norm(x) <= 1", "x[0] - x[1] >= -0.2"], **NAMED},
    "function": {"cost": lambda x, p: jnp.sum((x - p) ** 2 + jnp.logaddexp(0, x)), **NAMED},
    "cvxpy": None,
}
#: Synthetic: a level with noise, which then stands still, so that every method can come to rest.
NOISY = pd.DataFrame(np.random.default_rng(0).normal([2, 1], 0.1, (60, 2)), columns=["p_1", "p_0"])
STILL = {"p": np.tile([1.0, 2.0], (40, 1))}

METHODS = {
    "online_gradient": tvsim.online_gradient,
    "prediction_correction": tvsim.prediction_correction,
    "tv_contract": lambda problem: tvsim.tv_contract(problem, K=0.5),
    "tv_ekf": lambda problem: tvsim.tv_ekf(problem, Q=1, R=1),
    "agt": tvsim.agt,
    "windowed": lambda problem: tvsim.windowed(problem, m=2, p=2, eta=0.2),
    "smooth_then_solve": lambda problem: tvsim.smooth_then_solve(problem, weight=0.5),
    "solve_each_sample": tvsim.solve_each_sample,
    **{
        name: lambda problem, name=name: tvsim.online_gradient(problem, solver=name)
        for name in ("gradient", "accelerated", "newton", "admm")
    },
}
WITH_ROWS = ("moving coefficients", "hard rows", "only convex", "curved along equalities", "norms", "cvxpy")
REFUSALS = {
    **{(kind, use): "takes no constraints.*proximal" for kind in WITH_ROWS for use in ("agt", "windowed")},
    **{
        (kind, use): "neither a kink nor the last decision.*prediction_correction"
        for kind in ("last decision", "price on moves", "fixed kinks")
        for use in ("agt", "windowed")
    },
    **{(kind, "accelerated"): "only convex.*newton" for kind in ("only convex", "cvxpy")},
    **{(kind, "certify"): "moves with the data" for kind in ("moving coefficients", "price on moves")},
    **{(kind, "certify"): "singular.*Add a term" for kind in ("only convex", "curved along equalities")},
    ("cvxpy", "certify"): "singular.*Add a term",
    ("last decision", "certify"): "depends on the last decision.*simulation",
    ("function", "save"): "cannot be stored as text.*pickle",
}


def some_kinds(first):
    return pytest.mark.parametrize(
        "kind", MODELS if os.environ.get("TVSIM_EVERY_PAIR") else [*MODELS][first::3]
    )


@pytest.fixture(params=MODELS)
def kind(request):
    return request.param


@pytest.fixture
def problem(kind):
    return built_once(kind)


@cache
def built_once(kind):
    if MODELS[kind]:
        return tvsim.build_model(**MODELS[kind])
    x, p = cp.Variable(2, name="x"), cp.Parameter(2, name="p")
    return tvsim.from_cvxpy(cp.Problem(cp.Minimize(cp.sum_squares(x - p) + cp.norm_inf(x)), [x[0] >= 0.6]))


@pytest.fixture
def unless_refused(kind):
    def attempt(use, check):
        if (kind, use) not in REFUSALS:
            return check()
        with pytest.raises((tvsim.InputError, tvsim.CertificateError), match=REFUSALS[kind, use]):
            check()

    return attempt


def test_exact_steps_pickled_and_saved(problem, unless_refused):
    right, method = problem.solve(NOISY[:5]), pickle.loads(pickle.dumps(tvsim.solve_each_sample(problem)))
    np.testing.assert_allclose(tvsim.Stepper(method, engine="numpy").run(NOISY[:5])["x"], right, atol=1e-7)
    unless_refused(
        "save", lambda: np.testing.assert_equal(tvsim.Problem.from_dict(problem.to_dict()), problem)
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize("use", METHODS)
def test_every_method_and_solver_comes_near_the_optimizer(problem, unless_refused, use):
    def check():
        rest = tvsim.Stepper(METHODS[use](problem), engine="numpy").run(STILL)["x"][-1]
        np.testing.assert_allclose(problem.solve({"p": [1, 2]}, x_last=rest), rest, atol=0.01)

    unless_refused(use, check)


@pytest.mark.exhaustive
def test_certify(problem, unless_refused):
    def check():
        method = tvsim.online_gradient(problem, beta=0.1)
        bound = tvsim.certify(method, mean=[1.0, 2.0], covariance=0.01).bound
        y = np.random.default_rng(1).normal([1, 2], 0.1, (4000, 2))
        errors = tvsim.simulate(method, y).x.values[100:] - problem.solve([1, 2])
        assert np.sqrt((errors**2).sum(1).mean()) < 1.05 * bound < 0.2

    unless_refused("certify", check)


@pytest.mark.exhaustive
@some_kinds(1)
def test_stepper_and_c(problem, built):
    method, right = tvsim.solve_each_sample(problem), problem.solve(NOISY)
    live = tvsim.Stepper(method)
    np.testing.assert_allclose([live.step(row) for _, row in NOISY.iterrows()], right, atol=1e-7)
    outputs, statuses, _ = built(method, flags=[]).steps(problem.data.pack(NOISY))
    np.testing.assert_allclose(outputs, right, atol=1e-7)
    assert not any(statuses)


@pytest.mark.exhaustive
@some_kinds(0)
def test_track(problem):
    tracked = tvsim.track(problem, NOISY)
    errors = [
        x[30:] - problem.solve(STILL, x_last=tracked.x.values[29])[-1]
        for x in (tracked.x.values, problem.solve(NOISY))
    ]
    assert (
        not problem.variables.is_named or list(tracked.x["state"].values) == problem.variables.shown.columns
    )
    assert (errors[0] ** 2).mean() <= 1.2 * (errors[1] ** 2).mean() + 1e-12


@pytest.mark.exhaustive
@some_kinds(2)
def test_scenario(tmp_path, kind):
    keys = MODELS[kind]
    if not keys or callable(keys["cost"]):  # a scenario's model is a file, so it holds text
        (tmp_path / "model.toml").write_text('cost = "lambda x, y: x"')
        with pytest.raises(tvsim.InputError, match="not allowed"):
            tvsim.load_model(tmp_path / "model.toml")
        return

    def written(value):
        return (
            f"{{ {', '.join(f'{k} = {v}' for k, v in value.items())} }}"
            if isinstance(value, dict)
            else repr(value)
        )

    (tmp_path / "model.toml").write_text(
        "\n".join(f"{key} = {written(value)}" for key, value in keys.items())
    )
    NOISY.to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "study.toml").write_text(
        'model = { name = "model.toml" }\ndata = { file = "data.csv" }\nmethods = [{ algorithm = "solve_each_sample" }]'
    )
    study, problem = tvsim.run_study(tmp_path / "study.toml"), tvsim.build_model(**keys)
    np.testing.assert_allclose(study.x.squeeze(), problem.solve(NOISY), atol=1e-7)
    assert "variables" not in keys or list(study["state"].values) == ["a", "b"]


def test_the_header_lists_named_entries(tmp_path):
    header = tvsim.export_c(tvsim.online_gradient(built_once("names")), tmp_path)[0].read_text()
    assert " 1: p[1]\n" in header and " 1: b\n" in header
