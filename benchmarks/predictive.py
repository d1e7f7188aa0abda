"""`mpc` beside DAQP, OSQP and cvxpy: `python benchmarks/predictive.py`. It takes about five minutes.

To run only some rows, name any of: first, sample, exported.

The set point takes a synthetic step every 100 of 1,000 samples. tvsim's time includes its observer, its target and
the plant. A rival's is that of its solver alone, and OSQP's is the better of the condensed and the sparse program,
at a tolerance of 1e-5. A row is printed only after both sides gave the same moves.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import control
import numpy as np
from measure import duration, print_machine, print_row, side_by_side, whole_process

import tvsim

RIVALS = Path(__file__).with_name("rivals")
sys.path.append(str(RIVALS))
import predictive_solvers as rivals  # noqa: E402
from c_loops import build  # noqa: E402

SAMPLES = 1000


def cart() -> rivals.Task:
    A, B, free = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]]), np.inf
    return rivals.Task(A, B, np.eye(2), np.array([1.0, 0]), np.array([0.01]), 1, 0.3, np.array([free, 0.5]))


def tanks() -> rivals.Task:
    """Johansson's four tanks, linearized at 3 V and sampled every 3 s."""
    areas, holes = np.array([28, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])
    outflow = np.diag(holes * np.sqrt(981 / 2 / np.array([12.263, 12.7832, 1.6339, 1.409])))
    pumps = np.array([[0.7, 0], [0, 0.6], [0, 0.4], [0.3, 0]]) * [3.33, 3.35]
    flows = (np.eye(4, k=2) - np.eye(4)) @ outflow
    A, B, C, _ = control.ssdata(
        control.ss(flows / areas[:, None], pumps / areas[:, None], np.eye(2, 4), 0).sample(3)
    )
    return rivals.Task(A, B, C, np.ones(2), np.full(2, 0.1), 3, 0.5, np.full(2, np.inf))


TASKS = {"cart": cart(), "tanks": tanks()}


