"""How closely a filter tuned without the truth tracks the optimizer, beside a rival tuned with it.

Each case has a known mean path and synthetic noise. The filter is tuned on the first half of the samples and
scored on the second, by its mean distance from the optimizer of the expected cost. The rival is the online
gradient method with the step and C in {1, 5} that do best on that very score. The exit status is 1
if a target is missed.

    TVSIM_DATA=folder python benchmarks/accuracy.py [--seeds 3] [--more]
"""

import argparse
import os
import sys
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from tvsim.data import read_series
from tvsim.engine import Stepper
from tvsim.errors import DivergenceError
from tvsim.methods import online_gradient
from tvsim.problems import Problem, load_model
from tvsim.tuning import tune

Random = np.random.Generator
SHARES = np.array([0.3, 0.25, 0.2, 0.15, 0.1])
ROWS = 4000
TIME = np.arange(ROWS)[:, None]


class Trial(NamedTuple):
    problem: Problem
    samples: np.ndarray
    optimizers: np.ndarray


class Case(NamedTuple):
    name: str
    target: float
    draw: Callable[[Random], Trial]
    real: bool = False


@cache
def table(name: str, *columns: str) -> np.ndarray:
    return read_series(Path(os.environ["TVSIM_DATA"]) / name, columns=columns or None).values


def ride_hailing(mean: np.ndarray, samples: np.ndarray) -> Trial:
    problem = load_model("ride_hailing")
    return Trial(problem, samples.astype(float), problem.solve(mean))


def taxi(random: Random, wandering_shares: bool = False) -> Trial:
    trips = table("taxi_2019-11_5min.csv")
    if wandering_shares:
        split = random.multinomial(trips[:, 0].astype(int), random.dirichlet(33 * SHARES, len(trips)))
    else:
        split = trips * SHARES
    mean = gaussian_filter1d(split.astype(float), 6, axis=0, mode="nearest")
    return ride_hailing(mean, random.poisson(mean))


def zones(random: Random, first: int = 0, share: float = 0.1) -> Trial:
    counts = table("taxi_zones_2019-11_30min.csv")[:, 1:].astype(int)
    busiest = counts[:, np.argsort(-counts.sum(axis=0))[first : first + 5]]
    return ride_hailing(busiest, random.binomial(busiest, share) / share)


def ontario(random: Random, first_week: int = 0) -> Trial:
    demand = table("PUB_DemandZonal_2019.csv", "Ottawa", "East", "Essa", "Southwest", "West")
    mean = demand[168 * first_week : 168 * (first_week + 16)]
    return ride_hailing(mean, mean * (1 + 0.08 * random.standard_normal(mean.shape)))


def highway(random: Random) -> Trial:
    return in_noise(10 * table("los_speed.csv")[:, 20:25], random, 60)


def in_noise(mean: np.ndarray, random: Random, noise: float = 30) -> Trial:
    return ride_hailing(mean, mean + noise * random.standard_normal(mean.shape))


def walk(random: Random, step: float = 5, columns: int = 5) -> np.ndarray:
    return np.cumsum(step * random.standard_normal((ROWS, columns)), axis=0)


def rhythm(period: float) -> np.ndarray:
    angle = 2 * np.pi * TIME / period
    return 0.4 * np.sin(angle + 0.4 * np.arange(5)) + 0.15 * np.sin(2 * angle)


def random_walk(random: Random, step: float = 5) -> Trial:
    return in_noise(2000 * SHARES + walk(random, step), random)


def drop(random: Random, at: float = 0.65, swing: float = 1) -> Trial:
    return in_noise(2000 * SHARES * (1 + swing * rhythm(288)) * np.where(at * ROWS > TIME, 1, 0.2), random)


def stopping_rhythm(random: Random) -> Trial:
    return in_noise(2000 * SHARES * (1 + rhythm(48) * (TIME < ROWS / 2)) + walk(random, 4), random)


def rhythm_then_constant(random: Random) -> Trial:
    return in_noise(2000 * SHARES * (1 + rhythm(48) * (TIME < ROWS / 2)), random)


def switching(random: Random) -> Trial:
    return in_noise(100 + 200 * (np.cumsum(random.random((ROWS, 5)) < 0.02, axis=0) % 2), random, 1)


