"""An adversary drives compiled diagrams, sample by sample, to break what their certificates claim."""

import copy
from typing import NamedTuple

import numpy as np
import pytest
import sympy

from tvsim import blocks, methods
from tvsim.analysis import certify_run
from tvsim.design import (
    CertificateError,
    ErrorBounds,
    Schedule,
    certify_gain,
    contraction_factors,
    design_lpv_gain,
    design_static_gain,
    scalar_gain_bound,
    worst_case_shapes,
)
from tvsim.design.loop import LoopModel
from tvsim.engine import Stepper
from tvsim.problems import Box, Problem, load_model

N, SAMPLES = 2, 120
ATTACKS = ["ramp", "aimed", "bursts", "any size"]
ROUNDING = 1 + 1e-7


class Case(NamedTuple):
    """The cost (x − y)ᵀA(x − y)/2, on which any noise (q, r) can be made exactly through y and its forecast."""

    problem: Problem
    hessian: np.ndarray
    P: int
    C: int
    alpha: float
    beta: float

    @property
    def steps(self):
        curvature = np.linalg.eigvalsh(self.hessian)
        factors = contraction_factors(*curvature, P=self.P, C=self.C, alpha=self.alpha, beta=self.beta)
        return {"zeta_p": factors.zeta_p, "zeta_c": factors.zeta_c, "drift": 1.0}


def quadratic(hessian, *steps):
    x, y = sympy.Matrix(sympy.symbols(f"x:{N}")), sympy.Matrix(sympy.symbols(f"y:{N}"))
    return Case(Problem((x - y).T * sympy.Matrix(hessian) * (x - y) / 2, x, y), hessian, *steps)


def random_case(seed):
    rng = np.random.default_rng(seed)
    axes, L = np.linalg.qr(rng.normal(size=(N, N)))[0], rng.uniform(1.2, 4)
    return quadratic(axes * [1, L] @ axes.T, *rng.integers(1, 4, 2), *rng.uniform(0.3, 1.7, 2) / L)


def unit(vector):
    return vector / (np.linalg.norm(vector) or 1)


def noise_sizes(attack, rng):
    """Each has a mean of at most 1."""
    sizes = {
        "ramp": np.zeros(SAMPLES),
        "aimed": np.ones(SAMPLES),
        "bursts": 10.0 * (np.arange(SAMPLES) % 30 < 3),
        "any size": 10 ** rng.uniform(-3, 0.5, SAMPLES),
    }[attack]
    return sizes / max(sizes.mean(), 1)


def attack_run(case, design, attack):
    """The largest ratio of what happened to what the certificate claims."""
    rng, problem, loop, identity = np.random.default_rng(0), case.problem, design.loop, np.eye(N)
    gain = (blocks.ScheduledGain if design.scheduled else blocks.StaticGain)(problem, design)
    parts = [
        blocks.Prediction(problem, case.P, case.alpha),
        blocks.Correction(problem, case.C, case.beta),
        gain,
    ]
    names = ["y", "y_hat", *(["theta"] if design.scheduled else [])]
    stepper = Stepper(blocks.interconnect(parts, inputs=names))
    predict = np.linalg.matrix_power(identity - case.alpha * case.hessian, case.P)
    correct = np.linalg.matrix_power(identity - case.beta * case.hessian, case.C)

    sizes, thetas = noise_sizes(attack, rng), rng.choice([0, 1, 0.125, 0.5, *rng.random(8)], SAMPLES)
    target, errors, ratios = np.zeros(N), [], []
    x = target
    for k, (size, theta) in enumerate(zip(sizes, thetas, strict=True)):
        K = design.gain(theta)[0, 0] * identity if loop.scalar else design.gain(theta)
        Q, R = (shape * identity if loop.scalar else shape for shape in (loop.Q(theta), loop.R(theta)))
        # The optimizer flees at the full drift, in the direction that the loop corrects least.
        passes = (identity - K + K @ correct) @ predict
        away = np.linalg.svd(passes)[2][0]
        target = target + (k > 0) * loop.drift * away * (1 if away @ (target - x) >= 0 else -1)
        # The noise lengthens the error that would be left without it.
        q, r = np.split(size * unit(np.hstack([(identity - K) @ Q, K @ R]).T @ passes @ (x - target)), 2)
        inputs = {
            "y": target + np.linalg.solve(identity - correct, R @ r - correct @ Q @ q),
            "y_hat": target + np.linalg.solve(identity - predict, Q @ q),
            "theta": [theta],
        }
        before, x = np.linalg.norm(x - target), stepper.step(**{name: inputs[name] for name in names})
        errors.append(np.linalg.norm(x - target))
        proof = design.multipliers[design.gain.cell(theta) if len(design.multipliers) > 1 else 0]
        ratios.append(errors[-1] / np.hypot(proof.rho * before, proof.gamma2 * size) if k else 0)

    envelope = design.envelope(loop.drift, sizes, thetas)
    return max(*ratios, *(errors[1:] / envelope[1:]), np.mean(errors) / design.bound)


