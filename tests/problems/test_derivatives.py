import numpy as np
import pytest
import sympy

import tvsim

MODELS = ["ride_hailing", "tracking", "scalar_benchmark", "power_dispatch", "portfolio", "sparse_regression"]
A = [[1.0, -2.0, 0.5], [0.3, 0.7, -1.0]]
COSTS = [
    "sum(x**2) + sum(softplus(A @ x - y[:2]))",
    "sum(x**2) + sum(log(1 + exp(x - y))) + x[0]*x[2]/4",
    "x @ x + sum(huber(x[1:] - x[:-1] - y[0], 2))",
    "x @ x + sum(sqrt(1 + (x - y)**2))",
    "x @ x + sum(log(cosh(2*x - y)))",
    "x @ x + log(sum(exp(A @ x))) - y @ x",
    "x @ x + sum(max(0, x - y)**2) + mean(x[::2])**2",
    "x @ (A.T @ A + eye(n)) @ x + sum((2 + sin(y))*x**2)",
    "3*sum(x**2) + sum(cos(x + y)) + softplus(sum(x) - y[1])",
    "sum((x - mean(x))**2 + x**2 + softplus(sum(x))) - y @ x",
]


def from_text(cost):
    return tvsim.load_model("tracking", n=3, cost=cost.replace("A", repr(A)))


def central_difference(function, point, h=1e-5):
    columns = [(function(point + e) - function(point - e)) / (2 * h) for e in h * np.eye(len(point))]
    return np.array(columns).T


@pytest.fixture(scope="module", params=MODELS + COSTS)
def problem(request):
    return tvsim.load_model(request.param) if request.param in MODELS else from_text(request.param)


def test_derivatives_agree_with_finite_differences(problem):
    rng = np.random.default_rng(0)
    for _ in range(5):
        x, y, v = rng.normal(size=problem.n), rng.normal(size=problem.d), rng.normal(size=problem.n)
        for exact, function, point in [
            (problem.gradient(x, y), lambda z, y=y: problem.cost(z, y), x),
            (problem.hessian(x, y), lambda z, y=y: problem.gradient(z, y), x),
            (problem.mixed_derivative(x, y), lambda z, x=x: problem.gradient(x, z), y),
            (
                problem.third_product(x, y, v, np.eye(problem.n)),
                lambda z, y=y, v=v: problem.hessian(z, y) @ v,
                x,
            ),
        ]:
            np.testing.assert_allclose(exact, central_difference(function, point), atol=1e-6)


@pytest.mark.parametrize("far", [-1e6, 800.0, 1e6])
def test_derivatives_stay_finite_far_away(problem, far):
    x, y = np.full(problem.n, far), np.ones(problem.d)
    for function in (problem.cost, problem.gradient, problem.hessian, problem.mixed_derivative):
        assert np.isfinite(function(x, y)).all()


def test_mu_and_L_enclose_every_hessian(problem):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(2000, problem.n)) * rng.choice([0.1, 1, 10], (2000, 1))
    eigenvalues = np.linalg.eigvalsh(problem.hessian(x, rng.uniform(-1, 1, (2000, problem.d))))
    assert problem.mu - 1e-9 <= eigenvalues.min() <= eigenvalues.max() <= problem.L + 1e-9
    assert problem.curvature.mu_source == "derived"


@pytest.mark.parametrize(("n", "varsigma"), [(5, 0.1), (5, 0.05), (300, 0.01)])
def test_ride_hailing_has_the_constants_of_its_formula(n, varsigma):
    problem = tvsim.load_model("ride_hailing", n=n, varsigma=varsigma)
    assert (problem.mu, problem.L) == pytest.approx((1, 1.25 + 2 * varsigma * n))


def test_sympy_expression_gives_the_model_file_s_problem():
    x, y = sympy.symbols("x:5"), sympy.symbols("y:5")
    cost = sum(
        (a - b) ** 2 / 2 + sympy.log(1 + 0.02 * sympy.exp(a)) + 0.05 * sum((a - other) ** 2 for other in x)
        for a, b in zip(x, y, strict=True)
    )
    ours, filed = tvsim.Problem(cost, x, y), tvsim.load_model("ride_hailing")
    points, data = np.random.default_rng(0).normal(size=(2, 20, 5)) * np.geomspace(1, 1e6, 20)[:, None]
    assert (ours.mu, ours.L) == pytest.approx((1, 2.25))
    np.testing.assert_allclose(ours.gradient(points, data), filed.gradient(points, data), rtol=1e-10)
    np.testing.assert_allclose(ours.hessian(points, data), filed.hessian(points, data), rtol=1e-12)
    restored = tvsim.Problem.from_dict(ours.to_dict())
    np.testing.assert_allclose(restored.cost(points, data), filed.cost(points, data), rtol=1e-10)


def test_scalar_sympy_costs_agree_with_sympy_s_own_derivatives():
    a, b, p, q = sympy.symbols("a b p q")
    piecewise = sympy.Piecewise(((a - p) ** 2 / 2, abs(a - p) <= 1), (abs(a - p) - sympy.S.Half, True))
    for term, L in [
        (sympy.Max(0, a - p) ** 2, 4),
        (piecewise, 3),
        (sympy.log(sympy.exp(a) + sympy.exp(b + q)), 2.5),
        (sympy.expand((a - 2 * b) ** 2) - p * a + sympy.pi * q * b, 12),
    ]:
        cost = a**2 + b**2 + term
        problem = tvsim.Problem(cost, [a, b], [p, q])
        assert (problem.mu, problem.L) == pytest.approx((2, L))
        value = sympy.lambdify([(a, b), (p, q)], cost)
        for x, y in np.random.default_rng(2).normal(size=(6, 2, 2)) * 2:
            assert problem.cost(x, y) == pytest.approx(value(x, y))
            slope = central_difference(lambda z, y=y, value=value: value(z, y), x)
            np.testing.assert_allclose(problem.gradient(x, y), slope, atol=1e-6)


def test_constant_hessian_broadcasts_over_samples():
    hessians = tvsim.load_model("tracking", n=3).hessian(np.zeros((7, 3)), np.ones(3))
    np.testing.assert_array_equal(hessians, np.tile(np.eye(3), (7, 1, 1)))


def test_dependence_on_the_data_is_recognized():
    regression, rides = tvsim.load_model("sparse_regression"), tvsim.load_model("ride_hailing")
    assert regression.hessian_depends_on_y and not regression.affine_in_y
    assert rides.affine_in_y and not rides.hessian_depends_on_y


def test_constants_that_cannot_be_derived_are_estimated_and_say_so():
    quartic = from_text("sum((x - y)**2)/2 + sum(x**4)/4")
    with pytest.raises(tvsim.InputError, match=r"L cannot be derived.*estimate_curvature"):
        _ = quartic.L
    estimated = quartic.estimate_curvature([[10.0, 2, 0], [0, 0, 0]])  # x + x³ = 10 at x = 2
    assert 13 <= estimated.L <= 15
    assert estimated.curvature.L_source == "estimated" and "estimated" in repr(estimated)


def test_data_that_contradict_a_declared_L_replace_it():
    regression = tvsim.load_model("sparse_regression")
    assert regression.estimate_curvature(np.ones((3, 6))).curvature.L_source == "declared"
    assert regression.estimate_curvature(np.full((3, 6), 3.0)).L >= 45.1
