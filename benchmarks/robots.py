"""A safety filter and an arm's inverse kinematics, beside DAQP. Their data are synthetic.

DAQP is called from Python with warm starts, and its matrices are computed beforehand.
"""

from functools import partial
from typing import Any, NamedTuple

import daqp
import numpy as np
from measure import duration, print_machine, print_row, side_by_side

import tvsim

SAMPLES = 3000


class Programs(NamedTuple):
    """Minimize xᵀHx/2 + gᵀx with lower ≤ (x, Ax) ≤ upper. H and A are one matrix, or one for each sample."""

    problem: tvsim.Problem
    y: np.ndarray
    H: np.ndarray
    g: np.ndarray
    A: np.ndarray
    upper: np.ndarray
    lower: np.ndarray


def safety_filter() -> Programs:
    """The velocity nearest to a wish that keeps a barrier condition for each of 20 discs."""
    rng, time = np.random.default_rng(0), np.arange(SAMPLES)[:, None] / 50
    angles = rng.uniform(0, 7, 20) + rng.uniform(-1, 1, 20) * time
    distances = 2.1 + np.sin(rng.uniform(0.2, 1, 20) * time + rng.uniform(0, 7, 20))
    offsets, wish = (
        distances[..., None] * np.dstack([np.cos(angles), np.sin(angles)]),
        np.sin(time + np.r_[0, 2]),
    )
    problem = tvsim.build_model(
        "sum((x - wish)**2)/2",
        n=2,
        data={"wish": 2, "p": (20, 2), "margin": 20},
        constraints=["2*(p @ x) >= -margin", "abs(x) <= 1"],
    )
    margin, box = distances**2 - 1, np.ones((SAMPLES, 2))
    y = np.hstack([wish, offsets.reshape(SAMPLES, -1), margin])
    limits = np.hstack([box, np.full(margin.shape, 1e30)]), np.hstack([-box, -margin])
    return Programs(problem, y, np.eye(2), -wish, 2 * offsets, *limits)


def arm() -> Programs:
    """Seven joint speeds within their limits, by damped least squares on a Jacobian that turns."""
    rng, time = np.random.default_rng(0), np.arange(SAMPLES)[:, None] / 100
    J = np.sin(rng.uniform(0.2, 1, 42) * time + rng.uniform(0, 7, 42)).reshape(-1, 6, 7)
    twist, most = np.sin(rng.uniform(0.5, 2, 6) * time), np.ones((SAMPLES, 7))
    problem = tvsim.build_model(
        "sum((J @ x - twist)**2)/2 + 0.005*sum(x**2)",
        n=7,
        data={"J": (6, 7), "twist": 6},
        constraints="abs(x) <= 1",
    )
    H, g = J.mT @ J + 0.01 * np.eye(7), -(J.mT @ twist[..., None])[..., 0]
    return Programs(problem, np.hstack([J.reshape(SAMPLES, -1), twist]), H, g, np.zeros((0, 7)), most, -most)


def warm(programs: Programs) -> np.ndarray:
    """One model, updated with what changes."""
    _, _, H, g, A, upper, lower = programs
    model: Any = daqp.Model()
    model.setup(H[0] if H.ndim > 2 else H, g[0], A[0] if A.ndim > 2 else A, upper[0], lower[0])
    changing = {"f": g, "bupper": upper, "blower": lower} | {
        k: v for k, v in {"H": H, "A": A}.items() if v.ndim > 2
    }
    x = np.empty(g.shape)
    for k, values in enumerate(zip(*changing.values(), strict=True)):
        model.update(**dict(zip(changing, values, strict=True)))
        x[k] = model.solve()[0]
    return x


def compare(name: str, programs: Programs) -> None:
    loop, count = tvsim.online_gradient(programs.problem, solver="newton"), len(programs.y)
    times, (x, exact) = side_by_side(
        lambda: tvsim.simulate(loop, programs.y).x.values, partial(warm, programs)
    )
    gap = abs(x - exact).max()
    print_row(name, *(duration(time / count) for time in times), f"{times[0] / times[1]:.2g}", f"{gap:.0e}")


if __name__ == "__main__":
    print_row("work", "tvsim, a sample", "DAQP, a sample", "ratio", "difference", header=True)
    compare("a safety filter with 20 obstacles", safety_filter())
    compare("an arm with 7 joints", arm())
    print_machine()
