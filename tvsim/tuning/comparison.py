"""The tuned filter beside what one would otherwise do, scored without the truth."""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from tvsim.engine import Stepper
from tvsim.errors import DivergenceError, InputError
from tvsim.methods.baselines import OnlineGradient, SmoothThenSolve, SolveEachSample
from tvsim.methods.recipe import engine_for, run
from tvsim.problems import Problem
from tvsim.tuning.algorithms import online_gradient
from tvsim.tuning.forecasting import fit_level
from tvsim.tuning.scoring import MOST_ROWS, Scorer, held, mean_of, standard_error, stretches
from tvsim.tuning.training import Training

LABELS = {
    "tuned": "tuned filter, its prediction",
    "tuned_held": "tuned filter, its last decision",
    OnlineGradient.algorithm: "online gradient",
    SmoothThenSolve.algorithm: "smooth, then solve",
    SolveEachSample.algorithm: "solve each sample",
}

_SOLVED = SolveEachSample.algorithm
STANDARD_ERRORS = 2  # a lead counts beyond this

log = logging.getLogger("tvsim")


class Rival(NamedTuple):
    """A simpler method with its tuned setting. `decide` takes one stretch of rows after another."""

    decide: Callable[[np.ndarray], np.ndarray]
    setting: str = ""


def compare(problem: Problem, y: np.ndarray, train: int, x: np.ndarray, w: np.ndarray) -> xr.Dataset:
    """Run the rivals, tuned on the same rows, and score all methods on the rows after them.

    `x` holds the filter's decisions, and `w` its predictions. A method's score is its mean cost on the next
    sample, less the least cost that knowing the sample would allow. Only the results span all rows: the work
    is done a stretch at a time.
    """
    first = y[: min(train, MOST_ROWS)]
    rivals = {
        name: rival for name, tune in _RIVALS.items() if (rival := _attempt(name, tune, problem, first))
    }
    place = {name: row for row, name in enumerate(LABELS)}
    decisions, excess = np.empty((len(LABELS), *x.shape)), np.full((len(LABELS), len(y)), np.nan)
    decisions[:2], least, filled = x, np.full(len(y), np.nan), y[:1] * np.nan
    for rows in [*stretches(0, train), *stretches(train, len(y))]:
        filled = held(np.vstack([filled[-1], y[rows]]))[1:]
        for name, rival in list(rivals.items()):
            path = _attempt(name, rival.decide, filled if name == _SOLVED else y[rows])
            if path is None:
                del rivals[name]
            else:
                decisions[place[name], rows] = path
        if rows.start >= train:
            solved = decisions[place[_SOLVED], rows] if _SOLVED in rivals else None
            scorer = Scorer(problem, y[rows], filled, solved)
            excess[0, rows] = scorer.costs(w[rows])
            before = slice(rows.start - 1, rows.stop - 1)
            for name in ("tuned_held", *rivals):
                excess[place[name], rows] = scorer.costs(decisions[place[name], before])
            # Without the samples' optimizers, the least cost that any method reached stands in.
            least[rows] = np.fmin.reduce(excess[:, rows]) if solved is None else scorer.costs(solved)
    excess -= np.where(np.isinf(least), np.nan, least)  # a sample outside the cost's domain judges nobody
    settings = {"tuned": "", "tuned_held": ""} | {name: rival.setting for name, rival in rivals.items()}
    if len(settings) < len(LABELS):
        decisions, excess = (each[[place[name] for name in settings]] for each in (decisions, excess))
    return _as_dataset(settings, decisions, excess)


def _as_dataset(settings: dict[str, str], decisions: np.ndarray, excess: np.ndarray) -> xr.Dataset:
    """The dimension is not called method, since that is a keyword of xarray's sel."""
    texts = {"approach": settings, "label": map(LABELS.get, settings), "setting": settings.values()}
    result = xr.Dataset(coords={key: ("approach", np.array([*text], object)) for key, text in texts.items()})

    def add(name: str, values: Any, long_name: str) -> None:
        result[name] = ("approach", "time", "state")[: np.ndim(values)], values, {"long_name": long_name}

    add("decisions", decisions, "each method's decisions")
    add("excess_cost", excess, "cost on a sample not yet seen, less that sample's least cost")
    add("score", [mean_of(each) for each in excess], "mean excess cost on the rows after training")
    errors = [standard_error(each - excess[0]) for each in excess]
    add("score_error", errors, "standard error of the score's difference from the tuned filter's")
    return result


def beats(score: Any, other: Any, error: Any) -> Any:
    """Whether a score is clearly below another, given the standard error of their difference."""
    return score + STANDARD_ERRORS * error < other


def stronger_rival(comparison: xr.Dataset) -> str:
    """The label of the best rival that clearly beats the filter's prediction, if any does."""
    table = comparison[["score", "score_error"]].to_dataframe().sort_values("score")
    ahead = beats(table["score"], table["score"]["tuned"], table["score_error"])
    return next(iter(table["label"][ahead & ~table.index.str.startswith("tuned")]), "")


def _online_gradient(problem: Problem, y: np.ndarray) -> Rival:
    recipe = online_gradient(Training(problem, y))
    stepper = recipe.stepper(len(y))
    setting = f"C = {recipe.C}, step {recipe.step_size:.3g}" if recipe.step_size else "exact steps"
    return Rival(lambda rows: run(stepper, rows)["x"], setting)


def _smooth_then_solve(problem: Problem, y: np.ndarray) -> Rival:
    level = fit_level(y)
    stepper, solve = Stepper(level, engine=engine_for(len(y))), _solve_each_sample(problem, y).decide
    return Rival(lambda rows: solve(stepper.run(rows)["y_filtered"]), f"weight {level.gain:.3g}")


def _solve_each_sample(problem: Problem, y: np.ndarray) -> Rival:
    last = None

    def solve(rows: np.ndarray) -> np.ndarray:
        nonlocal last
        path = problem.solve(rows, x_last=last)
        last = path[-1]
        return path

    return Rival(solve)


def _attempt(name: str, work: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return work(*arguments)
    except (DivergenceError, InputError) as error:
        log.warning(f"'{LABELS[name]}' is left out of the comparison: {error}")
        return None


_RIVALS = {
    OnlineGradient.algorithm: _online_gradient,
    SmoothThenSolve.algorithm: _smooth_then_solve,
    _SOLVED: _solve_each_sample,
}