def references(task: rivals.Task) -> np.ndarray:
    return np.repeat(np.random.default_rng(0).uniform(-1.5, 1.5, (SAMPLES // 100, 2)), 100, axis=0) * (
        task.Q > 0
    )


def as_loop(task: rivals.Task, horizon: int) -> Any:
    limits = {"input_limits": (-task.most, task.most), "output_limits": (-task.highest, task.highest)}
    plant = control.ss(task.A, task.B, task.C, 0, dt=1)
    return tvsim.mpc(plant, horizon, Q=task.Q, R=task.R, rate_limit=task.rate, **limits)


def run(loop: Any, wanted: np.ndarray) -> Any:
    return tvsim.simulate(loop, np.zeros(wanted.shape), reference=wanted)


def programs(task: rivals.Task, horizon: int, x: np.ndarray) -> list[rivals.Programs]:
    """Condensed and sparse, along the run with the inputs x."""
    states = np.zeros((len(x), len(task.A)))
    for k in range(1, len(x)):
        states[k] = task.A @ states[k - 1] + task.B @ x[k - 1]
    along = states, np.vstack([0 * x[:1], x[:-1]]), references(task)
    return [rivals.programs(task, horizon, *along, condensed=condensed) for condensed in (True, False)]


def report(work: str, rival: str, ours: float, theirs: float, remark: str = "") -> None:
    print_row(work, rival, duration(ours), duration(theirs), f"{ours / theirs:.2g}", remark)


def alone(name: str, side: str, horizon: str) -> None:
    """In a process of its own: print the seconds to a first result, imports aside, and the inputs' mean size."""
    import cvxpy  # noqa: F401

    task, _ = TASKS[name], (tvsim.mpc, tvsim.simulate)
    wanted, start = references(task), time.perf_counter()
    if side == "tvsim":
        x = run(as_loop(task, int(horizon)), wanted).x.values
    else:
        x = rivals.cvxpy_loop(task, int(horizon), wanted)
    print(time.perf_counter() - start, abs(x).mean())


def in_new_process(*arguments: Any) -> tuple[float, float, float]:
    process = whole_process(
        [sys.executable, __file__, "alone", *arguments], JAX_ENABLE_COMPILATION_CACHE="false"
    )
    seconds, size = map(float, process.output.split())
    return seconds, size, process.megabytes


def first(name: str, task: rivals.Task, scratch: Path) -> None:
    ours, theirs = (in_new_process(name, side, 20) for side in ("tvsim", "cvxpy"))
    np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-2)
    report(f"{name}, horizon 20, first result", "a cvxpy loop", ours[0], theirs[0])


def sample(name: str, task: rivals.Task, scratch: Path) -> None:
    for horizon in (20, 200):
        loop, wanted = as_loop(task, horizon), references(task)
        condensed, with_states = programs(task, horizon, run(loop, wanted).x.values)
        calls = rivals.with_daqp(condensed), rivals.with_osqp(condensed), rivals.with_osqp(with_states)
        ours = lambda: run(loop, wanted).x.values  # noqa: B023, E731
        ours()  # only the third short run compiles, and that must be the round which is not counted
        times, (x, exact, *rough) = side_by_side(ours, *calls, repeats=5 if horizon == 20 else 1)
        np.testing.assert_allclose(x, exact, rtol=0, atol=1e-4)  # DAQP meets a row to 1e-6
        work, best = f"{name}, horizon {horizon}, a sample", int(np.argmin(times[2:]))
        peak = in_new_process(name, "tvsim", horizon)[2]
        report(work, "DAQP", times[0] / SAMPLES, times[1] / SAMPLES, f"tvsim's peak is {peak:.0f} MB")
        report(work, "OSQP", times[0] / SAMPLES, times[2 + best] / SAMPLES, off_by(rough[best], x))


def exported(name: str, task: rivals.Task, scratch: Path) -> None:
    loop, wanted, folders = as_loop(task, 20), references(task), [scratch / f"{name}{i}" for i in range(3)]
    result = run(loop, wanted)
    library = build(
        folders[0], RIVALS / "timed_steps.c", tvsim.export_c(loop.controller, folders[0], name="loop")[1]
    )
    inputs, x = np.hstack([result.y.values, wanted]), np.empty(result.x.shape)
    theirs = map(rivals.with_osqp_code, programs(task, 20, result.x.values), folders[1:])
    times, (failed, *rough) = side_by_side(lambda: library.run(inputs.ctypes, len(x), x.ctypes), *theirs)
    np.testing.assert_allclose(x + failed, result.x, rtol=0, atol=1e-6)
    best = int(np.argmin(times[1:]))
    sizes = f"{kilobytes(folders[0]):.0f} kB against {kilobytes(folders[1 + best]):.0f} kB; {off_by(rough[best], x)}"
    report(
        f"{name}, horizon 20, a step in C",
        "OSQP's code",
        times[0] / SAMPLES,
        times[1 + best] / SAMPLES,
        sizes,
    )


def off_by(rough: np.ndarray, x: np.ndarray) -> str:
    np.testing.assert_allclose(rough, x, rtol=0, atol=0.05)
    return f"its moves are off by up to {abs(rough - x).max():.1g}"


def kilobytes(folder: Path) -> float:
    """Code, constants and variables together."""
    listing = subprocess.run(["size", folder / "loops.so"], capture_output=True, text=True, check=True).stdout
    return int(listing.splitlines()[1].split()[3]) / 1e3


def main() -> None:
    print_row("work", "rival", "tvsim", "rival", "ratio", "remark", header=True)
    with tempfile.TemporaryDirectory() as scratch:
        for rows in (first, sample, exported):
            for name, task in TASKS.items() if rows.__name__ in sys.argv[1:] or not sys.argv[1:] else ():
                rows(name, task, Path(scratch))
    print_machine()


if __name__ == "__main__":
    alone(*sys.argv[2:]) if sys.argv[1:2] == ["alone"] else main()
