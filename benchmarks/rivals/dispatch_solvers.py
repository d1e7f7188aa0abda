"""Dispatch on the RTS-GMLC grid: the model for tvsim, and the same programs for DAQP, OSQP and cvxpy.

Each rival is set up once and starts each sample from its last solution. It returns the decisions and the prices.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

import tvsim

THERMAL = 73
CASES = {"as published": (1.0, 1.0), "stressed": (0.6, 0.4)}


class Grid(NamedTuple):
    quadratic: np.ndarray
    linear: np.ndarray
    most: np.ndarray
    ramp: np.ndarray
    G: np.ndarray
    D: np.ndarray
    rating: np.ndarray


def read_grid(folder: Path, ratings: float = 1.0, ramps: float = 1.0) -> Grid:
    """The grid, with its lines' ratings and its ramps scaled."""
    units = pd.read_csv(folder / "rts_units.csv")[["quadratic", "linear", "most", "ramp"]].to_numpy().T.copy()
    lines = pd.read_csv(folder / "rts_lines.csv", index_col=0).to_numpy()
    return Grid(*units[:3], ramps * units[3, :THERMAL], lines[:, 1:-3], lines[:, -3:], ratings * lines[:, 0])


def read_month(folder: Path) -> np.ndarray:
    return pd.read_csv(folder / "rts_2020-04_5min.csv", index_col=0).to_numpy()


def as_problem(grid: Grid) -> tvsim.Problem:
    return tvsim.build_model(
        "sum(quadratic*x**2/2 + linear*x)",
        n=77,
        d=7,
        parameters=grid._asdict(),
        constraints={
            "balance": "sum(x) == sum(y[:3])",
            "capacity": "0 <= x <= most",
            "wind": "x[73:] <= y[3:]",
            "line": "abs(G @ x - D @ y[:3]) <= rating",
            "ramp": "abs(x[:73] - x_last[:73]) <= ramp",
        },
    )


Step = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, float]]


def run(grid: Grid, y: np.ndarray, step: Step) -> tuple[np.ndarray, np.ndarray]:
    """Give `step` the lower and upper limits on (x, Σx, Gx). All that needs no decision is computed beforehand."""
    demand, flows, rows = y[:, :3].sum(1, keepdims=True), y[:, :3] @ grid.D.T, (len(y), 1)
    lower = np.hstack([np.zeros((len(y), 77)), demand, flows - grid.rating])
    capacity = np.tile(grid.most[:THERMAL], rows), np.minimum(grid.most[THERMAL:], y[:, 3:])
    upper = np.hstack([*capacity, demand, flows + grid.rating])
    x, price = np.empty((len(y), 77)), np.empty(len(y))
    for k, (low, high) in enumerate(zip(lower, upper, strict=True)):
        if k:
            last = x[k - 1, :THERMAL]
            np.maximum(last - grid.ramp, 0.0, out=low[:THERMAL])
            np.minimum(last + grid.ramp, high[:THERMAL], out=high[:THERMAL])
        x[k], price[k] = step(low, high)
    return x, price


def daqp_step(grid: Grid) -> Step:
    import daqp

    model: Any = daqp.Model()
    rows, sense = np.vstack([np.ones(77), grid.G]), np.zeros(198, np.intc)
    sense[77], ready = 5, False  # an equality

    def step(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, float]:
        nonlocal ready
        if ready:
            model.update(bupper=upper, blower=lower)
        else:
            model.setup(np.diag(grid.quadratic), grid.linear, rows, upper, lower, sense)
            ready = True
        x, _, flag, info = model.solve()
        if flag != 1:
            raise RuntimeError(f"DAQP failed with the flag {flag}")
        return x, -info["lam"][77]

    return step


def osqp_step(grid: Grid) -> Step:
    import osqp

    solver, rows = osqp.OSQP(), sparse.csc_matrix(np.vstack([np.eye(77), np.ones(77), grid.G]))
    settings = {"eps_abs": 1e-5, "eps_rel": 1e-5, "max_iter": 10**6, "warm_starting": True, "verbose": False}
    ready = False

    def step(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, float]:
        nonlocal ready
        lower = np.minimum(lower, upper)  # its last decision may be a little outside the bounds
        if ready:
            solver.update(l=lower, u=upper)
        else:
            solver.setup(
                sparse.csc_matrix(np.diag(grid.quadratic)), grid.linear, rows, lower, upper, **settings
            )
            ready = True
        result = solver.solve(raise_error=True)
        return result.x, -result.y[77]

    return step


def cvxpy_step(grid: Grid, solver: str = "CLARABEL") -> Step:
    import cvxpy as cp

    x, low, high = cp.Variable(77), cp.Parameter(198), cp.Parameter(198)
    limits = [
        cp.sum(x) == low[77],
        x >= low[:77],
        x <= high[:77],
        grid.G @ x >= low[78:],
        grid.G @ x <= high[78:],
    ]
    program = cp.Problem(cp.Minimize(grid.quadratic / 2 @ cp.square(x) + grid.linear @ x), limits)

    def step(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, float]:
        low.value, high.value = lower, upper
        program.solve(solver=solver, warm_start=True)
        return x.value, -limits[0].dual_value

    return step
