"""Loops with a plant beside NumPy and python-control, and a week of voltage control on the 33-bus feeder.

Usage: feedback.py [PYTHON], where PYTHON is an interpreter that has pandapower, to compare the power flows.
"""

import json
import logging
import subprocess
import sys
from pathlib import Path
from typing import Any

import control
import numpy as np
from measure import data_folder, duration, print_machine, print_row, side_by_side, whole_process
from rivals import numpy_feedback

import tvsim

BUSES, KV, WEEK, NOISE = [14, 18, 25, 33], 12.66, 60_480, 0.002


def linear_plant() -> None:
    plant = control.c2d(control.ss(control.tf(4, [1, 1.2, 4])), 0.1) * control.tf(1, [1, 0, 0, 0], 0.1)
    problem = tvsim.build_model("sum(x**2)/20 + sum((y - 0.5)**2)/2", n=1, d=1, sensitivity=plant)
    loop = tvsim.feedback_loop(problem, plant, beta=0.02)
    disturbance = np.random.default_rng(0).normal(size=(10_000, 1))

    # python-control also gets the loop as two plain systems. Its times are scaled up from fewer samples.
    def decide(t: float, x: np.ndarray, u: np.ndarray, params: Any) -> np.ndarray:
        return x - 0.02 * (x / 10 + u[0] + u[1] - 0.5)

    controller = control.nlsys(decide, decide, inputs=["r", "d"], outputs="x", states=1, dt=0.1)
    theirs = control.interconnect(
        [controller, control.ss(plant, inputs="x", outputs="r")], inputs="d", outputs="x"
    )
    times, (x, by_numpy, same, plain) = side_by_side(
        lambda: tvsim.simulate(loop, disturbance).x.values,
        lambda: numpy_feedback.linear_loop(plant.A, plant.B, plant.C, disturbance, 0.02),
        lambda: control.input_output_response(
            loop.without_missing(), 0.1 * np.arange(20), disturbance[:20].T
        ),
        lambda: control.input_output_response(theirs, 0.1 * np.arange(1000), disturbance[:1000].T),
        repeats=3,
    )
    for other in (by_numpy, same.outputs[0], plain.outputs):
        np.testing.assert_allclose(other.ravel(), x[: len(other), 0], atol=1e-9)
    work = "a linear plant, 10,000 samples"
    compare(work, "NumPy loop", times[0], times[1], "10")
    compare(work, "python-control's simulator, on the same diagram", times[0], 500 * times[2], "1,000")
    compare(work, "python-control's simulator, on two plain systems", times[0], 10 * times[3], "1,000")


def compare(work: str, rival: str, ours: float, theirs: float, target: str) -> None:
    print_row(work, rival, duration(ours), duration(theirs), f"{theirs / ours:,.1f}", target)


def week() -> tuple[tvsim.RadialFeeder, np.ndarray]:
    rows = tvsim.read_series(data_folder() / "feeder_profiles_2016-06_15min.csv").values
    profiles = [np.interp(np.arange(WEEK) / 90, np.arange(len(rows)), column) for column in rows.T]
    feeder = tvsim.RadialFeeder(
        data_folder() / "feeder33.csv", kv=KV, control=BUSES, solar=dict.fromkeys(BUSES, 1)
    )
    return feeder, np.column_stack(profiles)


def controlled(feeder: tvsim.RadialFeeder, error: float = 0, **settings: Any) -> tvsim.Diagram:
    problem = tvsim.load_model("voltage_control", sensitivity=(1 + error) * feeder.sensitivity)
    return tvsim.feedback_loop(
        problem, feeder, **(settings if "method" in settings else settings | {"solver": "newton"})
    )


def voltage_control(feeder: tvsim.RadialFeeder, profiles: np.ndarray) -> None:
    rival = numpy_feedback.Feeder(
        np.loadtxt(data_folder() / "feeder33.csv", delimiter=",", skiprows=1), KV, BUSES
    )
    exact = controlled(feeder)
    times, (result, by_numpy) = side_by_side(
        lambda: tvsim.simulate(exact, profiles), lambda: rival.run(rival.exact_step(), profiles), repeats=2
    )
    np.testing.assert_allclose(result.x, by_numpy[0], atol=1e-6)
    compare("the feeder's week", "NumPy loop", *times, "10")
    print(
        f"\nPeak memory of the week: {whole_process([sys.executable, __file__, '--week']).megabytes:.0f} MB",
        end="",
    )
    print(" (target: 1,000 MB)\n")

    def score(name: str, x: Any, y: Any) -> None:
        violation, cost = (
            np.maximum(abs(np.asarray(y) - 1) - 0.05, 0).max(axis=1),
            (np.asarray(x) ** 2).sum(1) / 2,
        )
        print_row(name, f"{violation.mean():.2g}", f"{violation.max():.2g}", f"{cost.mean():.5f}")

    def run(name: str, loop: tvsim.Diagram, **inputs: Any) -> None:
        score(name, *tvsim.simulate(loop, profiles, **inputs)[["x", "y"]].values())

    print_row("controller", "mean violation", "worst", "mean cost", header=True)
    score("none", np.zeros((1, 4)), feeder.voltages(np.zeros(4), profiles))
    score("classical primal-dual feedback", *rival.run(rival.primal_dual(), profiles))
    run("exact step", exact)
    run("exact step, S too small by 30%", controlled(feeder, -0.3))
    run("exact step, S too large by 50%", controlled(feeder, 0.5))
    run("exact step, extrapolated with order 2", controlled(feeder, extrapolate=2))

    noise = np.random.default_rng(0).normal(0, NOISE, (WEEK, len(feeder.buses)))
    classical, errors = rival.primal_dual(), iter(noise)
    score("noise: classical", *rival.run(lambda x, y: classical(x, y + next(errors)), profiles))
    run("noise: exact step", exact, noise=noise)
    run("noise: extrapolated with order 2", controlled(feeder, extrapolate=2), noise=noise)
    for weight in (0.3, 0.1):
        run(
            f"noise: smoothed, weight {weight}",
            controlled(feeder, method="smooth_then_solve", weight=weight),
            noise=noise,
        )
    run(
        "noise: TV-EKF",
        controlled(feeder, method="tv_ekf", solver="newton", Q=0.01, R=1, predictor=1),
        noise=noise,
    )


def against_pandapower(python: str, feeder: tvsim.RadialFeeder) -> None:
    rows = np.random.default_rng(0).uniform([0, 0, *[-0.6] * 4], [1.2, 1, *[0.6] * 4], (20, 6))
    command = [python, str(Path(__file__).parent / "rivals" / "with_pandapower.py")]
    done = subprocess.run(
        command, input=json.dumps(rows.tolist()), stdout=subprocess.PIPE, text=True, check=True
    )
    apart = abs(feeder.voltages(rows[:, 2:], rows[:, :2]) - json.loads(done.stdout)).max()
    print(f"\nLargest difference from pandapower over {len(rows)} random cases: {apart:.1e} p.u.")


if __name__ == "__main__":
    logging.getLogger("tvsim").setLevel(logging.ERROR)
    grid, samples = week()
    if sys.argv[1:] == ["--week"]:
        tvsim.simulate(controlled(grid), samples)
        sys.exit()
    print_row("work", "rival", "tvsim", "rival's time", "times as fast", "target", header=True)
    linear_plant()
    voltage_control(grid, samples)
    for interpreter in sys.argv[1:]:
        against_pandapower(interpreter, grid)
    print_machine()
