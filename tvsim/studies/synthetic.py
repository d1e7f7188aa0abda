"""Generated data. Each function gives some rows of a series, so that a long one is made in pieces."""

import numpy as np

from tvsim.studies.schema import DataTable

SAMPLES_A_DAY = 288
FIRST_DAY = np.datetime64("2024-01-01T00:00", "s")  # a Monday
STEP = np.timedelta64(5, "m")
DESCRIPTIONS = {
    "demand": "synthetic demand with a daily and weekly rhythm",
    "waves": "synthetic waves",
    "regression": "synthetic regression samples",
    "load_and_sun": "synthetic load and solar power",
}
# The peaks of a day above its night-time floor, as (hour, width in hours, height).
WEEKDAY = [(8.5, 1.6, 0.85), (13.5, 3.0, 0.8), (19.0, 2.0, 1.05), (22.5, 1.6, 0.6)]
WEEKEND = [(1.0, 1.6, 0.7), (13.0, 3.2, 0.9), (19.0, 2.4, 0.8), (23.0, 1.5, 0.6)]
FLOOR = 0.1


def demand_rate(samples: np.ndarray, data: DataTable) -> np.ndarray:
    """The expected trips in each five minutes: a weekly pattern, and a slow swell that never repeats."""
    hours = np.arange(7 * SAMPLES_A_DAY) * 24 / SAMPLES_A_DAY
    week = np.full(len(hours), FLOOR)
    for day in range(7):
        for hour, width, height in WEEKEND if day >= 5 else WEEKDAY:
            apart = (hours - 24 * day - hour + 84) % 168 - 84
            week += height * np.exp(-0.5 * (apart / width) ** 2)
    days = samples / SAMPLES_A_DAY
    swell = 1 + 0.06 * np.sin(days * 2.1) + 0.05 * np.sin(days * 0.37 + 1)
    level = np.array(680.0 if data.level is None else data.level)
    return level * week[samples % len(week)] / week.mean() * swell


def load_and_sun(seconds: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Factors on a feeder's loads, which peak in the evening, and on its solar plants, under drifting clouds."""
    hours = (6 + seconds / 3600) % 24  # from dawn
    load = 0.35 + 0.25 * np.exp(-((hours - 8) ** 2) / 4) + 0.65 * np.exp(-((hours - 19) ** 2) / 5)
    periods, phases = rng.uniform(1200, 9000, 6), rng.uniform(0, 2 * np.pi, 6)
    clouds = np.sin(2 * np.pi * seconds[:, None] / periods + phases).mean(axis=1)
    return np.column_stack([load, np.sin(np.pi * (hours - 6) / 13).clip(0) ** 2 * (0.85 + 0.15 * clouds)])


def waves(times: np.ndarray, size: int, data: DataTable) -> np.ndarray:
    """Cosines whose phases are spread evenly over the signals."""
    phases = times[:, None] / np.array(data.period) + np.arange(size) / size
    return np.array(data.level or 0.0) + np.array(data.amplitude) * np.cos(2 * np.pi * phases)


def coefficients(times: np.ndarray, n: int, data: DataTable) -> np.ndarray:
    """The true coefficients of a regression: every third is a wave, and the rest are zero."""
    return waves(times, n, data) * (np.arange(n) % 3 == 0)


def regression_rows(features: np.ndarray, true: np.ndarray) -> np.ndarray:
    """Features, with the response that the coefficients give them as the last entry."""
    response = (features * true).sum(-1, keepdims=True)
    features = np.broadcast_to(features, (*response.shape[:-1], true.shape[-1]))
    return np.concatenate([features, response], axis=-1)


def cubature(size: int, deviation: float | list[float]) -> np.ndarray:
    """Equally likely points with the first three moments of symmetric, independent noise."""
    return np.sqrt(size) * np.array(deviation) * np.vstack([np.eye(size), -np.eye(size)])
