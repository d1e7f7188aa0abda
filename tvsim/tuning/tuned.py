"""A tuned filter: its diagram, what was found on the way, and its running state."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from tvsim.blocks import Diagram
from tvsim.blocks.block import Signals
from tvsim.data.clock import Clock, times_of
from tvsim.data.notes import Notes
from tvsim.engine import Stepper
from tvsim.engine.labelled import by_row
from tvsim.engine.tally import Tally
from tvsim.methods.recipe import Recipe, run
from tvsim.problems import Problem
from tvsim.storage.documents import blame
from tvsim.storage.files import PathLike
from tvsim.tuning.findings import Findings, choices_of, described, estimated_certificate
from tvsim.tuning.innovations import InnovationReport
from tvsim.tuning.intervals import ErrorHistory, season_of
from tvsim.tuning.noise import Noise
from tvsim.tuning.samples import as_row, as_sample, named_data
from tvsim.tuning.scoring import stretches
from tvsim.tuning.side_inputs import Columns, Rows, stated_variance
from tvsim.tuning.storage import FILTER, SavedFilter, plain

if TYPE_CHECKING:
    from tvsim.design import Design


class TunedFilter:
    """A filter made by `tune` or `load_filter`, part of the way through its data.

    Attributes
    ----------
    names : list of str or None
        The names of the data's columns, if they had any.
    training_signals : dict
        Its decisions `x` and inner signals on the training rows, with settings chosen from all of those rows.
        They are not saved.
    clock : Clock
        Where it stands in time. Its `step` is the spacing of the rows, in seconds if they are dated, or None.
    outlier : ndarray
        For each signal, whether its last value was too wild to be believed.
    gave_way : list of str
        The constraints that gave way in the last `step` or `run`, because a set was empty.

    Parameters
    ----------
    recipe, findings, stepper
        The parts that `tune` and `load_filter` put together.

    Examples
    --------
    >>> tuned = tune("tracking", 20 + np.random.default_rng(0).standard_normal(100))  # synthetic
    >>> tuned.step(9999.0).round(), tuned.outlier
    (array([20.]), array([ True]))
    """

    def __init__(self, recipe: Recipe, findings: Findings, stepper: Stepper, names: list[str] | None) -> None:
        self._recipe, self._findings, self._stepper, self.names = recipe, findings, stepper, names
        self.training_signals: dict[str, np.ndarray] = {}
        self.clock = Clock()
        self._decision: np.ndarray | None = None
        self._history = ErrorHistory(recipe.problem, season_of(findings.periods))
        self.outlier, self.gave_way = np.zeros(recipe.problem.d, bool), list[str]()

    @property
    def problem(self) -> Problem:
        """The problem, with μ and L estimated over the training rows where they cannot be derived."""
        return self._recipe.problem

    @property
    def system(self) -> Diagram:
        """The diagram. It starts before the first training row; `state` is where this filter stands now."""
        return self._recipe.system

    @property
    def state(self) -> np.ndarray:
        """The diagram's state after the rows seen so far."""
        return self._stepper.state

    @property
    def samples(self) -> int:
        """The number of rows seen, with the training rows."""
        return self._stepper.samples

    @property
    def missing(self) -> int:
        """The number of missing entries among them."""
        return self._stepper.missing

    @property
    def regressor_names(self) -> list[str] | None:
        """The names of the regressors, if there are any and they had names."""
        return self._findings.regressors

    @property
    def tally(self) -> Tally:
        """Of those rows: how many were `infeasible` or `unconverged`, and how often each constraint `gave_way`."""
        return self._stepper.tally

    @property
    def innovations(self) -> InnovationReport:
        """The check of the innovations on the training rows."""
        return self._findings.innovations

    @property
    def choices(self) -> dict[str, Any]:
        """What was chosen: `algorithm`, `P`, `C`, `step_size`, `criterion`, `periods`, and what else applies."""
        return choices_of(self._recipe, self._findings, self.clock.zone)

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

        A row with labels, such as a Series or a dict, is matched by name. If it has a time, by its own label or
        by `time`, the rows that are absent before it count as missing. A late or repeated row is left out, and
        the latest decision stands. Notes call the row `where`. A filter that was tuned with `regressors`, or
        with a table of `noise_variance`, takes this row's.
        """
        y, _, time = as_sample(y, time, self.names, self._columns.parts)
        row = as_row(y, self.problem.d)
        inputs = self._columns.row_inputs(row, regressors, stated_variance(noise_variance, noise))
        self._columns.check(inputs)
        clock, absent = self.clock.between_calls().after(time, row, where, Notes("the filter"))
        if absent is not None:
            self.skip(absent)
            self._run(row[None], inputs, None if time is None else [time], clock)
        return self._standing()

    def predict(self) -> np.ndarray:
        """The decision for the next sample before it is seen. The filter stays where it is."""
        return run(self._stepper.fork(), np.full((1, self.problem.d), np.nan))["w"][0]

    def interval(self, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper ends for the next sample's optimizer, as in `TrackResult.interval`."""
        lower, upper = self._history.interval(self.predict(), level)
        return lower, upper

    def run(
        self, y: Any, *, regressors: Any = None, noise_variance: Any = None, noise: Any = None
    ) -> np.ndarray:
        """The decisions for the next samples, one a row. Their times count as in `step`."""
        return self.run_recorded(y, regressors=regressors, noise_variance=noise_variance, noise=noise)["x"]

    def run_recorded(
        self, y: Any, *, regressors: Any = None, noise_variance: Any = None, noise: Any = None
    ) -> dict[str, np.ndarray]:
        """As `run`, but return the inner signals too, such as `w` and `y_hat`."""
        rows = self._columns.read(y, regressors, stated_variance(noise_variance, noise), self.clock)
        return self._run_rows(rows)

    def skip(self, rows: int) -> None:
        """Pass over so many wholly missing samples."""
        for part in stretches(0, rows):
            count = part.stop - part.start
            self._run(np.full((count, self.problem.d), np.nan), {}, None, self.clock.skipped(count))

    def _run_rows(self, rows: Rows) -> dict[str, np.ndarray]:
        y, times, results = rows.series.values, times_of(rows.series), []
        placed = self.clock.along(rows.series, y, Notes("the filter"))
        standing = {} if placed and not placed[0].rows.start else {"x": self._standing()}
        for absent, part, clock in placed:
            self.skip(absent)
            moments = None if times is None else times[part]
            results.append(self._run(y[part], rows.part(part).inputs(), moments, clock))
        return by_row(placed, results, standing, len(y))

    def _standing(self) -> np.ndarray:
        """The latest decision. The file of an earlier release does not hold it."""
        return self.predict() if self._decision is None else self._decision.copy()

    @property
    def _columns(self) -> Columns:
        parts = named_data(self.problem)
        return Columns(self.problem.d, self.names, self.regressor_names, self._recipe.inputs, parts)

    def _run(self, y: np.ndarray, inputs: Signals, times: Any, after: Clock) -> Signals:
        """Take rows that are the very next samples, after which the clock reads `after`."""
        if "clock_change" in self._recipe.inputs:
            inputs = inputs | {"clock_change": self.clock.changes(times, len(y))}
        before, signals = self.tally.gave_way, run(self._stepper, y, inputs)
        self.clock, self.gave_way = after, list(self.tally.gave_way - before)
        self.outlier = signals["outlier"][-1]
        self._remember(y, signals)
        return signals

    def _remember(self, y: np.ndarray, signals: Signals) -> None:
        self._history.note(y, signals["w"], signals["outlier"].any(axis=1))
        self._decision = signals["x"][-1].copy()

    def certify(self) -> Design:
        """Bound the time-averaged tracking error by Theorem 2, with noise and drift estimated from the data.

        The estimates take all that is white in the training rows for noise, and hold as long as the data stay
        like those rows. The result lists them among its assumptions.
        """
        return estimated_certificate(self._recipe, self._findings.noise)

    def save(self, path: PathLike) -> None:
        """Write the filter and its state as JSON. An earlier file is replaced only by a whole new one."""
        content = {"recipe": self._recipe, "findings": self._findings._asdict(), "names": self.names}
        content |= {"state": self.state, "samples": self.samples, "missing": self.missing}
        content |= {
            "decision": self._decision,
            "clock": self.clock.saved(),
            "history": self._history.saved(),
        }
        content["tally"] = self.tally.infeasible, self.tally.unconverged, self.tally.gave_way
        FILTER.save(path, content, plain)

    def __str__(self) -> str:
        return described(self._recipe, self._findings, self.choices)

    __repr__ = __str__

    # Inner parts that a release happened to show. They work, and are not documented.
    history = property(lambda self: self._history)

    def read(self, y: Any, regressors: Any = None, noise: Any = None) -> Rows:
        return self._columns.read(y, regressors, noise, self.clock)

    def column_order(self, names: list[str] | None, columns: int) -> list[int]:
        return self._columns.order(names, columns)


