"""What a loop aims at: its set points, and its limits on the decision and on the plant's output."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tvsim.feedback.limits import other_parts, sensitivity_in, stated_rows
from tvsim.problems import Problem
from tvsim.storage.copying import Copyable

Inputs = Mapping[str, np.ndarray]


class Limits(NamedTuple):
    """Each row is on_x·x + on_y·y ≤ most, where `most` may have a row for each sample."""

    on_x: np.ndarray
    on_y: np.ndarray
    most: np.ndarray
    labels: list[str]

    def bounds(self) -> dict[str, np.ndarray]:
        """`x_lower`, `x_upper`, `y_lower` and `y_upper`, where any row limits a single entry."""
        both, n, found = np.hstack([self.on_x, self.on_y]), self.on_x.shape[1], {}
        for row in np.flatnonzero(np.count_nonzero(both, axis=1) == 1):
            (column,) = both[row].nonzero()[0]
            signal, entry, size = ("x", column, n) if column < n else ("y", column - n, self.on_y.shape[1])
            is_upper, bound = both[row, column] > 0, self.most[..., row] / both[row, column]
            side, tighter, void = ("upper", np.fmin, np.inf) if is_upper else ("lower", np.fmax, -np.inf)
            if (name := f"{signal}_{side}") not in found:
                found[name] = np.full((*self.most.shape[:-1], size), void)
            found[name][..., entry] = tighter(found[name][..., entry], bound)
        return {name: bound for name, bound in found.items() if np.isfinite(bound).any()}


class Aims(Copyable):
    """Aims that are given outright.

    Parameters
    ----------
    set_point : str
        The loop's input that the outputs should follow.
    x_limits, y_limits : (lower, upper)
        One number for all entries, or one for each.
    """

    #: Whether the limits follow the loop's inputs.
    moves = False

    def __init__(
        self, set_point: str = "", x_limits: Any = (-np.inf, np.inf), y_limits: Any = (-np.inf, np.inf)
    ) -> None:
        self.set_point, self.x_limits, self.y_limits = set_point, x_limits, y_limits

    def set_points(self, inputs: Inputs) -> np.ndarray | None:
        """One for each output, or NaN; with a row for each sample if they move."""
        return inputs.get(self.set_point)

    def limits(self, n: int, outputs: list[str], inputs: Inputs) -> Limits:
        d = len(outputs)
        lower, upper = (
            np.r_[x + np.zeros(n), y + np.zeros(d)] for x, y in zip(self.x_limits, self.y_limits, strict=True)
        )
        rows = np.vstack([np.eye(n + d), -np.eye(n + d)])
        names = [""] * n + [f"on {name}" for name in outputs]
        kept = np.flatnonzero(np.isfinite(most := np.r_[upper, -lower]))
        return Limits(rows[kept, :n], rows[kept, n:], most[kept], [names[row % (n + d)] for row in kept])


class ProblemAims(Aims):
    """The aims that a problem's text states."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(x_limits=problem.polyhedron.constant_box)
        self.problem, self._others = problem, other_parts(problem)
        self.moves = bool(self._others)

    def samples(self, inputs: Inputs) -> np.ndarray:
        """The problem's data for these inputs of the loop, with zeros for the plant's part and any that is absent."""
        given = {name: np.atleast_1d(inputs[name]) for name in self._others if name in inputs}
        leading = np.broadcast_shapes(*(values.shape[:-1] for values in given.values()))
        samples = np.zeros((*leading, self.problem.d))
        for name, values in given.items():
            samples[..., self._others[name]] = values
        return samples

    def set_points(self, inputs: Inputs) -> np.ndarray | None:
        if (self._followed >= 0).any():
            return np.where(self._followed >= 0, self.samples(inputs)[..., self._followed], np.nan)
        return self._vertex if np.isfinite(self._vertex).any() else None

    def limits(self, n: int, outputs: list[str], inputs: Inputs) -> Limits:
        box, problem = super().limits(n, outputs, inputs), self.problem
        lower, upper = problem.constraints.limits(self.samples(inputs))
        most = np.concatenate([box.most + np.zeros((*upper.shape[:-1], 1)), upper, -lower], axis=-1)
        on_x, on_y = (np.vstack(pair) for pair in zip(box[:2], self._rows, strict=True))
        is_finite = np.isfinite(most).any(axis=tuple(range(most.ndim - 1)))
        kept = np.flatnonzero(is_finite & (on_x.any(axis=1) | on_y.any(axis=1)))
        labels = box.labels + 2 * problem.constraints.labels
        return Limits(on_x[kept], on_y[kept], most[..., kept], [labels[row] for row in kept])

    @cached_property
    def _rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows in x and d, as rows in x and y = Sx + d. Kinks, and rows that turn with the data, are zero."""
        problem, sample = self.problem, self.samples({})
        rows, S = stated_rows(problem, sample), sensitivity_in(problem, sample)
        turned = stated_rows(problem, self.samples(dict.fromkeys(self._others, np.ones(1))))
        is_limit = np.tile(~np.isin(np.arange(len(problem.constraints)), problem.constraints.priced), 2)
        kept = (is_limit & (turned.matrix == rows.matrix).all(axis=1))[:, None]
        on_x, terms = rows.matrix + rows.slopes @ S, abs(rows.matrix) + abs(rows.slopes) @ abs(S)
        return np.where(kept & (abs(on_x) > 1e-9 * terms), on_x, 0.0), np.where(kept, -rows.slopes, 0.0)

    @cached_property
    @np.errstate(all="ignore")
    def _followed(self) -> np.ndarray:
        """For each output, the entry of the data that moves the gradient as it does but for the sign, or else −1."""
        problem, sample = self.problem, self.samples({})
        outputs = np.arange(problem.d)[problem.output]
        followed = np.full(len(outputs), -1)
        if not self._others:
            return followed
        if callable(problem.sensitivity):
            S = np.random.default_rng(0).normal(size=len(outputs) * problem.n)
            sample[problem.data.span("sensitivity")] = S
        slopes = problem.mixed_derivative(np.zeros(problem.n), sample).T
        for span in self._others.values():
            entries, own = np.arange(problem.d)[span], slopes[outputs]
            if len(entries) == 1 and np.allclose(slopes[span], -own.sum(axis=0), 1e-9, 0):
                followed[own.any(axis=1)] = entries  # one set point for all
                continue
            opposite = np.isclose(slopes[span], -own[:, None], 1e-9, 0).all(axis=2) & np.c_[own.any(axis=1)]
            if len(entries) == len(outputs):
                opposite &= np.eye(len(outputs), dtype=bool)
            followed = np.where(opposite.any(axis=1), entries[opposite.argmax(axis=1)], followed)
        return followed

    @cached_property
    @np.errstate(all="ignore")
    def _vertex(self) -> np.ndarray:
        """For each output, the constant c of a term (y − c)² in the cost, or NaN if there is no such term."""
        problem, output, zero = self.problem, self.problem.output, np.zeros(self.problem.d)
        S = sensitivity_in(problem, zero)

        def vertex(x: np.ndarray, y: np.ndarray, span: np.ndarray) -> np.ndarray:
            samples = np.tile(zero, (3, len(S), 1))
            samples[..., output] = y - S @ x + np.multiply.outer([-1, 0, 1], np.diag(span))
            left, middle, right = problem.cost(x, samples)
            curvature = left - 2 * middle + right
            is_curved = curvature > 1e-13 * abs(middle)
            return np.where(is_curved, y - span * (right - left) / (2 * curvature), np.nan)

        if not problem.is_quadratic or self._others:
            return np.full(len(S), np.nan)
        # A long first span finds it in any units. It counts if it is the same from another point.
        zeros = np.zeros(problem.n), np.zeros(len(S))
        rough = np.fmax(*(abs(vertex(*zeros, np.full(len(S), span))) for span in (1.0, 2.0**30)))
        span = np.where(rough > 0, rough, 1.0)
        first, second = vertex(*zeros, span), vertex(np.linalg.lstsq(S, span)[0], 0.3 * span, span)
        return np.where(abs(first - second) <= 1e-6 * span, first, np.nan)