def intermittent(random: Random) -> Trial:
    return ride_hailing(np.full((ROWS, 5), 5.0), 500 * (random.random((ROWS, 5)) < 0.01))


def regression(random: Random, smooth: bool = False, signs: tuple[int, ...] = (1, 0, -1, 0, 0)) -> Trial:
    problem = load_model("sparse_regression")
    path = np.sin(2 * np.pi * TIME / 1500 + np.arange(5)) if smooth else 1 + walk(random, 0.02)
    truth = path * signs
    features = random.uniform(-1, 1, truth.shape)
    response = (features * truth).sum(axis=1) + 0.3 * random.standard_normal(ROWS)
    # The features have the second moment I/3, so the expected cost's optimizer is a soft threshold.
    settings = problem.to_dict()["parameters"]
    shrunk = np.sign(truth) * np.maximum(np.abs(truth) / 3 - settings["sparsity"], 0)
    return Trial(problem, np.column_stack([features, response]), shrunk / (1 / 3 + settings["ridge"]))


CASES = [
    Case("taxi month, smoothed, fixed shares", 0.6, taxi, real=True),
    Case("taxi month, random shares, smoothed", 0.6, partial(taxi, wandering_shares=True), real=True),
    Case("five busiest taxi zones", 0.85, zones, real=True),
    Case("Ontario, weeks 1-16", 0.85, ontario, real=True),
    Case("random walk", 1.05, random_walk),
    Case("sudden drop to a fifth", 1.05, drop),
    Case("rhythm that stops", 1.05, stopping_rhythm),
    Case("sparse regression", 1.05, regression),
]
MORE = [
    Case("taxi zones 21-25", 0.85, partial(zones, first=20), real=True),
    Case("Ontario, weeks 25-40", 0.85, partial(ontario, first_week=24), real=True),
    Case("highway speeds, one week", 1.05, highway, real=True),
    Case("slow random walk", 1.05, partial(random_walk, step=0.5)),
    Case("fast random walk", 1.05, partial(random_walk, step=50)),
    Case("drop of a constant", 1.05, partial(drop, swing=0)),
    Case("drop of a constant, in training", 1.05, partial(drop, at=0.4, swing=0)),
    Case("sparse regression, smooth path", 1.05, partial(regression, smooth=True)),
    Case("sparse regression, no zero coefficient", 1.05, partial(regression, signs=(1, 1, -1, 1, -1))),
    Case("rhythm that stops, leaving a constant", 1.05, rhythm_then_constant),
    Case("busiest taxi zones, a binomial 50%", np.inf, partial(zones, share=0.5), real=True),
    Case("switching between two levels", 1.2, switching),
    Case("intermittent demand", 1.2, intermittent),
]


def error_ratio(trial: Trial) -> float:
    problem, samples, optimizers = trial
    half = len(samples) // 2

    def error(later: np.ndarray) -> float:
        return float(np.linalg.norm(later - optimizers[half:], axis=1).mean())

    def rival_errors() -> Iterator[float]:
        for C in (1, 5):
            for beta in np.geomspace(1e-4, 1.99, 60) / problem.L:
                try:
                    yield error(Stepper(online_gradient(problem, C=C, beta=beta)).run(samples)["x"][half:])
                except DivergenceError:
                    continue

    return error(tune(problem, samples[:half]).run(samples[half:])) / min(rival_errors())


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=3, help="draws of the noise for each case")
    parser.add_argument("--more", action="store_true", help="add other zones, weeks and paths")
    arguments = parser.parse_args()
    print(f"{'mean path (the noise is synthetic)':<52}{'error ÷ rival':>14}{'worst seed':>12}{'target':>8}")
    missed = False
    for case in CASES + MORE * arguments.more:
        name = case.name if case.real else f"{case.name} (synthetic)"
        if case.real and "TVSIM_DATA" not in os.environ:
            print(f"{name:<52}skipped: set TVSIM_DATA to the folder of real data")
            continue
        ratios = [error_ratio(case.draw(np.random.default_rng(seed))) for seed in range(arguments.seeds)]
        missed |= max(ratios) > case.target
        verdict = f"{case.target:>8.2f}  {'met' if max(ratios) <= case.target else 'MISSED'}"
        verdict = verdict if np.isfinite(case.target) else f"{'none':>8}"
        print(f"{name:<52}{np.mean(ratios):>14.3f}{max(ratios):>12.3f}{verdict}", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
