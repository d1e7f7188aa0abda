"""The exported C beside its rivals: `python benchmarks/export.py`. It takes about two minutes.

To run only some rows, name any of: small, dispatch.

The small filters are those of speed.py. Exported and hand-written C are built with the same flags. A row is printed
only after both sides gave the same answers.
"""

import ctypes
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from measure import data_folder, print_machine, print_row
from speed import EKF, FILTER, RIVALS, Q, R, race, report, shared_out

import tvsim

sys.path.append(str(RIVALS))
import dispatch_solvers as rts
from c_loops import CLoops, Settings, build
from numpy_loops import Rides, extrapolate

ROUNDS = 5


class Exported:
    def __init__(self, system: Any, scratch: Path) -> None:
        folder = Path(tempfile.mkdtemp(dir=scratch))
        source = tvsim.export_c(system, folder, name="loop")[1]
        self.library, self.outputs = build(folder, RIVALS / "timed_steps.c", source), system.noutputs

    def run(self, y: np.ndarray, seconds: np.ndarray | None = None) -> np.ndarray:
        y, path = np.ascontiguousarray(y, float), np.empty((len(y), self.outputs))
        arguments = y.ctypes, ctypes.c_long(len(y)), path.ctypes
        if (
            self.library.run(*arguments)
            if seconds is None
            else self.library.run_timed(*arguments, seconds.ctypes)
        ):
            raise RuntimeError("an exported step failed")
        return path


def small(scratch: Path) -> None:
    counts = tvsim.read_series(data_folder() / "taxi_2019-11_5min.csv").values[:, 0].astype(int)
    y, by_hand = shared_out(counts, 1)[0], CLoops(scratch, Settings(0.05, 0.28, 0.23, 5, 5))
    plain, kalman, start = Exported(FILTER, scratch), Exported(EKF, scratch), tvsim.Stepper(EKF, engine="c")

    def live() -> list[np.ndarray]:
        stepper = start.fork()
        return [stepper.step(sample) for sample in y]

    for work, ours, theirs in [
        ("prediction-correction", lambda: plain.run(y), lambda: by_hand.run("prediction_correction", y)),
        ("TV-EKF", lambda: kalman.run(y), lambda: by_hand.run("ekf", y, Q, R)),
    ]:
        race(f"exported {work}, a step", "C written by hand", ours, theirs, len(y), 20)
    in_numpy = lambda: Rides().ekf(y, extrapolate(y, 2), 5, 5, Q, R)  # noqa: E731
    race("TV-EKF, a live step from Python in C", "NumPy loop", live, in_numpy, len(y))


def with_daqp(grid: rts.Grid, y: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Only DAQP's own calls are timed, and not the arithmetic of the limits, which the exported step includes."""
    solve, times = rts.daqp_step(grid), []

    def step(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, float]:
        start = time.perf_counter()
        result = solve(lower, upper)
        times.append(time.perf_counter() - start)
        return result

    x = rts.run(grid, y, step)[0]
    seconds[:] = times
    return x


def dispatch(scratch: Path) -> None:
    """Each sample counts with its least time of several runs, so that the machine's pauses drop out."""
    y = rts.read_month(data_folder())
    for case, scales in rts.CASES.items():
        grid, seconds = rts.read_grid(data_folder(), *scales), np.empty((ROUNDS, 2, len(y)))
        code = Exported(tvsim.online_gradient(rts.as_problem(grid), solver="newton"), scratch)
        for ours, theirs in seconds:
            np.testing.assert_allclose(code.run(y, ours), with_daqp(grid, y, theirs), rtol=0, atol=0.01)
        least = seconds.min(0)
        # The first step starts cold, and DAQP's also sets its program up.
        for step, times in [
            ("mean", least.mean(1)),
            ("worst", least.max(1)),
            ("worst warm", least[:, 1:].max(1)),
        ]:
            report(f"exported dispatch, {case}, {step} step", "DAQP from Python", *times)


def main() -> None:
    print_row("work", "rival", "tvsim", "rival", "ratio", header=True)
    with tempfile.TemporaryDirectory() as scratch:
        for rows in (small, dispatch):
            if rows.__name__ in sys.argv[1:] or not sys.argv[1:]:
                rows(Path(scratch))
    print_machine()


if __name__ == "__main__":
    main()
