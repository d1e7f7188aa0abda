"""A seeded search for a stable plant on which the default controller, or a margin that it states, fails.

TVSIM_PLANTS=200 runs it in full. The plant is sampled and delayed here, and only the controller is the loop's.
"""

import os
import re

import control
import jax.numpy as jnp
import numpy as np
import pytest

import tvsim

PLANTS = int(os.environ.get("TVSIM_PLANTS", "5"))
SAMPLES, LINE = 3000, 1024
SOFT = "r*sum(x**2)/2 + sum((y - 1)**2)/2 + 10*sum(relu(y - 0.7)**2)"
LIMITS = {
    "box": {"regularizer": tvsim.Box(-0.5, 0.8)},
    "shared": {"regularizer": tvsim.Halfspace([1, 1], 0.7)},
    "soft": {"regularizer": tvsim.Box(-3, 3)},
    "output": {"constraints": ["y <= 0.7"]},
    "exact": {"constraints": ["abs(x) <= 2", "sum(x) <= 0.7"]},
}


def channel(rng):
    """A, B and C of a lag, a resonance or an inverse response, with a gain of 1 and time constants near 1."""
    s, (first, second) = control.tf("s"), 10 ** rng.uniform(-1.5, 0, 2)
    G = [
        1 / ((s + 1) * (first * s + 1) * (second * s + 1)),
        4 / ((s**2 + 4 * rng.uniform(0.08, 0.7) * s + 4) * (first * s + 1)),
        (1 - rng.uniform(0.2, 2) * s) / ((s + 1) * (first * s + 1) * (second * s + 1)),
        (1 + rng.uniform(1, 6) * s) / ((s + 1) ** 2 * (first * s + 1)),
    ][rng.integers(4)]
    return control.ss(G)


def drawn(seed):
    rng, kind = np.random.default_rng(seed), list(LIMITS)[seed % len(LIMITS)]
    n = 2 if kind == "shared" else int(rng.integers(1, 3))
    gains = np.diag(rng.uniform(0.6, 1.6, n)) + rng.uniform(-0.5, 0.5, (n, n)) * (1 - np.eye(n))
    every = control.append(*(gain * channel(rng) for gain in gains.ravel()))
    A, B, C = every.A, every.B @ np.tile(np.eye(n), (n, 1)), np.kron(np.eye(n), np.ones(n)) @ every.C
    time, period = 10 ** rng.uniform(-3, 4), 10 ** rng.uniform(-1, -0.2)  # from milliseconds to hours
    cost = SOFT if kind == "soft" else SOFT.rpartition(" + ")[0]
    plant, parameters = control.ss(A / time, B / time, C, 0), {"r": 10 ** rng.uniform(-2.5, 0)}
    problem = tvsim.build_model(cost, n=n, d=n, parameters=parameters, sensitivity=plant, **LIMITS[kind])
    loop = tvsim.feedback_loop(problem, plant, dt=period * time, delay=(delay := 8 * int(rng.integers(2))))
    return kind, loop, control.ss(A, B, C, 0).sample(period), delay, rng.uniform(-0.5, 0.5, n)


class Plant(tvsim.Block):
    """Its matrices and its delay are data, so that the runs share compiled code."""

    def __init__(self, system, delay, gains, dt):
        self.A, self.B, self.C, self.delay = system.A, system.B * gains, system.C, np.array(delay)
        n, state = system.ninputs, np.zeros(system.nstates)
        states = {"state": state, "line": np.zeros((max(delay + 1, LINE), n))}
        super().__init__(inputs={"disturbance": n, "x": n}, outputs={"y": n}, state=states, dt=dt)

    def emit(self, state, disturbance):
        return {"y": self.C @ state + disturbance}

    def advance(self, state, line, x):
        line = jnp.concatenate([x[None], line[:-1]])
        return {"state": self.A @ state + self.B @ line[self.delay], "line": line}


def outputs(loop, plant, delay, disturbance, gains=1.0, samples=SAMPLES):
    blocks = [loop.controller, Plant(plant, delay, gains, loop.dt)]
    closed = tvsim.interconnect(blocks, inputs="disturbance", outputs="y")
    return tvsim.Stepper(closed).run(np.tile(disturbance, (samples, 1)))["y"]


def settles(y):
    """Whether the swing is gone, or else shrinks from each third of the run to the next."""
    _, middle, last = (np.ptp(part, axis=0).max() for part in np.array_split(y, 3))
    return last < 1e-6 or last < 0.98 * middle


def stated(loop, pattern):
    found = re.search(pattern, " ".join(loop.notes))
    return float(found[1]) if found else None


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(PLANTS), ids=lambda seed: f"{seed}-{list(LIMITS)[seed % len(LIMITS)]}")
def test_default_controller_settles_and_its_margins_survive(seed, record_property):
    kind, loop, plant, delay, disturbance = drawn(seed)
    y = outputs(loop, plant, delay, disturbance)
    assert settles(y), loop.notes
    moves = y[-1] - y[0]
    entry = abs(moves).argmax()
    record_property("overshoot", (kind, float(((y[:, entry] - y[-1, entry]) / moves[entry]).max())))

    if gain := stated(loop, r"gain margin of ([\d.e+]*\d)"):
        alone = np.arange(plant.ninputs) == seed // len(LIMITS) % 2
        for channels in [1, alone][: plant.ninputs]:
            assert settles(outputs(loop, plant, delay, disturbance, (0.95 * gain) ** channels)), loop.notes
    if late := int(0.95 * (stated(loop, r"([\d.]+) samples") or 0)):
        samples = max(SAMPLES, 40 * late)
        assert settles(outputs(loop, plant, delay + late, disturbance, samples=samples)), loop.notes
