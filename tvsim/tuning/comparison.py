"""The tuned filter beside what one would otherwise do, scored without the truth."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from tvsim.engine import Stepper
from tvsim.errors import DivergenceError, InputError
from tvsim.errors.memory import return_freed_memory
from tvsim.methods.baselines import OnlineGradient, SmoothThenSolve, SolveEachSample
from tvsim.problems import Problem
from tvsim.tuning.forecasting import fit_level
from tvsim.tuning.scoring import MOST_ROWS, Scorer, held, mean_of, standard_error, stretches
from tvsim.tuning.training import TrainingRows

LABELS = {
    "tuned": "tuned filter, its prediction",
    "tuned_held": "tuned filter, its last decision",
    OnlineGradient.algorithm: "online gradient",
    SmoothThenSolve.algorithm: "smooth, then solve",
    SolveEachSample.algorithm: "solve each sample",
}

STANDARD_ERRORS = 2  # a lead counts beyond this

log = logging.getLogger("tvsim")


def compare(problem: Problem, y: np.ndarray, train: int, x: np.ndarray, w: np.ndarray) -> xr.Dataset:
    """Run the rivals, tuned on the same rows, and score all methods on the rows after them.

    `x` holds the filter's decisions, and `w` its predictions. A method's score is
    its mean cost on the next sample, less the least cost that knowing the sample would allow.
    """
    settings = {"tuned": "", "tuned_held": ""}
    # Scores come from exact decisions. What is kept of a very long run is for plots, where memory matters more.
    decisions = np.empty((len(LABELS), *x.shape), np.float32 if len(x) > 2 * MOST_ROWS else float)
    decisions[:2] = x
    later, filled = stretches(train, len(y)), held(y)
    optimizers = _attempt(SolveEachSample.algorithm, problem.solve, filled)
    tangent_at = optimizers if problem.constraints.moves else None
    scorers = [
        Scorer(problem, y[rows], filled[rows], None if tangent_at is None else tangent_at[rows])
        for rows in later
    ]

    def costs(path: np.ndarray, delay: int) -> np.ndarray:
        parts = (
            each.costs(path[rows.start - delay : rows.stop - delay])
            for each, rows in zip(scorers, later, strict=True)
        )
        return np.concatenate(list(parts))

    cost = {"tuned": costs(w, 0), "tuned_held": costs(x, 1)}
    solved = None
    if optimizers is not None:  # scored first, so that their memory is free for the rivals
        decisions[-1], solved = optimizers, (costs(optimizers, 1), costs(optimizers, 0))
    del optimizers
    for name, rival in _RIVALS.items():
        if found := _attempt(name, rival, problem, y, min(train, MOST_ROWS)):
            return_freed_memory()
            decisions[len(cost)], settings[name] = found
            cost[name] = costs(found[0], 1)
        del found
    if solved:
        decisions[len(cost)], settings[SolveEachSample.algorithm] = decisions[-1], ""
        cost[SolveEachSample.algorithm], hindsight = solved
    else:  # the least cost that any method reached stands in for the samples' least
        hindsight = np.min(list(cost.values()), axis=0)
    hindsight[np.isinf(hindsight)] = np.nan  # a sample outside the cost's domain judges nobody
    scorers.clear()
    excess = np.full((len(cost), len(y)), np.nan, decisions.dtype)
    for row, each in zip(excess, cost.values(), strict=True):
        each -= hindsight
        row[train:] = each
    # The dimension is not called method, since that is a keyword of xarray's sel.
    variables = {
        "decisions": (("approach", "time", "state"), decisions[: len(cost)]),
        "excess_cost": (("approach", "time"), excess),
        "score": ("approach", [mean_of(each) for each in cost.values()]),
        "score_error": ("approach", [standard_error(each - cost["tuned"]) for each in cost.values()]),
    }
    texts = {"approach": cost, "label": map(LABELS.get, cost), "setting": settings.values()}
    result = xr.Dataset(
        variables, {name: ("approach", np.array(list(text), object)) for name, text in texts.items()}
    )
    result["decisions"].attrs["long_name"] = "each method's decisions"
    result["excess_cost"].attrs["long_name"] = "cost on a sample not yet seen, less that sample's least cost"
    result["score"].attrs["long_name"] = "mean excess cost on the rows after training"
    result["score_error"].attrs["long_name"] = (
        "standard error of the score's difference from the tuned filter's"
    )
    return result


def stronger_rival(comparison: xr.Dataset) -> str:
    """The label of the best rival that clearly beats the filter's prediction, if any does."""
    table = comparison[["score", "score_error"]].to_dataframe().sort_values("score")
    ahead = table["score"] + STANDARD_ERRORS * table["score_error"] < table["score"]["tuned"]
    return next(iter(table["label"][ahead & ~table.index.str.startswith("tuned")]), "")


def _online_gradient(problem: Problem, y: np.ndarray, train: int) -> tuple[np.ndarray, str]:
    recipe = OnlineGradient.from_data(TrainingRows(problem, y[:train]))
    stepper = recipe.stepper()
    return _in_two(stepper, y, train, "x"), f"C = {recipe.C}, step {recipe.step_size:.3g}"


def _smooth_then_solve(problem: Problem, y: np.ndarray, train: int) -> tuple[np.ndarray, str]:
    level = fit_level(y[:train])
    path = _in_two(Stepper(level), y, train, "y_filtered")
    if problem.n != problem.d or problem.constraints:
        path = problem.solve(path)
    else:
        for rows in stretches(0, len(y)):  # in place, for a long run's memory
            path[rows] = problem.solve(path[rows])
    return path, f"weight {level.gain:.3g}"


def _in_two(stepper: Stepper, y: np.ndarray, train: int, signal: str) -> np.ndarray:
    """Code is compiled for each length of run, and tuning has compiled the first."""
    first = stepper.run(y[:train])[signal]
    return_freed_memory()
    path = np.empty((len(y), first.shape[1]))
    path[:train] = first
    for rows in stretches(train, len(y)):
        path[rows] = stepper.run(y[rows])[signal]
    return path


def _attempt(name: str, work: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return work(*arguments)
    except (DivergenceError, InputError) as error:
        log.warning(f"'{LABELS[name]}' is left out of the comparison: {error}")
        return None


_RIVALS: dict[str, Callable[[Problem, np.ndarray, int], tuple[np.ndarray, str]]] = {
    OnlineGradient.algorithm: _online_gradient,
    SmoothThenSolve.algorithm: _smooth_then_solve,
}
