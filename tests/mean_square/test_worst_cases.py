"""A seeded search for a false certificate, among the kinds of loop in which one is hardest to avoid.

Each kind draws a loop and what is said of its inputs, and returns the bound with the worst error that it can provoke.
TVSIM_SEARCH sets the number of draws in the long search.
"""

import os
from functools import cache

import control
import numpy as np
import pytest

import tvsim

SAMPLES = 2400
PERIODS = (2, 3, 4, 6, 12, 24, 48, 100, 200, 400)
#: With a limit at zero, the error grows in proportion to the path, so a path of any size will do.
LIMIT = tvsim.Box(lower=0)


def rms(rows):
    return np.sqrt(np.square(rows).sum(1).mean())


def run(loop, mean, **others):
    return tvsim.Stepper(loop).run(mean, **others)["x"]


def waves():
    """Smooth and square ones, which pass the limit for half of the time or for less."""
    for period in PERIODS:
        wave = np.cos(2 * np.pi * np.arange(SAMPLES) / period + 0.1)[:, None]
        yield from (wave, wave + 0.6, np.sign(wave))


def worst_for_a_drift_of_one(loop, slope, direction=1.0, is_limited=True):
    """Without the limit, the target is `slope` times the mean. The limit only shortens its moves."""
    errors = []
    for wave in waves():
        mean = wave * direction
        target = np.maximum(slope * mean, 0) if is_limited else slope * mean
        errors.append(rms((run(loop, mean) - target)[SAMPLES // 2 :]) / rms(np.diff(slope * mean, axis=0)))
    return max(errors)


def at_least(errors):
    """The root mean square, less four standard errors of its square."""
    batches = np.square(errors).sum(1).reshape(20, -1).mean(1)
    return np.sqrt(max(batches.mean() - 4 * batches.std(ddof=1) / np.sqrt(20), 0))


@cache
def model(text, n=1, **settings):
    return tvsim.build_model(text, n=n, d=n, **settings)


def units_of_the_cost(rng):
    parameters = {"s": 10 ** rng.uniform(-18, -11), "top": rng.uniform(1.5, 3)}
    problem = tvsim.build_model("s*(sum((x - y)**2)/2 + top*sum(huber(x, 100)))", n=1, parameters=parameters)
    loop = tvsim.tv_contract(problem, K=rng.uniform(0, 0.2), predictor=3)
    worst = worst_for_a_drift_of_one(loop, 1 / (1 + parameters["top"]), is_limited=False)
    return tvsim.certify(loop, mean=0.0, drift=1.0).bound, worst


def units_of_the_entries(rng):
    """One stiff entry beside two that are coupled. A gradient step depends on such units, but its bound must hold."""
    H, order = np.diag([10 ** rng.uniform(10.7, 10.9), 1, 1]), rng.permutation(3)
    H[1, 2] = H[2, 1] = rng.uniform(0.3, 0.5)
    solver = rng.choice(["newton", "newton", "gradient"])
    H[0, 0] = H[0, 0] if solver == "newton" else 30
    problem = tvsim.build_model("dot(x - y, H @ (x - y))/2", n=3, parameters={"H": H[np.ix_(order, order)]})
    loop = tvsim.tv_contract(problem, P=0, K=rng.uniform(0.5, 0.9), solver=str(solver))
    ramp = np.arange(4 * SAMPLES)[:, None] * np.array([0, 1.0, -1.0])[order]
    return tvsim.certify(loop, mean=ramp).bound, rms((run(loop, ramp) - ramp)[SAMPLES:])


def drift_at_a_limit(rng):
    """A lead on the data cancels the lag of a short step, but only while the limit is not active."""
    beta = rng.uniform(0.2, 0.6)
    lead = rng.uniform(0.9, 1.1) * (1 - beta) / beta
    ahead = control.ss(0, 1, -lead, 1 + lead, 1, inputs="level", outputs="y[0]")
    method = tvsim.online_gradient(model("sum((x - y)**2)/2").with_regularizer(LIMIT), beta=beta)
    loop = tvsim.interconnect([ahead, method], inputs="level")
    return tvsim.certify(loop, mean=0.0, drift=1.0).bound, worst_for_a_drift_of_one(loop, 1)


def admm(rng):
    free, direction = model("sum(linspace(1, 30, n)*(x - y)**2)/2", 2), np.eye(2)[rng.integers(2)]
    loop = tvsim.online_gradient(free.with_regularizer(LIMIT), solver="admm", beta=rng.uniform(3, 10))
    return tvsim.certify(loop, mean=0.0, drift=direction).bound, worst_for_a_drift_of_one(loop, 1, direction)


@cache
def steered():
    return tvsim.build_model("sum(y**2)/2", n=1, d=1, sensitivity=[[1.0]])


def extrapolation_in_feedback(rng):
    problem, beta = steered().with_regularizer(LIMIT), rng.uniform(0.45, 0.55)
    loop = tvsim.feedback_loop(problem, [[1.0]], extrapolate=2, beta=beta, check=False)
    return tvsim.certify(loop, mean=0.0, drift=1.0).bound, worst_for_a_drift_of_one(loop, -1)


def a_covariance_for_each_sample(rng):
    length = 100 * SAMPLES
    loop = tvsim.online_gradient(model("sum((x - y)**2)/2"), beta=rng.uniform(0.4, 1))
    variances = np.where(np.arange(length) < length // 10, rng.uniform(0, 0.2), 1.0)[:, None]
    errors = run(loop, rng.normal(size=(length, 1)) * np.sqrt(variances))[length // 10 :]
    return tvsim.certify(loop, mean=0.0, covariance=variances[:, None]).bound, at_least(errors)


def resonance(rng):
    """A plant, and a step that is a good part of the largest stable one."""
    plant = control.c2d(control.ss(control.tf(1, [1, rng.uniform(0.4, 1), 1])), 0.5)
    opened = plant * control.tf([1, 0], [1, -1], 0.5)
    stable = [
        step for step in np.arange(0.05, 1, 0.05) if max(abs(control.feedback(step * opened).poles())) < 1
    ]
    return plant, rng.uniform(0.3, 0.6) * max(stable)


def a_path_at_a_limit(rng):
    """Far past the limit and back, which the pairs across samples must count."""
    loop = tvsim.feedback_loop(
        steered().with_regularizer(LIMIT), [[1.0]], extrapolate=2, beta=rng.uniform(0.3, 0.6), check=False
    )
    means = [wave - rng.uniform(-0.5, 0.5) for wave in list(waves())[rng.integers(3) : 15 : 3]]
    found = [
        (tvsim.certify(loop, mean=d).bound, rms((run(loop, d) - np.maximum(-d, 0))[120:])) for d in means
    ]
    return min(found, key=lambda pair: pair[0] - pair[1])


def noise_at_a_limit(rng):
    plant, beta = resonance(rng)
    loop = tvsim.feedback_loop(steered().with_regularizer(LIMIT), plant, beta=beta, check=False)
    noise = rng.exponential(size=(20 * SAMPLES, 1)) - 1
    worst = max(at_least(run(loop, noise + level) - max(-level, 0)) for level in (0.0, -0.3, -20.0))
    return tvsim.certify(loop, mean=0.0, covariance=1).bound, worst


def heavy_ball(rng):
    """With much momentum it cycles on this cost of Lessard, Recht and Packard, though each slope is stable."""
    text = "sum(x**2/2 + 12*relu(1 - x)**2 + 12*relu(x - 2)**2 + 24*x - x*y)"
    momentum = rng.choice([rng.uniform(0.05, 0.3), 4 / 9])
    names = {"inputs": "u[0]", "outputs": ["w[0]", "x[0]"]}
    ball = control.ss([[momentum, -momentum], [1, 0]], [[1], [0]], [[1, 0], [1, 0]], 0, 1, **names)
    # The correction takes a step of 1/L, which the ball stretches.
    stretch = (1 + np.sqrt(momentum)) ** 2
    ball.A[0, 0], ball.B[0, 0] = momentum + 1 - stretch, stretch
    loop = tvsim.interconnect([ball, tvsim.Correction(model(text, mu=1.0, L=25.0), 1, 1 / 25)], outputs="x")
    stepper, errors = tvsim.Stepper(loop), []
    for start in np.linspace(2, 4, 9):
        stepper.state = np.array([start, start])
        errors.append(at_least(stepper.run(rng.normal(0, 0.01, (SAMPLES, 1)))["x"][400:]))
    try:
        return tvsim.certify(loop, mean=0.0, covariance=0.01**2).bound, max(errors)
    except tvsim.CertificateError:
        return np.inf, max(errors)


def an_uncertain_gain(rng):
    (plant, beta), problem = resonance(rng), steered().with_regularizer(LIMIT)
    ends, way = (rng.uniform(0.5, 0.9), rng.uniform(1.1, 1.4)), rng.choice(["noise", "drift", "path"])
    path, errors = list(waves())[rng.integers(15, 30)], []
    for factor in (*ends, rng.uniform(*ends)):
        loop = tvsim.feedback_loop(problem, factor * plant, beta=beta, check=False)
        if way == "noise":
            errors.append(at_least(run(loop, rng.normal(-20, 1, (20 * SAMPLES, 1))) - 20 / factor))
        elif way == "drift":
            errors.append(worst_for_a_drift_of_one(loop, -1 / factor))
        else:
            errors.append(rms((run(loop, path) - np.maximum(-path / factor, 0))[240:]))
    given = {"noise": {"covariance": 1.0}, "drift": {"drift": 1.0}, "path": {"mean": path}}[way]
    nominal = tvsim.feedback_loop(problem, plant, beta=beta, check=False)
    return tvsim.certify(nominal, **{"mean": 0.0} | given, plant_gain=ends).bound, max(errors)


KINDS = (
    units_of_the_cost,
    units_of_the_entries,
    drift_at_a_limit,
    admm,
    extrapolation_in_feedback,
    a_covariance_for_each_sample,
    a_path_at_a_limit,
    noise_at_a_limit,
    heavy_ball,
    an_uncertain_gain,
)


def counterexamples(kind, seeds):
    for seed in seeds:
        bound, error = kind(np.random.default_rng(seed))
        if error > bound:
            yield seed, bound, error


@pytest.mark.parametrize("kind", [extrapolation_in_feedback, a_covariance_for_each_sample])
def test_no_run_exceeds_its_bound(kind):
    assert not list(counterexamples(kind, [0]))


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", KINDS)
def test_no_run_exceeds_its_bound_in_a_long_search(kind):
    assert not list(counterexamples(kind, range(int(os.environ.get("TVSIM_SEARCH", 1)))))


def without_the_limits_push(patch):
    from tvsim.mean_square.drift import Moves

    patch.setattr(Moves, "of_size", lambda self, drift, _, whole=Moves.of_size: whole(self, drift, False))


def spoilt(patch, change):
    from tvsim.mean_square import attempt

    patch.setattr(attempt, "prove", lambda system, stages, whole=attempt.prove: whole(change(system), stages))


def without_the_state_in_a_pair(patch):
    def change(system):
        factors = system.factors.copy()
        factors[:, 0, system.groups[0]] = 0
        return system._replace(factors=factors)

    spoilt(patch, change)


def without_the_noise_in_the_calls(patch):
    from tvsim.mean_square.proof import Lure

    patch.setattr(Lure, "noisy_calls", lambda self: np.zeros(len(self.static), bool))
    spoilt(
        patch,
        lambda system: system._replace(
            probes=system.probes * ~np.isin(range(system.step.shape[2]), system.groups[1])
        ),
    )


def without_one_end_of_the_range(patch):
    spoilt(patch, lambda system: system.with_rows(lambda rows: rows[[1, 1]]) if system.is_range else system)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("spoil", "kind"),
    [
        (without_the_limits_push, extrapolation_in_feedback),
        (without_the_state_in_a_pair, heavy_ball),
        (without_the_noise_in_the_calls, noise_at_a_limit),
        (without_one_end_of_the_range, an_uncertain_gain),
    ],
)
def test_the_search_breaks_a_certificate_that_lacks_a_term(spoil, kind, monkeypatch):
    spoil(monkeypatch)
    assert next(counterexamples(kind, range(12)), None)
