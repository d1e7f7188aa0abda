"""Bounds against a separate implementation's table, and against closed forms."""

from functools import cache

import control
import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov

import tvsim

RIDES = tvsim.load_model("ride_hailing", varsigma=0.05)
# The same cost, written so that its form shows nothing, which leaves μ and L alone.
HIDDEN = tvsim.build_model(
    "log(exp(sum(x**2)/2) + 1e-300*exp(sum(x**2)/2)*sum(x**2)) - x @ y", n=5, d=5, mu=1.0, L=1.75
)
PROBLEMS = HIDDEN, RIDES, RIDES.with_regularizer(tvsim.Box(100, 1000))
TABLE = [
    (0, 1, 1, 2, 0, (21.21, 18.01, 18.53)),
    (0, 1, 1, 2, 10, (44.57, 39.34, 40.87)),
    (5, 5, 1, "forecast", 10, (43.26, 35.25, 37.03)),
    (5, 5, 0.1, "forecast", 10, (20.27, 15.46, 17.63)),
    (1, 1, 1, 2, 0, (38.06, 30.71, 39.30)),
    (5, 5, 0.5, 2, 0, (69.89, 52.04, 61.22)),
]


def quadratic_error(eigenvalue, P, C, K, predictor, drift):
    """The exact mean square along one eigenvector of a quadratic cost, behind a ramp."""
    p, c = (1 - 0.28 * eigenvalue) ** P, (1 - 0.23 * eigenvalue) ** C
    kept = 1 - K + K * c
    guess, sample = kept * (1 - p) / eigenvalue, K * (1 - c) / eigenvalue
    past = [0, 0] if predictor == "forecast" else [2 * guess, -guess]
    A = np.array([[kept * p, *past], [0, 0, 0], [0, 1, 0]])
    B = np.array([[25 * sample, 10 * guess * (predictor == "forecast")], [25, 0], [0, 0]])
    return solve_discrete_lyapunov(A, B @ B.T)[0, 0] + (drift * kept * p / (1 - kept * p)) ** 2


@pytest.mark.parametrize(("P", "C", "K", "predictor", "drift", "listed"), TABLE)
def test_bounds_meet_the_table_and_cover_a_case_that_occurs(P, C, K, predictor, drift, listed):
    for problem, value in zip(PROBLEMS, listed, strict=True):
        loop = tvsim.tv_contract(problem, P=P, C=C, K=K, predictor=predictor, alpha=0.28, beta=0.23)
        level = 0.0 if problem is HIDDEN else 300.0
        bound = tvsim.certify(
            loop, mean=level, drift=drift, covariance=25**2, forecast_covariance=10**2
        ).bound
        others = 1.0 if problem is HIDDEN else 1.5
        occurs = quadratic_error(1.0, P, C, K, predictor, drift) + 4 * quadratic_error(
            others, P, C, K, predictor, 0
        )
        assert np.sqrt(occurs) <= bound <= 1.01 * value


@pytest.mark.quick
@pytest.mark.parametrize("length", [2, 300])
def test_a_linear_loop_behind_a_ramp_gets_its_exact_error(length):
    problem = tvsim.load_model("tracking", n=2)
    loop = tvsim.tv_contract(problem, P=2, C=3, K=0.4, predictor="forecast", alpha=0.28, beta=0.23)
    ramp = 1e6 + np.arange(length)[:, None] * [6.0, 8.0]
    certificate = tvsim.certify(loop, mean=ramp, covariance=25**2, forecast_covariance=10**2)
    noise, both = (2 * quadratic_error(1.0, 2, 3, 0.4, "forecast", drift) for drift in (0, 10 / 2**0.5))
    assert np.sqrt(both) <= certificate.bound <= np.sqrt(both) * (1 + 1e-6)
    assert certificate.shares == pytest.approx({"noise": noise / both, "drift": 1 - noise / both, "bias": 0})
    assert certificate.decay == pytest.approx(0.72**2 * (0.6 + 0.4 * 0.77**3))


