"""Step sizes that leave a loop stable, with a margin."""

import math
from collections.abc import Callable, Collection
from functools import cache
from typing import Any

import numpy as np

from tvsim.blocks import Diagram
from tvsim.engine.loop import Loop
from tvsim.errors import DivergenceError, InputError
from tvsim.feedback.margins import gain_margin, largest_pole
from tvsim.feedback.plants import Plant
from tvsim.problems import Problem
from tvsim.solvers.newton import Newton

#: The settings of a method that are step sizes.
STEP_SIZES = ("alpha", "beta", "eta")
LEAST_MARGIN = 2.0
_SHRINK, _TRIES = 4.0, 10
_MOST_LIMITS = 200
_REMEDY = "Check the sign and size of the sensitivity, or give the plant's dynamics as model=."

#: The loop transfer function at the plant's input, for changed settings of the method.
Transfer = Callable[[dict[str, Any]], Any]


def unconstrained(problem: Problem) -> Problem:
    """The problem on which steps are judged, since a bound that holds the decision also hides an instability."""
    return (problem.with_constraints(None) if problem.constraints else problem).with_regularizer(None)


def choose_steps(
    method: Diagram, keywords: Collection[str], settings: dict[str, Any], transfer: Transfer
) -> tuple[dict[str, float], list[str]]:
    """Values for the step sizes that the settings leave out, and notes on the loop.

    `method` was built with these settings, and takes these `keywords`.
    """
    stepping = [part.traits for part in Loop.of(method).parts]
    # The default solver depends on the constraints, which the judged problem may lack.
    solvers = [block.solver for block in stepping if block.solver]
    fixed = {"solver": solvers[-1]} if solvers and "solver" in keywords else {}
    names = [name for name in STEP_SIZES if name in keywords and not isinstance(fixed.get("solver"), Newton)]
    given = {name: settings[name] for name in names if settings.get(name) is not None}
    defaults = {
        name: float(block.step_size)
        for name in names
        for block in stepping
        if name not in given and block.step_size and (block.role == "correction") == (name == "beta")
    }
    try:
        steps, notes = _search(lambda steps: transfer(fixed | steps), given, defaults)
    except (InputError, DivergenceError) as error:
        remedy = "Give the step, or an operating_point at which the loop can rest."
        return {}, [f"The loop's stability could not be checked: {str(error).partition('. ')[0]}. {remedy}"]
    return {name: steps[name] for name in defaults}, notes


def limit_notes(problem: Problem, plant: Plant, model: Plant) -> list[str]:
    """A warning if a limit on y makes the loop unstable while it alone is active. No step size changes that."""
    rows, zero = problem.constraints, np.zeros(problem.d)
    if not rows.depends_on_y or not np.isfinite(hessian := problem.hessian(np.zeros(problem.n), zero)).all():
        return []
    with np.errstate(all="ignore"):
        lower, upper = (
            np.nan_to_num(a - b)
            for a, b in zip(rows.limits(np.eye(problem.d)), rows.limits(zero), strict=True)
        )
    slopes, normals = np.where(upper.any(axis=0), upper, lower).T, rows.matrix.toarray()
    mismatch = plant.from_decision() - model.from_decision()
    for row in np.flatnonzero(slopes.any(axis=1) & normals.any(axis=1))[:_MOST_LIMITS]:
        # The decision meets the row at once, in the direction that costs least.
        direction = np.linalg.lstsq(hessian, normals[row])[0][:, None]
        if largest_pole(-slopes[row][None] * mismatch * (direction / (normals[row] @ direction))) >= 1 + 1e-9:
            return [
                f"While the limit {rows.labels[row]} is active the loop is unstable, whatever the step, since the "
                f"plant answers too late. {_REMEDY}"
            ]
    return []


def _search(
    transfer: Transfer, given: dict[str, float], defaults: dict[str, float]
) -> tuple[dict[str, float], list[str]]:
    """The defaults if they leave a margin, and else one shorter step for all of them."""
    L = transfer(steps := given | defaults)
    if defaults and not gain_margin(L) >= LEAST_MARGIN:

        def shortfall(step: float) -> float:
            margin = gain_margin(transfer(given | dict.fromkeys(defaults, step)))
            return 1.0 if math.isnan(margin) else LEAST_MARGIN / margin - 1

        step = _largest(shortfall, max(defaults.values()), 1e-3)
        step = _rounded_down(step * (1 - 2e-3), 2) if step else min(given.values(), default=None)
        if step:
            L = transfer(steps := given | dict.fromkeys(defaults, step))
    if (pole := largest_pole(L)) >= 1:
        return steps, [_instability(transfer, steps, pole)]
    if not defaults:
        return steps, []
    chosen, margin = _listed({name: steps[name] for name in defaults}), gain_margin(L)
    outcome = f"a gain margin of {margin:.3g}" if margin < math.inf else "a gain margin without limit"
    shortage = f"No step gives it a gain margin of {LEAST_MARGIN:g}. {_REMEDY}"
    return steps, [f"No step was given, so the loop takes {chosen}, for {outcome}."] + [shortage] * (
        margin < LEAST_MARGIN
    )


def _instability(transfer: Transfer, steps: dict[str, float], pole: float) -> str:
    def scaled(share: float) -> dict[str, float]:
        return {name: share * step for name, step in steps.items()}

    fact = f"The linearized loop is unstable{f' with {_listed(steps)}' if steps else ''}"
    fact += f": it has a pole of size {pole:.4g}."
    if not steps:
        return f"{fact} Choose a method that moves less in a sample. {_REMEDY}"
    if not (share := _largest(lambda share: largest_pole(transfer(scaled(share))) - 1, 1.0, 1e-5)):
        return f"{fact} No step size makes it stable. {_REMEDY}"
    limit = {name: _rounded_down(step, 3) for name, step in scaled(share).items()}
    return f"{fact} The largest stable step is {_listed(limit)}. Leave the step out to get one with a margin."


def _largest(excess: Callable[[float], float], start: float, tolerance: float) -> float | None:
    """The value up to `start` below which the excess is negative, if there is one."""
    from scipy.optimize import brentq

    excess, high = cache(excess), start
    try:
        for low in start / _SHRINK ** np.arange(_TRIES):
            if excess(low) < 0:
                return float(low if low == high else brentq(excess, low, high, xtol=1e-300, rtol=tolerance))
            high = low
    except InputError:  # steps so small that the loop never settles
        pass
    return None


def _rounded_down(value: float, digits: int) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) + 1 - digits)
    return float(f"{math.floor(value / unit) * unit:.{digits}g}")


def _listed(steps: dict[str, float]) -> str:
    return " and ".join(f"{name} = {step:.4g}" for name, step in steps.items())
