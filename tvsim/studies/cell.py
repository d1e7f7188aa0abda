"""One method on one trial: the run, its score and its certificate."""

import json
from collections import defaultdict
from typing import Any

import numpy as np
import xarray as xr

from tvsim.analysis.certified_run import certify_run
from tvsim.blocks import Diagram
from tvsim.blocks.block import Signals
from tvsim.compiler.arrays import row_norms
from tvsim.engine import Stepper
from tvsim.engine.loop import Loop
from tvsim.engine.tally import attributes
from tvsim.errors import CertificateError, DivergenceError
from tvsim.methods import Method
from tvsim.studies.trial import Stretch, Trial

LARGEST_STORED_GAIN = 20
LARGEST_CERTIFIED = 200  # a certificate takes O(n³) time and O(n²) text


class Cell:
    """A method that is ready to run on a trial. A subclass wires it, feeds it, and adds its own measures."""

    system: Diagram
    stepper: Stepper
    #: The variables that are known before the run.
    known: dict[str, Any]

    def __init__(self, method: Method, trial: Trial) -> None:
        self.trial, self.violation = trial, 0.0
        self.last: Any = trial.truth.x0
        self._sums: dict[str, Any] = defaultdict(float)

    @classmethod
    def run(cls, method: Method, trial: Trial) -> dict[str, Any]:
        """The cell's variables. One that fails says why in `status`, and has only those known before the run."""
        try:
            cell = cls(method, trial)
        except CertificateError as error:
            return {"status": f"no gain was found: {error}"}
        try:
            return cell.known | cell._measured() | {"status": "ok"}
        except DivergenceError as error:
            return cell.known | {"status": f"diverged in block '{error.block}' at sample {error.sample}"}

    def advance(self, stretch: Stretch, forecast: dict[str, Any]) -> Signals:
        """Run one stretch, and return its time series to keep, with `x` among them."""
        raise NotImplementedError

    def measures(self) -> dict[str, Any]:
        """The further variables, after the last stretch."""
        means = {name: total / self.trial.scored_samples for name, total in self._sums.items()}
        return means | {"violation": self.violation}

    def average(self, stretch: Stretch, **series: np.ndarray) -> None:
        """Count a stretch towards each variable that is the mean of a series after the burn-in."""
        for name, values in series.items():
            self._sums[name] += values[self.trial.scored(stretch)].sum(0)

    def violations(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Of each sample's worst constraint, in that constraint's own units. A limit with no data is void."""
        problem = self.trial.truth.problem
        worst = abs(x - problem.regularizer.project(x)).max(axis=1)
        if not problem.constraints:
            return worst
        return np.fmax(worst, np.fmax.reduce(-problem.slack(x, y, x_last=self.last), axis=1))

    def _measured(self) -> dict[str, Any]:
        table, length, series = self.trial.table, len(self.trial.truth.y), {}
        for stretch in self.trial.stretches():
            uses_forecast = stretch.forecast is not None and "forecast[0]" in self.system.input_index
            found = self.advance(stretch, {"forecast": stretch.forecast} if uses_forecast else {})
            x = found["x"]  # it has no auxiliary variables
            error, self.last = {"error": row_norms(x - stretch.target.path[:, : x.shape[1]])}, x[-1]
            for name, values in (found | error if table.keep == "all" else error).items():
                if name not in series:
                    series[name] = np.empty((length, *values.shape[1:]))
                series[name][stretch.rows] = values
        scored = series["error"][table.burn_in :]
        lower, upper = np.percentile(scored, [25, 75])
        cell = {"mean_error": scored.mean(), "error_q25": lower, "error_q75": upper}
        cell["rms_error"] = np.sqrt(scored @ scored / len(scored))
        cell |= (self._rms_bound() if table.rms_bounds else {}) | attributes([self.stepper.tally])
        return cell | self.measures() | (series if table.keep == "all" else {})

    def _rms_bound(self) -> dict[str, Any]:
        try:
            certificate = self.trial.certifier.certify(self.system)
        except CertificateError as reason:
            return {"rms_uncertified": str(reason)}
        return {"rms_bound": certificate.bound, "rms_certificate": json.dumps(certificate.to_dict())}


class FilterCell(Cell):
    """A method on data that its decisions do not move, with its gain and the paper's certificate."""

    def __init__(self, method: Method, trial: Trial) -> None:
        super().__init__(method, trial)
        built = method.from_reference(trial)
        design = json.dumps(built.design.to_dict()) if built.design else ""
        self.system, self.known = built.system, {"hindsight": built.hindsight, "design": design}
        loop = Loop.of(self.system)
        self.gain: Any = loop.gain.system if loop.gain else None
        #: The wires that show a gain that varies, by the variable that holds their mean.
        self.wires: dict[str, str] = {}
        if self.gain is not None and self.gain.varies:
            self.wires["mean_gain"] = f"{self.gain.name}.gain"
            if trial.problem.n <= LARGEST_STORED_GAIN:
                self.wires["K"] = f"{self.gain.name}.K"
        correction = loop.correction if trial.problem.constraints.depends_on_y else None
        self.sample = [f"{correction.name}.sample"] if correction else []
        record = [*self.wires.values(), *self.sample]
        if trial.table.certify and self.gain is not None and not self.gain.uncertified:
            record += ["w", "u"]
        self.stepper = Stepper(self.system, record=record)

    def advance(self, stretch: Stretch, forecast: dict[str, Any]) -> Signals:
        """Violations are measured against the data that each decision was corrected with, and against their mean.

        The two differ where a limit moves with noisy data: meeting each sample's demand is missing the true one.
        """
        self.outputs = outputs = self.stepper.run(stretch.y, **forecast)
        problem, x, seen = self.trial.problem, outputs["x"], stretch.y
        if self.sample:
            seen = np.where(np.isnan(seen).all(axis=1, keepdims=True), np.nan, outputs[self.sample[0]])
        if problem.is_regularized or problem.constraints:
            self.violation = max(self.violation, self.violations(x, seen).max())
        if problem.constraints.depends_on_y:
            self.average(stretch, true_violation=self.violations(x, stretch.target.mean))
        self.average(stretch, **{name: outputs[wire] for name, wire in self.wires.items()})
        return {"x": x} | ({"gain": outputs[self.wires["mean_gain"]]} if self.wires else {})

    def measures(self) -> dict[str, Any]:
        cell, n = super().measures(), self.trial.problem.n
        if self.gain is not None and not self.gain.varies:
            K = self.gain.K
            cell |= {"mean_gain": (np.diag(K) if K.ndim == 2 else K).mean(), "K": K}
        if (K := cell.pop("K", None)) is not None and n <= LARGEST_STORED_GAIN:
            shown = slice(len(self.last))
            cell["K"] = (K if K.shape == (n, n) else K.ravel() * np.eye(n))[shown, shown]
        return cell | (self._bound() if self.trial.table.certify else {})

    def _bound(self) -> dict[str, Any]:
        table, signals = self.trial.table, self.outputs.keys() & {"x", "w", "u"}
        try:
            _, y, _, target = self.trial.whole()
            if self.trial.problem.n > LARGEST_CERTIFIED:
                raise CertificateError(
                    f"A study makes certificates for n up to {LARGEST_CERTIFIED}. Use certify_run."
                )
            result = xr.Dataset({key: (("time", f"{key}_entry"), self.outputs[key]) for key in signals})
            run = certify_run(self.system, y, mean=target, result=result, burn_in=table.burn_in)
        except CertificateError as reason:
            return {"uncertified": str(reason)}
        proof = json.dumps(run.design.to_dict())
        cell = {"bound": run.bound, "certified_design": proof, "certificate": proof}
        return cell | ({"envelope": run.envelope.values} if table.keep == "all" else {})