def test_the_predictors_bias_has_its_own_share():
    problem, ramp = tvsim.load_model("tracking", n=1), np.arange(100.0)
    # A full step lands on the predictor's guess, so only its bias is left: one sample for order 1, none for 2.
    first, second = (tvsim.tv_contract(problem, K=0, alpha=1.0, predictor=order) for order in (1, 2))
    certificate = tvsim.certify(first, mean=ramp)
    assert (certificate.bound, certificate.shares["bias"]) == pytest.approx((1, 1))
    assert tvsim.certify(second, mean=ramp).bound < 1e-9
    loop = tvsim.tv_contract(problem, K=0, alpha=1.0, predictor="forecast")
    certificate = tvsim.certify(loop, mean=ramp, forecast_mean=ramp + 3, forecast_covariance=16)
    assert (certificate.bound, certificate.shares["bias"]) == pytest.approx((5, 9 / 25))


def test_coloured_noise_is_white_noise_through_a_linear_block():
    pole, beta = 0.9, 0.3
    colour = control.ss(pole, [[0, 1]], pole, [[1, 1]], 1, inputs=["level", "white"], outputs="y[0]")
    method = tvsim.online_gradient(tvsim.load_model("tracking", n=1), beta=beta)
    loop = tvsim.interconnect([method, colour], inputs=["level", "white"])
    a = 1 - beta
    variance = 4 * beta**2 * (1 + a * pole) / ((1 - a**2) * (1 - pole**2) * (1 - a * pole))
    assert tvsim.certify(loop, mean=7.0, white_covariance=4.0).bound == pytest.approx(np.sqrt(variance))


PLANT = control.c2d(control.ss(control.tf([4], [1, 1.2, 4])), 0.1) * control.ss(
    control.tf(1, [1, 0, 0, 0], 0.1)
)
FEEDBACK = tvsim.build_model("sum(x**2)/20 + sum((y - 0.5)**2)/2", n=1, d=1, sensitivity=[[1.0]])


def plant_bound(beta, problem=FEEDBACK):
    return tvsim.certify(
        tvsim.feedback_loop(problem, PLANT, beta=beta, check=False), mean=0.0, covariance=1
    ).bound


def test_a_linear_plant_is_certified_exactly_and_up_to_its_limit():
    assert [plant_bound(beta) for beta in (0.01, 0.02, 0.05)] == pytest.approx(
        [0.06957, 0.10184, 0.18478], rel=1e-4
    )
    assert plant_bound(0.999 * 0.0992) > plant_bound(0.99 * 0.0992) > 1
    with pytest.raises(tvsim.CertificateError, match=r"'plant'.* is unstable"):
        plant_bound(0.0995)


BOXED = FEEDBACK.with_regularizer(tvsim.Box(-1, 1))
NOISE = {"mean": 0.0, "covariance": 1.0}


def test_a_plant_with_a_box_is_certified_up_to_its_linear_limit():
    assert plant_bound(0.099, BOXED) > plant_bound(0.099)
    with pytest.raises(tvsim.CertificateError, match="is unstable: linearized"):
        plant_bound(0.12, BOXED)


def test_a_loop_that_is_stable_where_it_rests_may_still_have_no_certificate():
    loop = tvsim.feedback_loop(BOXED, PLANT, beta=0.12, check=False)
    with pytest.raises(tvsim.CertificateError, match="not shown to be stable"):
        tvsim.certify(loop, mean=-5.0, covariance=1)  # at rest the limit is active, and opens the loop


@cache
def slopes_up_to(L):
    return tvsim.build_model("sum(x**2)/2 + c*sum(huber(x)) - dot(x, y)", n=1, parameters={"c": L - 1.0})


def boxed_loop(beta):
    return tvsim.feedback_loop(BOXED, PLANT, beta=beta, check=False)


@pytest.mark.parametrize(
    ("build", "given", "listed", "simulated"),
    [
        (lambda: tvsim.online_gradient(slopes_up_to(10), beta=2 / 11), NOISE, 0.3162, 0.3162),
        (lambda: tvsim.online_gradient(slopes_up_to(10), solver="accelerated"), NOISE, 0.3158, 0.3125),
        (lambda: tvsim.online_gradient(slopes_up_to(100), solver="accelerated"), NOISE, 0.1988, 0.164),
        (
            lambda: tvsim.tv_contract(PROBLEMS[2], K=1, alpha=0.28, beta=0.23),
            {"mean": 300.0, "covariance": 625},
            31.88,
            29.7,
        ),
        (lambda: boxed_loop(0.019), NOISE, 0.1053, 0.100),
        (lambda: boxed_loop(0.049), NOISE, 0.2493, 0.183),
        (lambda: boxed_loop(0.049), {"mean": 0.0, "drift": 0.01}, 0.1255, 0.1254),
        (lambda: boxed_loop(0.049), NOISE | {"plant_gain": (0.7, 1.3)}, 0.3215, 0.199),
    ],
)
def test_the_noises_multipliers_and_the_pairs_meet_their_table(build, given, listed, simulated):
    assert simulated <= tvsim.certify(build(), **given).bound <= 1.01 * listed