def assert_sound(case, design):
    worst = max(attack_run(case, design, attack) for attack in ATTACKS)
    assert worst <= ROUNDING, f"the error is {worst:.3f} times what was certified"
    return worst


@pytest.fixture(
    scope="module", params=[0, *(pytest.param(seed, marks=pytest.mark.exhaustive) for seed in (1, 2))]
)
def case(request):
    return random_case(request.param)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "method", ["reduced", "sdp", "given", "rational", "grid", "lifted", "msos", "pointwise"]
)
def test_no_attack_breaks_a_certificate(case, method):
    Q0, Q1, R0, R1, turn = np.random.default_rng([case.P, case.C, len(method)]).normal(size=(5, N, N))
    if method in ("reduced", "sdp"):
        design = design_static_gain(Q0, R0, method=method, **case.steps)
    elif method in ("given", "rational"):
        K = 0.8 * np.eye(N) + 0.05 * turn
        design = certify_gain(
            K if method == "given" else Schedule.rational(1, 0.5, K, 0.6), Q0, R0, **case.steps
        )
    else:
        design = design_lpv_gain(Q0, Q1, R0, R1=R1, nu=0.01, method=method, grid=2, **case.steps)
    assert assert_sound(case, design) > 0.6  # the adversary does come close


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["reduced", "sdp"])
@pytest.mark.parametrize("noise", [0, 0.3])
def test_attacks_expose_the_factor_printed_in_the_paper(monkeypatch, method, noise):
    case = quadratic(np.diag([1.0, 2.0]), 1, 1, 0.5, 0.2)
    assert_sound(case, design_static_gain(noise, noise, method=method, **case.steps))

    monkeypatch.setattr(
        LoopModel, "factors", property(lambda loop: (loop.zeta_p, loop.zeta_p**2 * loop.zeta_c))
    )
    printed = design_static_gain(noise, noise, method=method, **case.steps)
    assert noise or printed.bound == pytest.approx(0.25, rel=1e-3)
    with pytest.raises(AssertionError, match="times what was certified"):
        assert_sound(case, printed)


@pytest.mark.parametrize("change", ["rho", "gamma2", "gain"])
def test_attacks_expose_a_tampered_certificate(change):
    case = quadratic(np.diag([1.0, 2.0]), 1, 1, 0.5, 0.2)
    design = design_static_gain(4, 5, **case.steps)
    assert_sound(case, design)

    forged, proof = copy.copy(design), design.multipliers[0]
    if change == "gain":
        vars(forged)["gain"] = Schedule.table([design.K - 0.2])
    else:
        vars(forged)["multipliers"] = (proof._replace(**{change: 0.9 * getattr(proof, change)}),)
    with pytest.raises(AssertionError, match="times what was certified"):
        assert_sound(case, forged)
    with pytest.raises(CertificateError):
        forged.verify()


@pytest.mark.parametrize("attack", ATTACKS)
@pytest.mark.parametrize(("P", "C", "chi"), [(0, 2, 1.0), (1, 1, 0.5), (4, 1, 0.0), (2, 5, 0.8)])
def test_recipes_and_theorem_1_hold_on_a_curved_cost_in_a_box(attack, P, C, chi):
    problem = load_model("ride_hailing", varsigma=0.05).with_regularizer(Box(0, 9))
    rng, steps = np.random.default_rng(P), {"P": P, "C": C, "alpha": 0.9, "beta": 0.3}
    system = methods.tv_contract(problem, K=chi, predictor="forecast" if P else 1, **steps)
    mean = np.abs(np.arange(SAMPLES) % 60 - 30)[:, None] * np.array([0.5, 0.4, 0.3, 0.2, -0.1])
    path, sizes, stepper = problem.solve(mean), noise_sizes(attack, rng), Stepper(system)

    x, rows = np.zeros(5), []
    for centre, target, size in zip(mean, path, sizes, strict=True):
        push = size * unit(x - target)
        x = stepper.step(centre + 0.5 * push, **({"forecast": centre + push} if P else {}))
        rows.append((centre + 0.5 * push, centre + push, x))
    y, forecast, x = np.array(rows).swapaxes(0, 1)
    measured = np.linalg.norm(x - path, axis=1)[30:].mean()

    factors, drift = contraction_factors(problem.mu, problem.L, **steps), np.diff(path, axis=0)
    tau = np.sqrt(np.mean(sizes**2))
    errors = ErrorBounds(tau, tau / 2, np.linalg.norm(drift, axis=1).mean())
    shapes = worst_case_shapes(factors, errors)
    worst = certify_gain(chi, *shapes, zeta_p=factors.zeta_p, zeta_c=factors.zeta_c, drift=errors.drift)
    run = certify_run(system, y, mean=mean, forecast=forecast if P else None, burn_in=30)
    assert measured <= min(scalar_gain_bound(chi, factors, errors), worst.bound, run.bound + run.transient)
