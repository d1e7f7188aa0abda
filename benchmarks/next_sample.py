"""How well `track` forecasts the next sample of real series, beside what a practitioner would use.

No noise is added. Everything is fitted on the first half, and scored by its squared one-step error on the second.
The rival is the best of rivals/forecasts.py, chosen in hindsight. The exit status is 1 if a target is missed.

    TVSIM_DATA=folder python benchmarks/next_sample.py [--aside] [--known]

It needs the `benchmark` extra.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from importlib import import_module

import numpy as np
import pandas as pd
from measure import data_folder
from rivals.forecasts import RIVALS, Series

from tvsim import read_series, track

LEVEL = 0.9
WEATHER = ["holiday", "workingday", "weathersit", "temp", "hum", "windspeed"]
Cases = Iterator[tuple[str, pd.DataFrame, tuple[int, ...]]]


def table(name: str, *columns: str, **options: object) -> pd.DataFrame:
    return read_series(data_folder() / name, columns=columns or None, **options).to_pandas()


def watched() -> Cases:
    """The series that were in view while the filter's constants were chosen."""
    yield "New York bikes", table("next_nyc_bike.csv"), (48, 336)
    yield "Washington bikes", table("next_dc_bike.csv", "casual", "registered"), (24, 168)
    yield "German generation", table("next_de_generation.csv"), (96, 672)
    yield "transformer", table("next_etth1.csv"), (24, 168)
    yield "tweets", table("next_tweets.csv"), (288,)
    yield "servers' load", table("next_aws_cpu.csv"), (288,)


def set_aside() -> Cases:
    """Series that played no part in choosing them. The rivals take no gaps, so each holds its last value."""

    def shipped(name: str) -> pd.DataFrame:
        return import_module(f"statsmodels.datasets.{name}").load_pandas().data

    air = table("AirQualityUCI.csv", "PT08.S1(CO)", "PT08.S2(NMHC)", "PT08.S3(NOx)", missing=["-200"])
    yield "air quality", air[:4000].ffill(), (24, 168)
    yield "grid loads and wind", table("rts_2020-04_5min.csv")[:4000].iloc[:, 2:5], (288,)
    yield "feeder profiles", table("feeder_profiles_2016-06_15min.csv"), (96,)
    yield "Mauna Loa CO2, weekly", shipped("co2").ffill(), (52,)
    yield "sea temperature, monthly", pd.DataFrame(shipped("elnino").values[:, 1:].ravel()), (12,)
    yield "electrical equipment, monthly", shipped("elec_equip"), (12,)
    yield "sunspots, yearly", shipped("sunspots")[["SUNACTIVITY"]], (11,)
    yield "US inflation and rates, quarterly", shipped("macrodata")[["infl", "tbilrate", "unemp"]], ()


def squared_error(forecasts: np.ndarray, y: np.ndarray) -> float:
    return float(np.mean((forecasts - y) ** 2))


def interval_score(lower: np.ndarray, upper: np.ndarray, y: np.ndarray) -> float:
    """Winkler's: the width, plus a penalty on how far outside the value fell. The rival needs 20 rows to start."""
    outside = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    return float(np.mean((upper - lower + 2 / (1 - LEVEL) * outside)[20:]))


def rolling_quantile_score(forecasts: np.ndarray, y: np.ndarray) -> float:
    """With the window that does best."""
    errors, tails = pd.DataFrame(y - forecasts), ((1 - LEVEL) / 2, (1 + LEVEL) / 2)
    return min(
        interval_score(*(forecasts + errors.rolling(window, 20).quantile(q).shift().values for q in tails), y)
        for window in (50, 200, 1000)
    )


def timed(work: Callable, *arguments: object) -> tuple:
    start = time.process_time()
    return work(*arguments), time.process_time() - start


def compare_forecasts(cases: Cases, judged: bool) -> bool:
    print(f"{'series':<36}{'best rival':<17}{'error ÷ its':>12}{'covered':>9}{'interval score ÷ its':>22}")
    rows = []
    for name, data, seasons in cases:
        series = Series(data.to_numpy(float), seasons)
        y, later = series.y[series.train :], slice(series.train - 1, -1)
        rivals, their_time = timed(lambda each: {key: fit(each) for key, fit in RIVALS.items()}, series)
        result, our_time = timed(track, "tracking", data)
        best = min(rivals, key=lambda key, rivals=rivals, y=y: squared_error(rivals[key], y))
        lower, upper = result.interval(LEVEL)
        error = squared_error(result.ahead.values[later], y) / squared_error(rivals[best], y)
        score = interval_score(lower.values[later], upper.values[later], y) / rolling_quantile_score(
            rivals[best], y
        )
        print(f"{name:<36}{best:<17}{error:>12.3f}{lower.coverage:>9.1%}{score:>22.3f}", flush=True)
        rows.append((error, lower.coverage, score, our_time, their_time))
    errors, covered, scores, ours, theirs = np.transpose(rows)
    figures = {
        "geometric mean of the errors": (np.exp(np.log(errors).mean()), 0.88),
        "worst error": (errors.max(), 1.0),
        "worst distance from 90% covered": (abs(covered - LEVEL).max(), 0.03),
        "worst interval score": (scores.max(), 1.0),
        "processor time ÷ the rivals'": (ours.sum() / theirs.sum(), 1 / 3),
    }
    if not judged:
        print(f"geometric mean of the errors: {np.exp(np.log(errors).mean()):.3f}")
    return not judged or meets(figures)


def compare_regressors() -> bool:
    data = table("next_dc_bike.csv")
    y, half = data[["casual", "registered"]], len(data) // 2
    useless = np.random.default_rng(0).standard_normal((len(y), len(WEATHER)))
    plain, informed, misled = (
        squared_error(track("tracking", y, regressors=each).ahead.values[half - 1 : -1], y.values[half:])
        for each in (None, data[WEATHER], useless)
    )
    return meets(
        {
            "Washington bikes: error with the weather ÷ without": (informed / plain, 0.95),
            "Washington bikes: error with synthetic noise as regressors ÷ without": (misled / plain, 1.01),
        }
    )


def compare_noise() -> bool:
    """Real counts as the truth, and as samples a synthetic thinning of them, whose variance is known."""
    figures = {}
    for name, data, _ in watched():
        if (data == data.round()).all(axis=None):
            truth, half = data.to_numpy(int), len(data) // 2
            for share in (0.1, 0.5, 0.9, 0.99):
                y = np.random.default_rng(0).binomial(truth, share) / share
                x = track(
                    "tracking", pd.DataFrame(y, data.index), noise_variance=y * (1 - share) / share
                ).x.values
                ours, raw = (np.linalg.norm((each - truth)[half:], axis=1).mean() for each in (x, y))
                figures[f"{name}, {share:.0%} kept: distance from the truth ÷ the samples'"] = (
                    ours / raw,
                    1.02,
                )
    return meets(figures)


def meets(figures: dict[str, tuple[float, float]]) -> bool:
    for name, (value, target) in figures.items():
        print(f"{name}: {value:.3f} (target: at most {target:.3g}) {'met' if value <= target else 'MISSED'}")
    return all(value <= target for value, target in figures.values())


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--aside", action="store_true", help="instead, the series that were set aside")
    parser.add_argument("--known", action="store_true", help="instead, stated noise and regressors")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", module="statsforecast")
    if arguments.known:
        return int(not compare_noise() & compare_regressors())
    return int(
        not compare_forecasts(set_aside() if arguments.aside else watched(), judged=not arguments.aside)
    )


if __name__ == "__main__":
    sys.exit(main())