@pytest.mark.parametrize("L", [10, 100])
def test_a_gradient_step_gets_its_known_worst_case_and_rate(L):
    beta, rate = 2 / (1 + L), (L - 1) / (L + 1)
    found = tvsim.certify(tvsim.online_gradient(slopes_up_to(L), beta=beta), **NOISE)
    assert found.bound == pytest.approx(beta / np.sqrt(1 - rate**2), rel=1e-3)
    assert rate <= found.decay <= rate + 0.005 * (1 - rate)


def test_several_accelerated_steps_are_certified_at_a_ratio_of_100():
    loop = tvsim.online_gradient(slopes_up_to(100), solver="accelerated", C=5)
    assert tvsim.certify(loop, **NOISE).bound < 0.4


def test_a_burn_in_may_leave_out_a_quiet_start():
    loop, length = tvsim.online_gradient(tvsim.load_model("tracking", n=1), beta=0.5), 2000
    variances = (np.arange(length) >= length // 10).astype(float)[:, None, None]
    assert tvsim.certify(loop, mean=0.0, covariance=variances).bound == pytest.approx(3**-0.5)
    assert tvsim.certify(loop, mean=0.0, covariance=variances[::-1]).bound == pytest.approx(0.3**0.5)


def test_a_mode_that_its_steps_all_but_solve_is_still_seen_to_rest():
    problem = tvsim.build_model("sum(linspace(1, 4, n)*(x - y)**2)/2 + sum(softplus(x))", n=200, d=200)
    loop = tvsim.tv_contract(problem, P=5, C=5, K=0.5, alpha=0.28, beta=0.23, predictor="forecast")
    slowest = quadratic_error(1.0, 5, 5, 0.5, "forecast", 10) - quadratic_error(1.0, 5, 5, 0.5, "forecast", 0)
    assert (
        slowest**0.5
        <= tvsim.certify(loop, mean=300.0, drift=10, forecast_covariance=0).bound
        <= 1.1 * slowest**0.5
    )


def test_splitting_loses_nothing():
    """A gain that is a matrix by a hair takes the route that does not split."""
    problem, rng = (
        tvsim.load_model("ride_hailing", n=3).with_regularizer(tvsim.L1(2.0)),
        np.random.default_rng(0),
    )
    root, mean = rng.normal(size=(3, 3)), np.cumsum(rng.normal(size=(200, 3)), axis=0)
    split, whole = (
        tvsim.certify(tvsim.tv_contract(problem, P=2, C=4, K=K), mean=mean, covariance=root @ root.T)
        for K in (0.6, 0.6 * np.eye(3) + 1e-9)
    )
    assert (len(split.proof.system.step), len(whole.proof.system.step)) == (2, 1)
    assert whole.bound <= split.bound * 1.001 <= whole.bound * 1.02


def test_many_eigenvalues_are_merged_at_a_small_price():
    problem = tvsim.build_model("sum(linspace(1, 10, n)*(x - y)**2)/2", n=200, d=200)
    free, boxed = (
        tvsim.online_gradient(p, beta=0.1) for p in (problem, problem.with_regularizer(tvsim.Box(-1e9, 1e9)))
    )
    step = 0.1 * np.linspace(1, 10, 200)
    exact = np.sqrt((step / (2 - step)).sum())
    assert tvsim.certify(free, mean=0.0, covariance=1).bound == pytest.approx(exact)
    assert exact <= tvsim.certify(free, mean=0.0, covariance=1, drift=1e-6).bound <= 1.1 * exact
    assert exact <= tvsim.certify(boxed, mean=0.0, covariance=1).bound <= 2 * exact
