"""Answering rows as they arrive, from the very first one."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tvsim.blocks.block import Signals
from tvsim.data.clock import Clock, filled_times
from tvsim.data.notes import Notes
from tvsim.data.zones import zone_name
from tvsim.engine import Stepper
from tvsim.errors import InputError
from tvsim.methods import online_gradient, solve_each_sample
from tvsim.problems import Problem
from tvsim.tuning.intervals import as_level
from tvsim.tuning.samples import as_model, as_problem, as_row, as_sample, named_data
from tvsim.tuning.side_inputs import Columns, Rows, stated_variance
from tvsim.tuning.tracking import as_training_rows
from tvsim.tuning.tuned import TunedFilter
from tvsim.tuning.tuner import Options, tuned_on


class LiveTracker:
    """Answer the first rows by the online gradient method, tune on them, and answer the rest by the result.

    After the training rows, its decisions are those of `track` on the same data.

    Parameters
    ----------
    model : Problem, or a model's name or path
    train : int
        The number of training rows. If they are all missing, training lasts until a value arrives.
    names : list of str, optional
        The names of the data's columns.
    **options
        Passed to `tune`.

    Examples
    --------
    >>> live = LiveTracker("tracking", train=100)
    >>> y = 20 + np.random.default_rng(0).standard_normal(110)  # synthetic
    >>> decisions = [live.step(value, time=k / 10) for k, value in enumerate(y)]
    >>> decisions[-1].round(), live.filter.samples
    (array([20.]), 110)
    """

    def __init__(self, model: Any, train: int, *, names: list[str] | None = None, **options: Any) -> None:
        self._noise = stated_variance(options.pop("noise_variance", None), options.pop("noise", None))
        if options.pop("regressors", None) is not None or np.ndim(self._noise) > 1:
            raise InputError(
                "a live tracker takes regressors, and noise that varies, with each row. Pass them to step."
            )
        self._model, self._train = as_model(model), as_training_rows(train)
        self._parts = named_data(self._model)
        self._names = self._parts.columns if self._parts else names
        self._options = Options.checked(**options)
        #: Each training row so far, with its time and its other inputs.
        self._rows: list[tuple[np.ndarray, Any, Signals]] = []
        #: What stands in for each of those inputs in a row that came without it.
        self._blanks: Signals = {}
        self._regressor_names: list[str] | None = None
        self._clock = Clock()
        self._has_values = False
        self._decision: np.ndarray | None = None
        self._problem: Problem | None = None
        self._stepper: Stepper | None = None
        self._filter: TunedFilter | None = None

    @property
    def filter(self) -> TunedFilter | None:
        """The tuned filter; None during the training rows. The last of them is answered before tuning starts."""
        if self._filter is None and len(self._rows) >= self._train and self._has_values:
            self._filter = tuned_on(self._model, self._training_rows(), self._options)
            self._rows = []
        return self._filter

    @property
    def samples(self) -> int:
        """The number of samples so far, with those that were absent."""
        return len(self._rows) if self._filter is None else self._filter.samples

    @property
    def clock(self) -> Clock:
        """As `TunedFilter.clock`."""
        return self._clock if self._filter is None else self._filter.clock

    def step(
        self,
        y: ArrayLike,
        time: Any = None,
        *,
        regressors: Any = None,
        noise_variance: Any = None,
        where: str = "the row",
        noise: Any = None,
    ) -> np.ndarray:
        """The decision for the next sample. NaN marks a missing entry.

        The arguments are those of `TunedFilter.step`. Absent rows count as missing once the step has shown.
        """
        noise = stated_variance(noise_variance, noise)
        if tuned := self.filter:
            return tuned.step(y, time, regressors=regressors, noise_variance=noise, where=where)
        y, names, time = as_sample(y, time, self._names, self._parts)
        if self._problem is None:
            self._model = self._problem = as_problem(self._model, len(as_row(y)))
        row, self._names = as_row(y, self._problem.d), self._names or names
        if not self._rows:  # a mistake must not wait for the last training row
            Rows.read(row[None], None, self._noise, self._parts)
        regressor_names = self._regressor_names or as_sample(regressors, None, None)[1]
        columns = Columns(len(row), self._names, regressor_names, {}, self._parts)
        inputs = columns.row_inputs(row, regressors, noise)
        for name, values in inputs.items():
            if values.shape != self._blanks.get(name, values).shape:
                raise InputError(f"this row has {values.size} {name}, unlike the rows before it.")
        clock, absent = self._clock.after(time, row, where, Notes("the filter"))
        if absent is None:
            return self.predict()
        self.skip(absent)
        if tuned := self.filter:
            return tuned.step(row, time, regressors=regressors, noise_variance=noise, where=where)
        self._clock, self._regressor_names = clock, regressor_names
        self._decision = self._untuned(self._problem, row)
        self._rows.append((row, time, inputs))
        self._blanks |= {name: values * np.nan for name, values in inputs.items()}
        self._has_values |= not np.isnan(row).all()
        return self._decision

    def predict(self) -> np.ndarray:
        """The decision for the next sample before it is seen. Until a filter is tuned, that is the last one."""
        if self._filter is not None:
            return self._filter.predict()
        if self._decision is None:
            raise InputError("there is nothing to predict from yet. Call step first.")
        return self._decision

    def interval(self, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """As `TunedFilter.interval`. Until a filter is tuned, both ends are NaN."""
        if self._filter is not None:
            return self._filter.interval(level)
        as_level(level)
        return self.predict() * np.nan, self.predict() * np.nan

    def skip(self, rows: int) -> None:
        """Pass over so many wholly missing samples."""
        while rows and self.filter is None and self._problem is not None:
            self.step(np.full(self._problem.d, np.nan))
            rows -= 1
        if rows and (tuned := self.filter):
            tuned.skip(rows)

    def _training_rows(self) -> Rows:
        """The rows as they were answered. What came with them is NaN for a row that had none."""
        y, moments, inputs = zip(*self._rows, strict=True)
        tables = {"regressors": None, "noise": self._noise}
        for name, blank in self._blanks.items():
            tables[name] = np.vstack([each.get(name, blank) for each in inputs])
        if self._regressor_names:
            tables["regressors"] = pd.DataFrame(tables["regressors"], columns=self._regressor_names)
        series, regressors, noise = Rows.read(np.array(y), **tables, parts=self._parts)
        if self._names:
            series = series.assign_coords(signal=np.array(self._names, object))
        if (times := filled_times(list(moments))) is not None:
            zones = [time.tz for time in moments if isinstance(time, pd.Timestamp) and time.tz]
            zone = {"timezone": zone_name(zones[-1])} if zones else {}
            series = series.assign_coords(time=("time", times)).assign_attrs(zone)
        return Rows(series, regressors, noise)

    def _untuned(self, problem: Problem, row: np.ndarray) -> np.ndarray:
        """One online gradient step, which shortens whenever a row shows more curvature than was known."""
        before = problem.curvature.L
        if np.isfinite(row).all() and not self._is_within_curvature(problem, row):
            self._problem = problem = problem.estimate_curvature(row[None])
        if problem.curvature.L is None:
            return problem.regularizer.project(np.zeros(problem.n))[: problem.variables.shown.size]
        if self._stepper is None or before != problem.L:
            # With stated noise, no decision may be further from the truth than the sample's own optimizer.
            method = online_gradient if self._noise is None else solve_each_sample
            previous, self._stepper = self._stepper, Stepper(method(problem))
            if previous is not None and previous.state.shape == self._stepper.state.shape:
                self._stepper.state = previous.state
        return self._stepper.step(row)

    def _is_within_curvature(self, problem: Problem, row: np.ndarray) -> bool:
        """A quick check that the step 1/(2L) contracts on this row; the 1-norm bounds the eigenvalues."""
        if problem.curvature.L_source == "derived":
            return True
        if self._stepper is None or "x" not in self._stepper.signals:
            return False
        return bool(np.linalg.norm(problem.hessian(self._stepper.signals["x"], row), 1) <= 2 * problem.L)
