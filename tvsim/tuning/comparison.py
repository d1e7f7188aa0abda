"""The tuned filter beside what one would otherwise do, scored without the truth."""

import logging
from collections.abc import Callable

import numpy as np
import xarray as xr

from tvsim.engine import Stepper
from tvsim.errors import DivergenceError, InputError
from tvsim.methods.baselines import OnlineGradient, SmoothThenSolve, SolveEachSample
from tvsim.problems import Problem
from tvsim.tuning.forecasting import fit_level
from tvsim.tuning.scoring import Scorer, held, mean_of, standard_error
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

    `x` holds the filter's decisions on all rows, and `w` its predictions of the later ones. A method's score is
    its mean cost on the next sample, less the least cost that knowing the sample would allow.
    """
    decisions, settings = np.empty((len(LABELS), *x.shape)), {"tuned": "", "tuned_held": ""}
    decisions[:2] = x
    for name, rival in _RIVALS.items():
        try:
            decisions[len(settings)], settings[name] = rival(problem, y, train)
        except (DivergenceError, InputError) as error:
            log.warning(f"'{LABELS[name]}' is left out of the comparison: {error}")
    paths = dict(zip(settings, decisions, strict=False))
    optimizers = paths[SolveEachSample.algorithm][train:] if SolveEachSample.algorithm in paths else None
    scorer = Scorer(problem, y[train:], y[:train], optimizers)
    costs = {
        name: scorer.costs(w if name == "tuned" else path[train - 1 : -1]) for name, path in paths.items()
    }
    # If the samples cannot be solved, the least cost that any method reached stands in for their least.
    hindsight = np.min(list(costs.values()), axis=0) if optimizers is None else scorer.costs(optimizers)
    hindsight[np.isinf(hindsight)] = np.nan  # a sample outside the cost's domain judges nobody
    excess = {name: each - hindsight for name, each in costs.items()}
    # The dimension is not called method, since that is a keyword of xarray's sel.
    before = np.full(train, np.nan)
    variables = {
        "decisions": (("approach", "time", "state"), decisions[: len(paths)]),
        "excess_cost": (("approach", "time"), [np.concatenate([before, each]) for each in excess.values()]),
        "score": ("approach", [mean_of(each) for each in excess.values()]),
        "score_error": ("approach", [standard_error(each - excess["tuned"]) for each in excess.values()]),
    }
    texts = {"approach": paths, "label": map(LABELS.get, paths), "setting": settings.values()}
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


def _solve_each_sample(problem: Problem, y: np.ndarray, train: int) -> tuple[np.ndarray, str]:
    return problem.solve(held(y)), ""


def _in_two(stepper: Stepper, y: np.ndarray, train: int, signal: str) -> np.ndarray:
    """Code is compiled for each length of run, and tuning has compiled the first."""
    return np.concatenate([stepper.run(part)[signal] for part in (y[:train], y[train:])])


_RIVALS: dict[str, Callable[[Problem, np.ndarray, int], tuple[np.ndarray, str]]] = {
    OnlineGradient.algorithm: _online_gradient,
    SmoothThenSolve.algorithm: _smooth_then_solve,
    SolveEachSample.algorithm: _solve_each_sample,
}
