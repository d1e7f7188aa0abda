"""A tuned filter: its diagram, what was found on the way, and its running state."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tvsim.blocks import Diagram
from tvsim.documents import blame
from tvsim.engine import Stepper
from tvsim.errors import InputError
from tvsim.files import PathLike
from tvsim.methods.recipe import MOST_STEPS, Recipe, advance, run
from tvsim.problems import Problem
from tvsim.tuning.clock import Clock
from tvsim.tuning.innovations import InnovationReport
from tvsim.tuning.noise import Noise
from tvsim.tuning.samples import as_row, as_sample, as_series, signal_names
from tvsim.tuning.storage import FILTER, SavedFilter, plain

if TYPE_CHECKING:
    from tvsim.design import Design

_SKIPPED_AT_ONCE = 512
_SHORT_RUN = 20_000


class Findings(NamedTuple):
    """What the training rows showed."""

    rows: int
    criterion: str
    periods: list[float]
    noise: Noise | None
    innovations: InnovationReport


class TunedFilter:
    """A filter made by `tune` or `load_filter`, part of the way through its data.

    Attributes
    ----------
    names : list of str or None
        The names of the data's columns, if they had any.
    training_signals : dict
        Its decisions `x` and inner signals on the training rows, with settings chosen from all of those rows.
        They are not saved.
    """

    def __init__(self, recipe: Recipe, findings: Findings, stepper: Stepper, names: list[str] | None) -> None:
        self._recipe, self._findings, self._stepper, self.names = recipe, findings, stepper, names
        self.training_signals: dict[str, np.ndarray] = {}
        self.clock, self._last_run = Clock(), stepper.samples or 1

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
    def innovations(self) -> InnovationReport:
        """The check of the innovations on the training rows."""
        return self._findings.innovations

    @property
    def choices(self) -> dict[str, Any]:
        """What was chosen: `algorithm`, `P`, `C`, `step_size`, `criterion`, `periods`, and what else applies."""
        recipe, findings = self._recipe, self._findings
        chosen = {
            "algorithm": recipe.method.algorithm,
            "P": recipe.P,
            "C": recipe.C,
            "step_size": recipe.step_size,
        }
        chosen |= {"criterion": findings.criterion, "periods": list(findings.periods)}
        chosen |= {"Q": recipe.Q, "R": recipe.R} if recipe.Q is not None else {"K": recipe.K}
        if mixture := recipe.forecaster:
            chosen |= {
                "forecasters": ["trends", *(m.name for m in mixture.members)],
                "switching": mixture.switching,
                "sharing": mixture.sharing,
            }
        return chosen

    def step(self, y: ArrayLike, time: Any = None) -> np.ndarray:
        """The decision for the next sample. NaN marks a missing entry.

        A row with labels, such as a Series or a dict, is matched by name. If it is dated, by its own label or
        by `time`, the rows that are absent before it count as missing, as in `run`.
        """
        y, _, time = as_sample(y, time, self.names)
        row = as_row(y, self.problem.d)
        self.skip(self.clock.absent_before(time))
        decision = advance(self._stepper, row[None])["x"][0]
        self.clock, self._last_run = self.clock.ticked(time), 1
        return decision

    def predict(self) -> np.ndarray:
        """The decision for the next sample before it is seen. The filter stays where it is."""
        # Repeating a short run costs less than compiling one of another length.
        rows = self._last_run if self._last_run <= _SHORT_RUN else 1
        return advance(self._stepper.fork(), np.full((rows, self.problem.d), np.nan))["w"][0]

    def run(self, y: Any) -> np.ndarray:
        """The decisions for the next samples, one a row. If these are dated, absent rows count as missing."""
        return self.run_recorded(y)["x"]

    def run_recorded(self, y: Any) -> dict[str, np.ndarray]:
        """As `run`, but return the inner signals too, such as `w` and `y_hat`."""
        series = as_series(y)
        time, values = (
            series["time"].values,
            series.values[:, self.column_order(signal_names(series), series.shape[1])],
        )
        self.clock.check_spacing(time)
        self.skip(self.clock.absent_before(time[0]))
        signals = run(self._stepper, values)
        self.clock, self._last_run = self.clock.after(time), len(values)
        return signals

    def skip(self, rows: int) -> None:
        """Pass over so many wholly missing samples."""
        whole, rest = divmod(rows, _SKIPPED_AT_ONCE)
        for count in [_SKIPPED_AT_ONCE] * whole + [1] * rest:  # each length of run is compiled anew
            advance(self._stepper, np.full((count, self.problem.d), np.nan))
        self.clock = self.clock.skipped(rows)

    def column_order(self, names: list[str] | None, columns: int) -> list[int]:
        """Where each of the filter's signals is among the columns of new data."""
        if columns != self.problem.d:
            raise InputError(
                f"the filter was tuned on {self.problem.d} columns, but these data have {columns}. "
                "Choose the same columns (--columns)."
            )
        if not (names and self.names):
            return list(range(columns))
        from tvsim.data.memory import column_order

        return column_order(self.names, names)

    def certify(self) -> "Design":
        """Bound the time-averaged tracking error by Theorem 2, with noise and drift estimated from the data.

        The estimates take all that is white in the training rows for noise, and hold as long as the data stay
        like those rows. The result lists them among its assumptions.
        """
        from tvsim.design import certify_gain, contraction_factors, residual_shapes
        from tvsim.design.recipes import MEAN_DRIFT

        recipe, noise, problem = self._recipe, self._findings.noise, self.problem
        if noise is None or recipe.Q is not None:
            raise InputError(
                f"the algorithm '{recipe.method.algorithm}' has no certificate from the data alone. That takes "
                "a filter with a constant gain, and a model whose optimizer is set by the mean of the data."
            )
        size = recipe.step_size
        factors = contraction_factors(problem.mu, problem.L, P=recipe.P, C=recipe.C, alpha=size, beta=size)
        after_correction = noise.filtered if recipe.method.filters_first else noise.R
        return certify_gain(
            recipe.K,
            *residual_shapes(_rows_with_moment(noise.Q), _rows_with_moment(after_correction)),
            zeta_p=factors.zeta_p,
            zeta_c=factors.zeta_c,
            drift=noise.drift,
            estimated=["Q", "R", MEAN_DRIFT, *(["mu", "L"] if "estimated" in problem.curvature else [])],
        )

    def save(self, path: PathLike) -> None:
        """Write the filter and its state as JSON. An earlier file is replaced only by a whole new one."""
        content = {"recipe": self._recipe, "findings": self._findings._asdict(), "names": self.names}
        content |= {key: getattr(self, key) for key in ("state", "samples", "missing", "clock")}
        FILTER.save(path, content, plain)

    def __str__(self) -> str:
        chosen, findings = self.choices, self._findings
        steps = f"P = {chosen['P']}, C = {chosen['C']}, step size {chosen['step_size']:.3g}"
        facts = {"algorithm": f"{chosen['algorithm']}: {self._recipe.method.description}", "steps": steps}
        if chosen["C"] == MOST_STEPS:
            facts["steps"] += " (the most allowed: L/mu is large, so decisions may lag)"
        if "forecasters" in chosen:
            facts["periods"] = ", ".join(f"{period:.5g} rows" for period in findings.periods) or "none"
            facts["forecasters"] = (
                f"{', '.join(chosen['forecasters'])}; switching rate {chosen['switching']:g}"
            )
        if {"K", "Q"} & {*self._recipe.method.keys()}:
            gains = {name: np.diag(np.atleast_2d(chosen[name])).mean() for name in "KQR" if name in chosen}
            facts["gain"] = (
                ", ".join(f"{name} = {value:.3g}" for name, value in gains.items()) + " (mean diagonal)"
            )
        if "estimated" in self.problem.curvature:
            facts["curvature"] = str(self.problem.curvature)
        head = f"Filter for '{self.problem.name}', tuned on {findings.rows:,} rows by {findings.criterion}"
        return "\n".join([head, *(f"  {name:<13}{text}" for name, text in facts.items())])

    __repr__ = __str__


def load_filter(path: PathLike) -> TunedFilter:
    """Read a filter that `TunedFilter.save` wrote. It goes on as if it had never stopped."""
    with FILTER.loading(path) as content:
        with blame("this saved filter is damaged"):
            saved = SavedFilter.parse(content)
        recipe, found = saved.recipe.built(), saved.findings
        noise, innovations = found.noise and Noise(*found.noise), InnovationReport(**vars(found.innovations))
        stepper = recipe.stepper()
        stepper.state, stepper.samples, stepper.missing = saved.state, saved.samples, saved.missing
        findings = Findings(found.rows, found.criterion, found.periods, noise, innovations)
        tuned = TunedFilter(recipe, findings, stepper, saved.names)
        tuned.clock = Clock(*saved.clock)
    return tuned


def _rows_with_moment(covariance: np.ndarray) -> np.ndarray:
    sizes, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(len(sizes) * np.maximum(sizes, 0))).T
