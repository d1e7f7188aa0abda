"""tvsim's speed beside its rivals: `python benchmarks/speed.py`. It takes about six minutes.

To run only some rows, name any of: small, study, large, growth.

Unless a row says otherwise: the ride-hailing model on the taxi month, n = 5, P = C = 5, extrapolation of
order 2, 8,640 samples, after compiling. A row is printed only after both sides gave the same answers.
"""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import TVSIM, data_folder, duration, print_machine, print_row, side_by_side, whole_process
from scipy.ndimage import gaussian_filter1d

import tvsim

RIVALS = Path(__file__).with_name("rivals")
sys.path.append(str(RIVALS))
import with_tvopt  # noqa: E402
from c_loops import CLoops, Settings  # noqa: E402
from numpy_loops import Rides, extrapolate  # noqa: E402

STEPS: dict[str, Any] = {"P": 5, "C": 5, "alpha": 0.28, "beta": 0.23}
PROBLEM = tvsim.load_model("ride_hailing", varsigma=0.05)
Q, R = 3000 * np.eye(5) - 300, 400 * np.eye(5) - 40
FILTER, EKF = tvsim.prediction_correction(PROBLEM, **STEPS), tvsim.tv_ekf(PROBLEM, **STEPS, Q=Q, R=R)


def report(work: str, rival: str, ours: float, theirs: float) -> None:
    ratio = f"{ours / theirs:.2f} of its time" if 3 * ours > theirs else f"{theirs / ours:,.0f} times as fast"
    print_row(work, rival, duration(ours), duration(theirs), ratio)


def race(work: str, rival: str, ours: Any, theirs: Any, steps: int, repeats: int = 5) -> None:
    times, answers = side_by_side(ours, theirs, repeats=repeats)
    np.testing.assert_allclose(*answers, rtol=0, atol=1e-6)
    report(work, rival, times[0] / steps, times[1] / steps)


