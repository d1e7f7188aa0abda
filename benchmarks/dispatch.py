"""Constrained and ill-conditioned problems, beside dedicated solvers. Run with TVSIM_DATA set."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
from measure import data_folder, duration, print_machine, print_row, side_by_side, whole_process

import tvsim

sys.path.insert(0, str(Path(__file__).parent / "rivals"))

import dispatch_solvers as rivals
import tvopt_on_a_box

# The slow rivals take a stretch of so many samples from each of these days.
STRETCH, DAYS = 48, (3, 10, 17, 24)


def decisions(loop: tvsim.Diagram, y: np.ndarray) -> np.ndarray:
    return tvsim.simulate(loop, y).x.values


def report(work: str, rival: str, ours: float, theirs: float, target: str, agreement: str) -> None:
    print_row(work, rival, duration(ours), duration(theirs), f"{theirs / ours:.3g}", target, agreement)


def month(case: str) -> None:
    grid, y = rivals.read_grid(data_folder(), *rivals.CASES[case]), rivals.read_month(data_folder())
    loop = tvsim.online_gradient(rivals.as_problem(grid), solver="newton")
    (ours, theirs), (x, (exact, _)) = side_by_side(
        partial(decisions, loop, y), lambda: rivals.run(grid, y, rivals.daqp_step(grid)), repeats=3
    )
    ours, work = ours / len(y), f"a month of dispatch, {case}"
    report(work, "DAQP", ours, theirs / len(y), "1; aim for 2", f"{abs(x - exact).max():.1g} MW")

    stretches = [y[288 * day + 72 * index :][:STRETCH] for index, day in enumerate(DAYS)]
    for name, target, make in (("OSQP at 1e-5", "30", rivals.osqp_step), ("cvxpy", "100", rivals.cvxpy_step)):
        step = make(grid)
        (theirs,), (found,) = side_by_side(
            lambda step=step: [rivals.run(grid, part, step)[0] for part in stretches], repeats=1
        )
        exact = [rivals.run(grid, part, rivals.daqp_step(grid))[0] for part in stretches]
        gap = abs(np.array(found) - exact).max()
        report(work, name, ours, theirs / (STRETCH * len(DAYS)), target, f"{gap:.1g} MW")


def drifting_quadratic() -> None:
    """Synthetic. Each splitting method has its best step size, and as few steps as reach the error."""
    n, rng, time = 20, np.random.default_rng(0), np.arange(2000)[:, None]
    axes = np.linalg.qr(rng.normal(size=(n, n)))[0]
    H = axes * np.geomspace(1, 1e4, n) @ axes.T
    y = 1.2 * np.sin(2 * np.pi * time / rng.uniform(200, 600, n) + rng.uniform(0, 7, n)) @ H
    problem = tvsim.build_model("x @ H @ x / 2 - y @ x", parameters={"H": H}, regularizer=tvsim.Box(-1, 1))
    exact, short = tvsim.online_gradient(problem, solver="newton"), y[:300]
    optimizers = tvopt_on_a_box.box_optimizers(H, short)

    def error(x: np.ndarray) -> float:
        return float(np.linalg.norm(x[100 : len(short)] - optimizers[100:], axis=1).mean())

    for goal in (0.2, 1e-3):
        counts = (1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100, 150, 200)
        runs = (
            (f"tvopt, {steps} steps of {name}", partial(tvopt_on_a_box.on_a_box, H, short, name, steps))
            for steps in counts
            for name in ("prs", "fbs")
        )
        name, rival = next((name, run) for name, run in runs if error(run()) <= goal)
        split = (tvsim.online_gradient(problem, solver="admm", C=steps) for steps in counts)
        loops = {"newton": exact, "admm": next(loop for loop in split if error(decisions(loop, y)) <= goal)}
        for solver, loop in loops.items():
            (ours, theirs), (x, found) = side_by_side(partial(decisions, loop, y), rival, repeats=2)
            work = f"n = 20, L/μ = 10,000 and a box, to an error of {goal:g}, by {solver}"
            errors = f"errors {error(x):.2g}, {error(found):.2g}"
            report(work, name, ours / len(y), theirs / len(short), "30", errors)


def fleet(copies: int) -> tuple[tvsim.Diagram, np.ndarray]:
    """So many times the grid's units, each with a cost of its own, and the month's demand for as many."""
    grid, rng = rivals.read_grid(data_folder()), np.random.default_rng(0)
    parameters = {
        name: np.tile(getattr(grid, name), copies) * rng.uniform(0.9, 1.1, 77 * copies)
        for name in ("quadratic", "linear", "most")
    }
    problem = tvsim.build_model(
        "sum(quadratic*x**2/2 + linear*x)",
        d=1,
        parameters=parameters,
        constraints=["sum(x) == y", "0 <= x <= most"],
    )
    return tvsim.online_gradient(problem, solver="newton"), copies * rivals.read_month(data_folder())[
        :, :3
    ].sum(1)


def ten_times_the_units() -> None:
    (small, large), _ = side_by_side(*(partial(decisions, *fleet(copies)) for copies in (1, 10)), repeats=3)
    peak = whole_process([sys.executable, __file__, "fleet"]).megabytes
    print(
        f"\n770 units with bounds and a balance take {large / small:.3g} times as long as 77 (target: at most 15),"
    )
    print(f"{duration(large)} for the month, and {peak:.0f} MB (target: within 1,000).")


if __name__ == "__main__":
    if sys.argv[1:] == ["fleet"]:
        decisions(*fleet(10))
        sys.exit()
    print_row(
        "work", "rival", "tvsim, a sample", "rival, a sample", "ratio", "target", "agreement", header=True
    )
    for case in rivals.CASES:
        month(case)
    drifting_quadratic()
    ten_times_the_units()
    print_machine()
