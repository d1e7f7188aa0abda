"""The paper's Q and R: moments of errors along the reference path, which a live filter does not have."""

from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from tvsim.analysis.target import Target
from tvsim.blocks.descent import descend
from tvsim.blocks.traits import traits_of
from tvsim.design import ErrorBounds, NoiseShapes, data_shapes
from tvsim.engine import Stepper
from tvsim.errors import InputError
from tvsim.problems import Problem
from tvsim.problems.rowwise import NEWTON_STEPS
from tvsim.solvers import Newton, Solver, as_solver


class Steps(NamedTuple):
    """P prediction steps on a sum of so many `terms`, and C correction steps."""

    P: int
    C: int
    alpha: float
    beta: float
    solver: Solver
    terms: int

    @classmethod
    def of(
        cls,
        problem: Problem,
        predictor: Any,
        P: int,
        C: int,
        alpha: float | None,
        beta: float | None,
        solver: str | Solver | None,
    ) -> Self:
        """With the solver and the sizes that the blocks choose for those left out."""
        chosen, terms = as_solver(solver, problem, alpha, beta), traits_of(predictor).terms
        sizes = chosen.step_size(problem, alpha, "alpha", terms), chosen.step_size(problem, beta, "beta")
        return cls(P, C, *sizes, chosen, terms)


class Calibration:
    """Errors of a predictor and of the samples `y`, measured at the optimizer of the expected cost."""

    def __init__(self, target: Target, y: np.ndarray, predictor: Any, forecast: np.ndarray | None) -> None:
        self.target, self.problem, self.y = target, target.problem, y
        self.predictor, self.forecast = predictor, forecast
        self._moments: dict[tuple[Any, ...], np.ndarray] = {}

    @cached_property
    def predictions(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The samples on which each gradient after the first is predicted, and their weights if several."""
        if traits_of(self.predictor).role == "forecast":
            if self.forecast is None:
                raise InputError("predictor='forecast' needs forecast=..., one row a sample.")
            return self.forecast[1:], None
        outputs = Stepper(self.predictor).run(self.y)
        if "y_hat" not in outputs:
            raise InputError(
                f"the predictor '{self.predictor.name}' has no output y_hat. Name its output so."
            )
        return outputs["y_hat"][1:], outputs["weights"][1:] if "weights" in outputs else None

    def prediction_covariance(self, steps: Steps) -> np.ndarray:
        """TV-EKF's Q: the second moment of x*ₖ − Φ(x*ₖ₋₁)."""
        if (key := ("Q", steps.P, steps.alpha, steps.solver)) not in self._moments:
            self._moments[key] = second_moment(self._prediction_errors(*key[1:]))
        return self._moments[key]

    def correction_covariance(self, steps: Steps) -> np.ndarray:
        """TV-EKF's R: the second moment of Ψ(x*ₖ, yₖ)."""
        if (key := ("R", steps.C, steps.beta, steps.solver)) not in self._moments:
            self._moments[key] = second_moment(self._correction_errors(*key[1:]))
        return self._moments[key]

    def _prediction_errors(self, count: int, size: float | None, solver: Solver) -> np.ndarray:
        last, path = self.target.path[:-1], self.target.path[1:]
        predicted = descend(self.problem, last, *self.predictions, count, size, solver=solver, x_last=last)[0]
        return path - predicted

    def _correction_errors(self, count: int, size: float | None, solver: Solver) -> np.ndarray:
        path, gaps = self.target.path, np.isnan(self.y)
        y = np.where(gaps, self.target.mean, self.y)  # a search for active rows cannot pass NaN on
        return (descend(self.problem, path, y, None, count, size, solver=solver)[0] - path)[~gaps.any(1)]

    @cached_property
    def gradient_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the predicted gradient, and of the sampled one."""
        gradient, target = self.problem.gradient, self.target
        expected = gradient(target.path, target.samples, target.weights)
        predicted = gradient(target.path[1:], *self.predictions) - expected[1:]
        if len(predicted) > (order := order_of(self.predictor)):
            predicted = predicted[order - 1 :]  # before that, the order is lower
        return _complete(predicted), _complete(gradient(target.path, self.y) - expected)

    @cached_property
    def data_shapes(self) -> NoiseShapes:
        """The "data" recipe. Over μ, a gradient's error is in units of x, whatever y stands for."""
        if self.problem.constraints.depends_on_y:  # then the data move the optimizer through the set too
            exact = NEWTON_STEPS, None, Newton()
            errors = self._prediction_errors(*exact), self._correction_errors(*exact)
            return data_shapes(*map(_complete, errors))
        return data_shapes(*(each / self.problem.mu for each in self.gradient_errors))

    @cached_property
    def error_bounds(self) -> ErrorBounds:
        """τ and σ as root mean squares, and the mean drift."""
        tau, sigma = (float(np.sqrt((errors**2).sum(1).mean())) for errors in self.gradient_errors)
        return ErrorBounds(tau, sigma, float(self.target.drift[1:].mean()))


def order_of(predictor: Any) -> int:
    """The samples that a predictor needs before it is at its full order."""
    return int(predictor.order) if traits_of(predictor).role == "extrapolation" else 1


def second_moment(errors: np.ndarray) -> np.ndarray:
    rows = _complete(errors)
    return rows.T @ rows / len(rows)


def _complete(rows: np.ndarray) -> np.ndarray:
    if len(rows) and np.isfinite(rows).all():
        return rows
    complete = rows[np.isfinite(rows).all(1)]
    if not len(complete):
        raise InputError(
            "no sample is complete, so the noise cannot be estimated. Leave out the emptiest columns."
        )
    return complete
