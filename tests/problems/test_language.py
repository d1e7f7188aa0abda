"""The text of a model computes what NumPy does, with named vectors and matrices too."""

import json
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import tvsim

RNG = np.random.default_rng(0)
A, SHAPES = RNG.normal(size=(2, 2)), {"X": (2, 3), "v": 3, "s": 1}
DATA = {"J": (2, 3), "p": 2, "w": 1}
TERMS = [
    "sum((J @ v - p)**2)",
    "sum((p @ X - v)**2) + s*w",
    "sum((X @ J.T - A)**2) + sum((A @ X)**2) + sum((X.T @ A)**2)",
    "sum((X - J*p[0] + v)**2) + sum((X.T - p)**2)",
    "v @ (J.T @ J) @ v",
    "sum(X[:, 1]**2*p) + X[1, 2]**2 + sum((X[0] - v[[2, 0, 0]])**2) + sum(X[[1, 0], 1:]**2)",
    "sum((cumsum(v) - w)**2) + sum(cumsum(X, axis=1)**2) + sum(cumsum(X, 0)**2) + sum(cumsum(X)**2)",
    "sum(diff(v)**2) + sum(diff(v, 2)**2) + sum(diff(X, axis=0)**2) + sum(diff(X)**2)",
    "sum((sum(X, axis=0) - v)**2) + sum((mean(X, 1) - p)**2)",
    "norm(X - J)**2 + norm(p, 1)*s**2 + sum(norm(J, axis=0)*v**2)",
    "sum((reshape(X, (3, -1)) @ p - v)**2) + sum((reshape(J, 6) - reshape(X, -1))**2)",
]


@pytest.mark.parametrize("term", TERMS)
def test_values_and_derivatives_are_numpys(term):
    problem = tvsim.build_model(f"sum(x**2) + {term}", variables=SHAPES, data=DATA, parameters={"A": A})

    def direct(x, y):
        names = problem.variables.unpack(x) | problem.data.unpack(y)
        functions = {name: vars(jnp)[name] for name in ("sum", "mean", "cumsum", "diff", "reshape")}
        text = term.replace("[[2, 0, 0]]", "[np.array([2, 0, 0])]")
        return x @ x + eval(text, {"A": A, "np": np, "norm": jnp.linalg.norm} | functions | names)

    x, y = RNG.normal(size=problem.n), RNG.normal(size=problem.d)
    with jax.enable_x64(True):
        expected = jax.jit(lambda x, y: (direct(x, y), jax.grad(direct)(x, y), jax.hessian(direct)(x, y)))(
            x, y
        )
    for found, right in zip((problem.cost, problem.gradient, problem.hessian), expected, strict=True):
        np.testing.assert_allclose(found(np.stack([x, x]), y)[1], right, atol=1e-11)


def test_a_list_may_hold_data():
    problem = tvsim.build_model("sum(([[cos(a), 0], [sin(a), 1]] @ x - [1, a])**2)", n=2, data={"a": 1})
    np.testing.assert_allclose(problem.solve({"a": 1}), [1 / np.cos(1), 1 - np.tan(1)])


@pytest.mark.parametrize(
    ("text", "slack"),
    [
        ("J @ x <= p", [-4, 4]),
        ("-1 <= J @ x <= 9", [4, -1]),
        ("abs(J @ x - p) <= 5", [1, 1]),
        ("x_last @ x >= 1", [10]),
        ("norm(x - p) <= 3", [3]),
        ("norm(2*x - x_last) <= 2*p[1]", [2 - 0.5]),
        ("norm(reshape(x, (2, 1)) - 3, axis=1) <= p", [-1, 1]),
        ("norm(x - x_last, inf) <= 3", [1, 1]),
        ("x <= most", [0, np.inf]),
        ("-inf <= S @ x <= most", [-1, np.inf]),
    ],
)
def test_each_new_form_gives_its_rows(text, slack):
    parameters = {"most": [1, np.inf], "S": sparse.csr_array(np.array([[0, 1], [3, 0]]))}
    problem = tvsim.build_model(
        "x @ x", n=2, data={"J": (2, 2), "p": 2}, parameters=parameters, constraints=text
    )
    found = problem.slack([1, 2], {"J": [[1, 2], [0, -1]], "p": [1, 2]}, x_last=[3, 4])
    np.testing.assert_allclose(found, slack)


def test_terms_in_the_last_decision_are_void_without_one():
    problem = tvsim.build_model(
        "sum(3*((x - y)**2 + x*log(x/x_last)) + 0.5*abs(x - x_last) + relu(x - 1))", n=1
    )
    np.testing.assert_allclose(problem.cost([2.0], [1.0]), 3 + 1)
    np.testing.assert_allclose(problem.cost([2.0], [1.0], x_last=[4.0]), 3 + 6 * np.log(0.5) + 1 + 1)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_mu_is_the_least_curvature_along_the_equalities(unit):
    problem = tvsim.build_model("(x[0] - y[0])**2", n=2, parameters={"u": unit}, constraints="x[1] == u*x[0]")
    assert problem.mu == pytest.approx(2 / (1 + unit**2))
    with pytest.raises(tvsim.InputError, match="only convex"):
        _ = problem.with_constraints(None).mu


@pytest.mark.exhaustive
def test_a_sparse_matrix_stays_sparse():
    rows, n = 20_000, 1000
    A = sparse.random_array((rows, n), density=3 / n, rng=np.random.default_rng(0))
    tracemalloc.start()
    problem = tvsim.build_model("sum((x - y)**2)", n=n, parameters={"A": A}, constraints="A @ x <= 1")
    stored, peak = json.dumps(problem.to_dict()), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * rows * n / 2 and len(stored) < 50 * A.nnz
    again = tvsim.Problem.from_dict(json.loads(stored))
    assert again == problem and not (again.constraints.matrix - A).count_nonzero()