def load_filter(path: PathLike) -> TunedFilter:
    """Read a saved filter. It goes on as if it had never stopped.

    Parameters
    ----------
    path : path
        A file that `TunedFilter.save` or `tvsim track --save` wrote, with this release or an earlier one.

    Returns
    -------
    TunedFilter

    Examples
    --------
    >>> import tempfile
    >>> tuned = tune("tracking", 20 + np.random.default_rng(0).standard_normal(100))  # synthetic
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     tuned.save(f"{folder}/filter.json")
    ...     resumed = load_filter(f"{folder}/filter.json")
    >>> resumed.step(21.0) == tuned.step(21.0)
    array([ True])
    """
    with FILTER.loading(path) as content:
        with blame("this saved filter is damaged"):
            saved = SavedFilter.parse(content)
        recipe, found = saved.recipe.built(), saved.findings
        noise = found.noise and Noise._make(found.noise)
        innovations = InnovationReport(**vars(found.innovations))
        stepper = recipe.stepper()
        stepper.state, stepper.samples, stepper.missing = saved.state, saved.samples, saved.missing
        infeasible, unconverged, gave_way = saved.tally
        stepper.tally = stepper.tally._replace(
            infeasible=infeasible, unconverged=unconverged, gave_way=Counter(gave_way)
        )
        findings = Findings(found.rows, found.criterion, found.periods, noise, innovations, found.regressors)
        tuned = TunedFilter(recipe, findings, stepper, saved.names)
        tuned.clock = saved.clock._replace(paused=True)
        tuned._decision = None if saved.decision is None else np.array(saved.decision)
        if saved.history is not None:
            tuned._history = ErrorHistory(recipe.problem, saved.history.season, vars(saved.history))
    return tuned
