"""One seed's data, with the expected cost behind them and its optimizer."""

import zlib
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from tvsim.analysis.target import Target, gaussian_average
from tvsim.blocks.block import as_start
from tvsim.errors import InputError
from tvsim.problems import Problem, solutions
from tvsim.studies import synthetic
from tvsim.studies.schema import ScenarioTable

# A run is worked through in stretches of so many numbers. Noise is drawn by stretch, so this is part of a result.
STRETCH_ENTRIES = 2**21
PAPER_SHARES = [0.3, 0.25, 0.2, 0.15, 0.1]


def generator(seed: int, purpose: str, rows: slice) -> np.random.Generator:
    """Random numbers that depend on nothing else, such as the order in which cells run."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), rows.start])


class Truth:
    """The samples `y` of one seed, from a file's `values` or from a generator."""

    #: What drives a feeder. Any other plant's disturbance is y itself.
    profiles: np.ndarray | None = None

    def __init__(
        self, problem: Problem, table: ScenarioTable, values: np.ndarray | None, length: int, seed: int
    ) -> None:
        self.problem, self.data, self.dt, self.seed = problem, table.data, table.dt, seed
        self.source = "file" if values is not None else self.data.source
        self.x0 = None if table.x0 is None else as_start(table.x0, problem.n)
        width = max(problem.n, problem.d) * (1 if problem.affine_in_y else 16)
        most = max(STRETCH_ENTRIES // width, 64)
        self.stretches = [slice(start, min(start + most, length)) for start in range(0, length, most)]
        if values is not None and values.shape[1] == problem.d:
            self.y = values
        else:
            self.y = np.empty((length, problem.d))
            for rows in self.stretches:
                self.y[rows] = self._draw(rows, values)

    @cached_property
    def reference(self) -> np.ndarray:
        """The optimizers, with any auxiliary variables, since the methods' steps and gains have those too."""
        path, last = np.empty((len(self.y), self.problem.n)), self.x0
        for rows in self.stretches:
            path[rows] = solutions.solve(self.problem, *self._expected(rows), last)
            last = path[rows.stop - 1]
        return path

    def targets(self) -> Iterator[tuple[slice, Target]]:
        for rows in self.stretches:
            yield rows, Target(self.problem, *self._expected(rows), self.reference[rows])

    def _draw(self, rows: slice, values: np.ndarray | None) -> np.ndarray:
        rng, samples = generator(self.seed, "data", rows), np.arange(rows.start, rows.stop)
        n, d = self.problem.n, self.problem.d
        if values is not None:
            return self._split(values[rows, 0], rng)
        if self.source == "demand":
            return self._split(1.0 * rng.poisson(synthetic.demand_rate(samples, self.data)), rng)
        if self.source == "waves":
            return rng.normal(synthetic.waves(samples * self.dt, d, self.data), self.data.noise_deviation)
        true = synthetic.coefficients(samples * self.dt, n, self.data)
        y = synthetic.regression_rows(rng.uniform(-1, 1, true.shape), true)
        y[:, -1] += rng.normal(0, self.data.noise_deviation, len(y))
        return y

    def _split(self, totals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Share each count among the signals: shares from a Dirichlet, then a multinomial."""
        d = self.problem.d
        mean = np.array(self.data.shares or (PAPER_SHARES if d == 5 else np.linspace(3, 1, d)))
        if len(mean) != d:
            raise InputError(f"data.shares has {len(mean)} entries, but the model takes d = {d} signals.")
        counts = np.nan_to_num(totals)
        if (wrong := (counts < 0) | (counts % 1 != 0) | (counts > 1e15)).any():
            raise InputError(
                f"the data's one column is shared among {d} signals as counts, but it holds {totals[wrong][0]:g}. "
                f"Give whole counts or {d} columns, or set model.n = 1."
            )
        shares = rng.dirichlet(self.data.concentration * mean / mean.sum(), len(totals))
        return np.where(np.isnan(totals)[:, None], np.nan, rng.multinomial(counts.astype(np.int64), shares))

    def _expected(self, rows: slice) -> tuple[np.ndarray, np.ndarray | None]:
        """Samples, and their weights if several, at which the cost is the expected cost."""
        times, n, d = np.arange(rows.start, rows.stop) * self.dt, self.problem.n, self.problem.d
        if self.source == "regression":
            true = synthetic.coefficients(times, n, self.data)[:, None]
            return synthetic.regression_rows(synthetic.cubature(n, 3**-0.5), true), np.full(2 * n, 0.5 / n)
        if self.source == "waves":
            mean = synthetic.waves(times, d, self.data)
            if self.problem.affine_in_y:
                return mean, None
            return mean[:, None] + synthetic.cubature(d, self.data.noise_deviation), np.full(2 * d, 0.5 / d)
        return gaussian_average(self.problem, self.y, self.data.smoothing, rows)
