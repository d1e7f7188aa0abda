"""A seeded search for a run whose error exceeds its bound. It must find one once the certificate is spoilt.

TVSIM_SEARCH sets the number of draws in the long search, which then also tries every cost.
"""

import os
from functools import cache
from typing import NamedTuple

import control
import jax.numpy as jnp
import numpy as np
import pytest

import tvsim
from tvsim.mean_square import drives

N, SAMPLES, BATCHES = 2, 24_000, 20
FREQUENCIES = np.pi * np.array([0.002, 0.02, 0.05, 0.1, 0.15, 0.22, 0.3, 0.4, 0.55, 0.75, 1])


class Smoother(tvsim.Block):
    """A user's predictor, with a gain of 1 at rest: a weighted sum of the last three samples."""

    def __init__(self, weights):
        self.weights = weights / weights.sum()
        super().__init__(inputs={"y": N}, outputs={"y_hat": N}, state={"past": np.zeros((3, N))})

    def emit(self, past):
        return {"y_hat": jnp.einsum("k,kn->n", self.weights, past)}

    def advance(self, past, y):
        return {"past": jnp.roll(past, 1, axis=0).at[0].set(y)}


@cache
def cost(seed, regularized):
    """Its slope is at the top of its range within ±30 of zero, and at the bottom outside."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(N, N))
    parameters = {"A": np.eye(N) + 0.3 * root @ root.T, "top": rng.uniform(0.2, 0.8)}
    text = "x @ A @ x/2 - y @ x + top*900*sum(huber(x/30))"
    problem = tvsim.build_model(text, n=N, d=N, parameters=parameters)
    sets = tvsim.Box([0, -np.inf], [np.inf, 200]), tvsim.L1(0.5)
    return problem.with_regularizer(sets[seed % 2]) if regularized else problem


def steps(problem, rng):
    alpha, beta = rng.uniform(0.1, 1.2, 2) / problem.L
    return {"P": int(rng.integers(1, 4)), "C": int(rng.integers(1, 4)), "alpha": alpha, "beta": beta}


def covariance(rng):
    root = rng.normal(size=(N, N))
    return root @ root.T + 0.3 * np.eye(N)


def with_plant(problem, rng):
    pole = rng.uniform(0.2, 0.7)
    plant = control.ss(pole * np.eye(N), np.eye(N), (1 - pole) * rng.uniform(-0.4, 0.4, (N, N)), 0, 1)
    plant = control.ss(plant, inputs=[f"x[{i}]" for i in range(N)], outputs=[f"z[{i}]" for i in range(N)])
    total = control.summing_junction(["z", "d"], "y", dimension=N, dt=1)
    method = tvsim.online_gradient(problem, beta=rng.uniform(0.05, 0.6) / problem.L)
    return tvsim.interconnect([method, plant, total], inputs="d")


def schedule(rng):
    gains = rng.uniform(0.3, 0.7, (2, 1, 1)) * np.eye(N)
    return tvsim.Schedule(
        np.ones((2, 1, 1)) * np.eye(N), 0.3 * gains, gains, 0.1 * rng.normal(size=(2, N, N))
    )


def scheduled(problem, rng):
    given = steps(problem, rng)
    return tvsim.interconnect(
        [
            tvsim.Extrapolation(problem, 1),
            tvsim.Prediction(problem, given["P"], given["alpha"]),
            tvsim.Correction(problem, given["C"], given["beta"]),
            tvsim.ChangeRate(problem, 3.0),
            tvsim.ScheduledGain(problem, type("Given", (), {"schedule": schedule(rng)})),
        ]
    )


DIAGRAMS = {
    "order": lambda p, r: tvsim.tv_contract(
        p, K=r.uniform(0, 1.4), predictor=int(r.integers(1, 4)), **steps(p, r)
    ),
    "user": lambda p, r: tvsim.tv_contract(
        p,
        K=0.6 * np.eye(N) + 0.15 * r.normal(size=(N, N)),
        predictor=Smoother(r.uniform(-0.3, 1, 3) + 0.2),
        **steps(p, r),
    ),
    "kalman": lambda p, r: tvsim.tv_ekf(
        p, Q=covariance(r), R=3 * covariance(r), predictor="forecast", **steps(p, r)
    ),
    "plant": with_plant,
    "scheduled": scheduled,
    "average": lambda p, r: tvsim.online_gradient(p, C=2, beta=r.uniform(0.2, 1.5) / p.L, average=True),
    "accelerated": lambda p, r: tvsim.tv_contract(
        p, K=r.uniform(0.3, 1), solver="accelerated", **steps(p, r)
    ),
    "admm": lambda p, r: tvsim.tv_contract(p, K=r.uniform(0.3, 1), P=2, C=2, solver="admm"),
    "agt": lambda p, r: tvsim.agt(p, C=2, beta=r.uniform(0.2, 1.5) / p.L),
}


def noise(rng, root):
    """Zero mean given the past, with the covariance root·rootᵀ on average."""
    shape, kind = (SAMPLES, N), rng.integers(4)
    if kind == 0:  # skewed
        return (rng.exponential(size=shape) - 1) @ root.T
    if kind == 1:  # rare and large
        return (rng.binomial(1, 0.05, shape) - 0.05) / np.sqrt(0.05 * 0.95) @ root.T
    if kind == 2:  # heavy tails
        return rng.standard_t(6, shape) / np.sqrt(1.5) @ root.T
    white = rng.normal(size=shape)  # loud after a rise, and nearly silent after a fall
    return white * np.sqrt(np.where(np.roll(white[:, :1], 1) > 0, 1.9, 0.1)) @ root.T


class Outcome(NamedTuple):
    bound: float
    #: The root-mean-square error, less four standard errors of its square.
    at_least: float


def attack(kind, problem, seed):
    rng = np.random.default_rng(seed)
    loop = DIAGRAMS[kind](problem, rng)
    level = rng.choice([0.0, 200.0]) * np.ones(N)
    roots = [rng.choice([0.1, 1]) * np.linalg.cholesky(covariance(rng)) for _ in range(2)]
    size, direction = rng.choice([0, 0.3, 1.5]), np.linalg.eigh(problem.hessian(level, level))[1][:, 0]
    # A plant's sensitivity S moves the data, so the input that puts the equilibrium at x is y − Sx.
    S = control.dcgain(loop.syslist[1]) if kind == "plant" else np.zeros((N, N))

    def path(frequency, length):
        x = np.cos(frequency * np.arange(length))[:, None] * direction
        x = level + size * x / np.sqrt((np.diff(x, axis=0) ** 2).sum(1).mean())
        if not problem.is_regularized:
            return problem.gradient(x, np.zeros(N)) - x @ S.T, x
        y = problem.gradient(x, np.zeros(N))
        x = problem.solve(y)
        return y - x @ S.T, x

    def squares(mean, x, first=0.0, second=0.0):
        others = {"forecast": mean + second} if kind == "kalman" else {}
        return ((tvsim.Stepper(loop).run(mean + first, **others)["x"] - x)[len(x) // 12 :] ** 2).sum(1)

    worst = max(FREQUENCIES, key=lambda frequency: squares(*path(frequency, 2400)).mean())
    mean, x = path(worst, SAMPLES)
    if problem.is_regularized or rng.integers(2):
        where = {"mean": mean}
    else:
        where = {"mean": mean[0], "drift": size * direction if rng.integers(2) else size}
    try:
        given = {"covariance": roots[0] @ roots[0].T, "forecast_covariance": roots[1] @ roots[1].T}
        bound = tvsim.certify(loop, **where, **given).bound
    except tvsim.CertificateError as refusal:
        assert "stable" in str(refusal)
        return None
    batches = squares(mean, x, *(noise(rng, root) for root in roots)).reshape(BATCHES, -1).mean(1)
    return Outcome(bound, np.sqrt(max(batches.mean() - 4 * batches.std(ddof=1) / np.sqrt(BATCHES), 0)))


@cache
def search(kind, cost_seed, regularized, trials):
    found = [attack(kind, cost(cost_seed, regularized), 100 * cost_seed + seed) for seed in range(trials)]
    found = [outcome for outcome in found if outcome is not None]
    assert found
    return found


QUICK = "order", 0, False, 6


def test_no_run_exceeds_its_bound():
    assert all(outcome.at_least <= outcome.bound for outcome in search(*QUICK))


def test_the_search_breaks_a_bound_that_is_a_tenth_too_small():
    assert any(outcome.at_least > 0.9 * outcome.bound for outcome in search(*QUICK))


def test_the_search_breaks_a_certificate_without_one_multipliers_term(monkeypatch):
    def without_the_last_probe(*arguments, whole=drives.lure):
        system = whole(*arguments)
        system.probes[:, -system.error.shape[1] :] = 0
        return system

    monkeypatch.setattr(drives, "lure", without_the_last_probe)
    outcomes = (attack("order", cost(0, False), seed) for seed in range(20))
    assert any(outcome and outcome.at_least > outcome.bound for outcome in outcomes)


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", DIAGRAMS)
def test_no_run_exceeds_its_bound_in_a_long_search(kind):
    costs = [(0, False), (1, False), (1, True), (2, True)][: 2 if kind == "agt" else 4]
    if "TVSIM_SEARCH" not in os.environ:
        costs = [costs[-1 - list(DIAGRAMS).index(kind) % (len(costs) - 1)]]
    for cost_seed, regularized in costs:
        outcomes = search(kind, cost_seed, regularized, int(os.environ.get("TVSIM_SEARCH", 2)))
        assert all(outcome.at_least <= outcome.bound for outcome in outcomes)
