"""The tuned filter beside what one would otherwise do, scored without the truth."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from tvsim.engine import Stepper
from tvsim.errors import DivergenceError, InputError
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
    scorers = [
        Scorer(problem, y[rows], filled[rows], None if optimizers is None else optimizers[rows])
        for rows in later
    ]

    def costs(path: np.ndarray, delay: int) -> np.ndarray:
        parts = (
            each.costs(path[rows.start - delay : rows.stop - delay])
            for each, rows in zip(scorers, later, strict=True)
        )
        return np.concatenate(list(parts))

    cost = {"tuned": costs(w, 0), "tuned_held": costs(x, 1)}
    for name, rival in _RIVALS.items():
        if found := _attempt(name, rival, problem, y, min(train, MOST_ROWS)):
            decisions[len(cost)], settings[name] = found
            cost[name] = costs(found[0], 1)
        del found
    if optimizers is not None:
        decisions[len(cost)], settings[SolveEachSample.algorithm] = optimizers, ""
        cost[SolveEachSample.algorithm] = costs(optimizers, 1)
    # If the samples cannot be solved, the least cost that any method reached stands in for their least.
    hindsight = np.min(list(cost.values()), axis=0) if optimizers is None else costs(optimizers, 0)
    hindsight[np.isinf(hindsight)] = np.nan  # a sample outside the cost's domain judges nobody
    del optimizers
    scorers.clear()
    excess = np.full((len(cost), len(y)), np.nan)
    for row, each in zip(excess, cost.values(), strict=True):
        row[train:] = each - hindsight
    # The dimension is not called method, since that is a keyword of xarray's sel.
    variables = {
        "decisions": (("approach", "time", "state"), decisions[: len(cost)]),
        "excess_cost": (("approach", "time"), excess),
        "score": ("approach", [mean_of(each) for each in excess]),
        "score_error": ("approach", [standard_error(each - excess[0]) for each in excess]),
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
    return problem.solve(_in_two(Stepper(level), y, train, "y_filtered")), f"weight {level.gain:.3g}"


def _in_two(stepper: Stepper, y: np.ndarray, train: int, signal: str) -> np.ndarray:
    """Code is compiled for each length of run, and tuning has compiled the first."""
    first = stepper.run(y[:train])[signal]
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
