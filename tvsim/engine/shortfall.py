"""Whether a solver that was given many steps a sample came near the optimizer with them."""

import logging

import numpy as np

from tvsim.blocks.feasible_set import sample_of
from tvsim.engine.loop import Loop
from tvsim.errors import InputError
from tvsim.problems import solutions

SIGNAL = "outcome"
# So many samples are solved exactly, and a correction is far if it is off by this share of the optimizers' size.
CHECKED, FAR = 3, 0.1


def signals(loop: Loop) -> list[str]:
    """What a run must record for the check. A few steps a sample are a filter, and are not meant to arrive."""
    parts = loop.having("correction")
    return [SIGNAL] if len(parts) == 1 and parts[0].traits.should_arrive else []


def attributes(loop: Loop, outcomes: np.ndarray) -> dict[str, float]:
    """`solver_error`, with a warning, if the correction ended far from its sample's optimizer."""
    block = loop.having("correction")[0].system
    problem, n, d = block.problem, block.problem.n, block.problem.d
    rows = np.unique(np.linspace(len(outcomes) // 2, len(outcomes) - 1, CHECKED).astype(int))
    rows = rows[outcomes[rows, 0] > 0.5]
    exact = []
    for row in outcomes[rows]:
        sample = sample_of(row[1 + n : 1 + n + d], row[1 + n + d :] if problem.depends_on_last else None)
        try:
            exact.append(solutions.quietly(problem, sample))
        except InputError:  # there is no optimizer to be near
            return {}
    if not exact:
        return {}
    errors = _errors(outcomes[:, 1 : 1 + n], rows, np.array(exact), problem.polyhedron.scaling.scale)
    if not errors.max() > FAR:
        return {}
    logging.getLogger("tvsim").warning(
        "At sample %d, %d steps of the solver '%s' ended far from the optimizer: off by %.0f%% of its size. "
        'The result keeps this as `solver_error`. Take more steps, or use solver="newton", which is exact.',
        rows[errors.argmax()],
        block.steps,
        block.solver.name,
        100 * errors.max(),
    )
    return {"solver_error": float(errors.max())}


def _errors(u: np.ndarray, rows: np.ndarray, exact: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The errors at these rows, as a share of the decision's size.

    In the Hessian's units a stiff entry hides the others, so the median entry's own share counts too.
    """
    errors, sizes = abs(u[rows] - exact), np.maximum(abs(exact).max(0), np.sqrt((u**2).mean(0)))
    if not (used := exact.any(0)).any():
        return np.zeros(len(rows))
    overall = np.linalg.norm(errors / scale, axis=1) / np.linalg.norm(sizes / scale)
    return np.maximum(overall, np.median(errors[:, used] / sizes[used], axis=1))
