"""Table 1 from a NumPy script, as JSON: `python numpy_study.py COUNTS.csv`.

It draws the same random numbers as tvsim, so that the two tables can be compared cell by cell. A method that
ignores the forecast is run once for all regimes that share their samples.
"""

import json
import sys
import zlib

import numpy as np
from numpy_loops import Array, Rides, extrapolate
from scipy.ndimage import gaussian_filter1d

STEPS = [(1, 1), (5, 1), (1, 5), (5, 5)]


def generator(purpose: str) -> np.random.Generator:
    return np.random.default_rng([0, zlib.crc32(purpose.encode()), 0])


def table(counts: Array) -> dict[str, list[list[float]]]:
    rides, rng = Rides(), generator("data")
    mean_shares = np.array([0.3, 0.25, 0.2, 0.15, 0.1])
    noisy = 1.0 * rng.multinomial(counts, rng.dirichlet(33 * mean_shares / mean_shares.sum(), len(counts)))
    mean = gaussian_filter1d(noisy, 6, axis=0)
    reference = rides.descend(mean, mean, 30, 2 / 2.75)

    def score(x: Array) -> list[float]:
        errors = np.linalg.norm(x - reference, axis=1)[50:]
        return [errors.mean(), *np.percentile(errors, [25, 75])]

    def moment(errors: Array) -> Array:
        return errors.T @ errors / len(errors)

    regimes = {
        "good_prediction": (noisy, generator("regime good_prediction").normal(mean, 10)),
        "poor_prediction": (
            mean + 0.05 * (noisy - mean),
            generator("regime poor_prediction").normal(mean, 200),
        ),
    } | {f"extrapolation_{order}": (noisy, extrapolate(noisy, order)) for order in (1, 2, 3)}
    rows, baselines = {}, {}
    for name, (y, forecast) in regimes.items():
        if id(y) not in baselines:
            baselines[id(y)] = [score(rides.prediction_correction(y, y, 0, C)) for C in (1, 5)]
            baselines[id(y)] += [score(rides.agt(y, C)) for C in (1, 5)]
        rows[name] = [score(rides.prediction_correction(y, forecast, P, C)) for P, C in STEPS] + baselines[
            id(y)
        ]
        for P, C in STEPS:
            Q = moment(reference[1:] - rides.descend(reference[:-1], forecast[1:], P, rides.alpha))
            R = moment(rides.descend(reference, y, C, rides.beta) - reference)
            rows[name].append(score(rides.ekf(y, forecast, P, C, Q, R)))
    return rows


if __name__ == "__main__":
    print(json.dumps(table(np.loadtxt(sys.argv[1], int, delimiter=",", skiprows=1, usecols=1))))
