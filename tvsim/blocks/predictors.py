"""Predictors: a guess of the next expected gradient, as a weighted sum of gradients at the samples `y_hat`."""

from __future__ import annotations

from math import comb
from typing import Any, TypeAlias

import control
import numpy as np

from tvsim.blocks.block import Block, Signals
from tvsim.compiler.arrays import Array, matmul, namespace
from tvsim.errors import InputError
from tvsim.errors.checks import as_count
from tvsim.problems import Problem

MAX_ORDER = 20
MAX_MEMORY = 100_000


def extrapolation_weights(order: int, length: int) -> np.ndarray:
    """For so many samples, the newest first: those that continue a polynomial of degree order − 1."""
    return np.array([(-1.0) ** age * comb(order, age + 1) for age in range(length)])


class History(Block):
    """The latest samples before this one. A missing entry repeats the last one seen.

    Input `y`. Outputs `past`, one sample a row with the newest first, and `count`, the rows filled so far.

    Parameters
    ----------
    problem : Problem
    length : int
        The number of samples to keep.
    gaps : bool
        Whether it also takes the input `missing`, which flags the entries that did not arrive.
    name : str, optional
        The block's name in a diagram.
    dt : float
        The sampling period.
    """

    runs_in_numpy = True

    def __init__(
        self, problem: Problem, length: int, *, gaps: bool = False, name: str | None = None, dt: float = 1
    ) -> None:
        length = as_count(length, "length", 1, MAX_MEMORY)
        super().__init__(
            inputs={"y": problem.d} | ({"missing": problem.d} if gaps else {}),
            outputs=self._output_shapes(problem, length),
            state={"window": np.zeros((length, problem.d)), "filled": 0},
            name=name,
            dt=dt,
        )

    def _output_shapes(self, problem: Problem, length: int) -> dict[str, Any]:
        return {"past": (length, problem.d), "count": ()}

    def emit(self, window: Array, filled: Array) -> Signals:
        return {"past": window, "count": namespace(filled).round(filled)}

    def advance(self, window: Array, filled: Array, y: Array, missing: Array = None) -> Signals:
        xp, seen = namespace(window), 1.0
        if missing is not None:
            y = xp.where(missing > 0.5, window[0], y)
            seen = xp.where((filled == 0) & (missing > 0.5).all(), 0.0, 1.0)
        # Only a root finder tries a fraction of a sample, and a straight line leads it to the full window.
        whole = filled == xp.floor(filled)
        return {
            "window": xp.concatenate([y[None], window[:-1]]),
            "filled": xp.where(
                whole, xp.minimum(filled + seen, len(window)), filled + 1 - filled / len(window)
            ),
        }


class Extrapolation(History):
    """Extrapolate the gradient from the last samples, with the weights (1), (2, −1), (3, −3, 1) and so on.

    Input `y`. Where the gradient is affine in y, the output `y_hat` is the extrapolated sample. Otherwise it
    holds the samples, the output `weights` holds their weights, and `Prediction` needs `terms=predictor.terms`.

    Parameters
    ----------
    problem : Problem
    order : int
        The number of samples to use, or as many as exist. Order m is exact for a polynomial of degree m − 1,
        and amplifies noise up to 2ᵐ − 1 times.
    gaps : bool
        Whether it also takes the input `missing`, which flags the entries that did not arrive.
    name : str, optional
        The block's name in a diagram.
    dt : float
        The sampling period.

    Examples
    --------
    Each `y_hat` is made before its own sample is seen.

    >>> line = Extrapolation(load_model("tracking", n=1), order=2)
    >>> simulate(line, [1.0, 2.0, 3.0, 4.0]).y_hat.values.ravel()
    array([0., 1., 3., 4.])
    """

    role = "extrapolation"

    def __init__(
        self, problem: Problem, order: int = 2, *, gaps: bool = False, name: str | None = None, dt: float = 1
    ) -> None:
        order = as_count(order, "the extrapolation order", 1, MAX_ORDER)
        self.terms = 1 if problem.affine_in_y else order
        # Orders 1 to 3 keep equally many samples, so that they share compiled code.
        length = max(order, 3) if problem.affine_in_y else order
        self.order = np.asarray(order)
        self.weights_by_count = np.array(
            [extrapolation_weights(min(count, order), length) for count in range(length + 1)]
        )
        super().__init__(problem, length, gaps=gaps, name=name, dt=dt)

    def _output_shapes(self, problem: Problem, length: int) -> dict[str, Any]:
        return {"y_hat": problem.d} if self.terms == 1 else {"y_hat": (length, problem.d), "weights": length}

    def emit(self, window: Array, filled: Array) -> Signals:
        row = abs(np.arange(len(window) + 1) - filled) < 0.5
        weights = matmul(1.0 * row, self.weights_by_count)
        return (
            {"y_hat": matmul(weights, window)} if self.terms == 1 else {"y_hat": window, "weights": weights}
        )


class Forecast(Block):
    """An outside forecast: the input `forecast`, a forecast of this very sample, becomes `y_hat`.

    Parameters
    ----------
    problem : Problem
    name : str, optional
        The block's name in a diagram.
    dt : float
        The sampling period.
    """

    runs_in_numpy = True
    role = "forecast"

    def __init__(self, problem: Problem, *, name: str | None = None, dt: float = 1) -> None:
        super().__init__(inputs={"forecast": problem.d}, outputs={"y_hat": problem.d}, name=name, dt=dt)

    def emit(self, forecast: Array) -> Signals:
        return {"y_hat": forecast}


Predictor: TypeAlias = int | str | control.InputOutputSystem


def as_predictor(
    predictor: Predictor, problem: Problem, *, gaps: bool = False, dt: float = 1
) -> control.InputOutputSystem:
    """The block that a method's argument `predictor` stands for.

    Parameters
    ----------
    predictor : int, "forecast" or system
        An order for `Extrapolation`, "forecast" for `Forecast`, or any system with the output `y_hat`.
    problem : Problem
    gaps : bool
        Whether an extrapolation also takes the input `missing`.
    dt : float
        The sampling period.

    Returns
    -------
    Block
        Or the system that was given.

    Examples
    --------
    >>> line = as_predictor(2, load_model("tracking", n=1))
    >>> simulate(line, [1.0, 3.0, 5.0]).y_hat.item(-1)  # from the two samples before
    5.0
    """
    if isinstance(predictor, control.InputOutputSystem):
        return predictor
    if isinstance(predictor, str) and predictor == "forecast":
        return Forecast(problem, dt=dt)
    if isinstance(predictor, int | np.integer):
        return Extrapolation(problem, int(predictor), gaps=gaps, dt=dt)
    raise InputError(f"predictor = {predictor!r:.40} must be an extrapolation order, 'forecast' or a block.")