def shared_out(counts: np.ndarray, seeds: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    shares = rng.dirichlet(33 * np.array([0.3, 0.25, 0.2, 0.15, 0.1]), (seeds, len(counts)))
    return 1.0 * rng.multinomial(counts, shares)


def small_filters(batch: np.ndarray, scratch: Path) -> None:
    y, rides, c, T = batch[0], Rides(), CLoops(scratch, Settings(0.05, 0.28, 0.23, 5, 5)), batch.shape[1]

    def run(system: Any, data: np.ndarray = y) -> Any:
        return lambda: tvsim.simulate(system, data).x.values

    def live() -> list[np.ndarray]:
        stepper = tvsim.Stepper(EKF)
        return [stepper.step(sample) for sample in y]

    def numpy_ekf() -> np.ndarray:
        return rides.ekf(y, extrapolate(y, 2), 5, 5, Q, R)

    name = "prediction-correction, a step"
    race(name, "tvopt", run(FILTER), lambda: with_tvopt.prediction_correction(rides, y, 5, 5), T, 10)
    race(name, "C at -O3", run(FILTER), lambda: c.run("prediction_correction", y), T, 30)
    race("TV-EKF, a step of one run", "NumPy loop", run(EKF), numpy_ekf, T)
    race("TV-EKF, a step of one run", "C at -O3", run(EKF), lambda: c.run("ekf", y, Q, R), T, 20)
    in_c = lambda: [c.run("ekf", each, Q, R) for each in batch]  # noqa: E731
    race("TV-EKF, a step in a batch of 32", "C at -O3, one core", run(EKF, batch), in_c, 32 * T)
    race("TV-EKF, a live step from Python", "NumPy loop", live, numpy_ekf, T)


def whole_study(counts: Path, scratch: Path) -> None:
    command = [*TVSIM, "run", "--data", counts]
    rounds = [
        [
            whole_process([sys.executable, RIVALS / "numpy_study.py", counts]),
            *(whole_process(command, TVSIM_CACHE=str(scratch / f"cache{turn}")) for _ in range(2)),
        ]
        for turn in range(4)
    ]
    rival, first, second = map(min, zip(*rounds, strict=True))
    whole_process([*command, "--table", scratch / "table.csv"], TVSIM_CACHE="")
    table = pd.read_csv(scratch / "table.csv").drop_duplicates(["regime", "method"])
    for regime, cells in json.loads(rival.output).items():
        ours = table[table.regime == regime].sort_values("mean")[["mean", "q25", "q75"]]
        np.testing.assert_allclose(ours, sorted(cells), rtol=1e-5)
    report("`tvsim run`, first time", "NumPy script", first.seconds, rival.seconds)
    report("`tvsim run`, second time", "NumPy script", second.seconds, rival.seconds)


def tenfold(large: Any, small: Any) -> tuple[float, float]:
    """The times of two calls. The small one is timed ten in a row, so that both meet as much of the machine's noise."""

    def ten() -> None:
        for _ in range(10):
            small()

    times = side_by_side(large, ten, repeats=10)[0]
    return times[0], times[1] / 10


def large_filters(speeds: np.ndarray) -> None:
    def contract(n: int) -> Any:
        system = tvsim.tv_contract(tvsim.load_model("ride_hailing", n=n, varsigma=0.25 / n), **STEPS, K=0.5)
        y = np.random.default_rng(0).normal(200, 30, (8640, n))
        return lambda: tvsim.simulate(system, y)

    large, small = tenfold(contract(1000), contract(100))
    report("TV-CONTRACT at n = 1,000, a step", "itself at n = 100", large / 8640, small / 8640)

    n = speeds.shape[1]
    rides, noise = Rides(n, 0.25 / n), np.cov(np.diff(speeds, axis=0).T)
    problem = tvsim.load_model("ride_hailing", n=n, varsigma=0.25 / n)

    def ekf(refresh: int) -> Any:
        system = tvsim.tv_ekf(problem, **STEPS, Q=noise, R=noise / 2, refresh=refresh)
        return lambda: tvsim.simulate(system, speeds).x.values

    times, (exact, held, theirs) = side_by_side(
        ekf(1), ekf(50), lambda: rides.ekf(speeds, extrapolate(speeds, 2), 5, 5, noise, noise / 2), repeats=2
    )
    np.testing.assert_allclose(exact, theirs, rtol=0, atol=1e-6)
    steps, name = np.divide(times, len(speeds)), f"TV-EKF at n = {n} with `refresh=50`"
    report(f"TV-EKF at n = {n}, a step", "NumPy loop", steps[0], steps[2])
    report(f"{name}, a step", "NumPy loop", steps[1], steps[2])
    reference = problem.solve(gaussian_filter1d(speeds, 6, axis=0))
    errors = [np.linalg.norm(x - reference, axis=1)[50:].mean() for x in (held, exact)]
    change = abs(errors[0] / errors[1] - 1)
    print_row(f"{name}, mean error", "the exact filter", *(f"{e:.4f}" for e in errors), f"{change:.4%} apart")


def growth(batch: np.ndarray) -> None:
    for what, small, large in [
        ("samples", batch[0], np.vstack(batch[:10])),
        ("seeds", batch[:3], batch[:30]),
    ]:
        times = tenfold(*(lambda y=y: tvsim.simulate(EKF, y) for y in (large, small)))
        report(f"TV-EKF, ten times the {what}", "itself", *times)


def main() -> None:
    counts = data_folder() / "taxi_2019-11_5min.csv"
    batch = shared_out(tvsim.read_series(counts).values[:, 0].astype(int), 32)
    print_row("work", "rival", "tvsim", "rival", "ratio", header=True)
    with tempfile.TemporaryDirectory() as scratch:
        parts = {
            "small": lambda: small_filters(batch, Path(scratch)),
            "study": lambda: whole_study(counts, Path(scratch)),
            "large": lambda: large_filters(tvsim.read_series(data_folder() / "los_speed.csv").values),
            "growth": lambda: growth(batch),
        }
        for name in sys.argv[1:] or parts:
            parts[name]()
    print_machine()


if __name__ == "__main__":
    main()
