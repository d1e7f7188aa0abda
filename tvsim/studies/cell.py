"""One method on one trial: the run, its score and its certificate."""

import json
from typing import Any

import numpy as np
import xarray as xr

from tvsim.analysis.certified_run import certify_run
from tvsim.blocks import Diagram
from tvsim.blocks.block import Signals
from tvsim.compiler.arrays import row_norms
from tvsim.design import CertificateError
from tvsim.engine import Stepper
from tvsim.engine.loop import Loop
from tvsim.engine.tally import attributes
from tvsim.errors import DivergenceError
from tvsim.methods import Method
from tvsim.studies.rms import rms_variables
from tvsim.studies.trial import Stretch, Trial
from tvsim.studies.violations import Violations

LARGEST_STORED_GAIN = 20
LARGEST_CERTIFIED = 200  # a certificate takes O(n³) time and O(n²) text


class Cell:
    """A method that is ready to run on a trial. A subclass wires it, feeds it, and adds its own measures."""

    system: Diagram
    stepper: Stepper
    #: The variables that are known before the run.
    known: dict[str, Any]

    def __init__(self, method: Method, trial: Trial) -> None:
        self.trial = trial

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
        raise NotImplementedError

    def _measured(self) -> dict[str, Any]:
        table, length, series = self.trial.table, len(self.trial.truth.y), {}
        for stretch in self.trial.stretches():
            uses_forecast = stretch.forecast is not None and "forecast[0]" in self.system.input_index
            found = self.advance(stretch, {"forecast": stretch.forecast} if uses_forecast else {})
            error = {"error": row_norms(found["x"] - stretch.target.path)}
            for name, values in (found | error if table.keep == "all" else error).items():
                if name not in series:
                    series[name] = np.empty((length, *values.shape[1:]))
                series[name][stretch.rows] = values
        scored = series["error"][table.burn_in :]
        lower, upper = np.percentile(scored, [25, 75])
        cell = {"mean_error": scored.mean(), "error_q25": lower, "error_q75": upper}
        cell |= rms_variables(self.system, self.trial, scored) | attributes([self.stepper.tally])
        return cell | self.measures() | (series if table.keep == "all" else {})


class FilterCell(Cell):
    """A method on data that its decisions do not move, with its gain and the paper's certificate."""

    def __init__(self, method: Method, trial: Trial) -> None:
        super().__init__(method, trial)
        built = method.from_reference(trial)
        design = json.dumps(built.design.to_dict()) if built.design else ""
        self.system, self.known = built.system, {"hindsight": built.hindsight, "design": design}
        loop = Loop.of(self.system)
        self.gain: Any = loop.gain.system if loop.gain else None
        self.violations, recorded = Violations(loop, trial), []
        #: For a gain that varies, the wires that show it, and their sums after the burn-in.
        self.wires: dict[str, str] = {}
        if self.gain is not None and self.gain.varies:
            keys = ["gain", "K"] if trial.problem.n <= LARGEST_STORED_GAIN else ["gain"]
            self.wires = {key: f"{self.gain.name}.{key}" for key in keys}
        self.sums: dict[str, Any] = dict.fromkeys(self.wires, 0.0)
        if trial.table.certify and self.gain is not None and not self.gain.uncertified:
            recorded = ["w", "u"]
        self.stepper = Stepper(
            self.system, record=[*self.wires.values(), *self.violations.signals, *recorded]
        )

    def advance(self, stretch: Stretch, forecast: dict[str, Any]) -> Signals:
        self.outputs = outputs = self.stepper.run(stretch.y, **forecast)
        self.violations.add(stretch, outputs)
        for key, wire in self.wires.items():
            self.sums[key] += outputs[wire][self.trial.scored(stretch)].sum(0)
        return {"x": outputs["x"]} | ({"gain": outputs[self.wires["gain"]]} if self.wires else {})

    def measures(self) -> dict[str, Any]:
        cell, n = self.violations.variables(), self.trial.problem.n
        means = {key: total / self.trial.scored_samples for key, total in self.sums.items()}
        if self.gain is not None and not self.gain.varies:
            K = self.gain.K
            means = {"gain": (np.diag(K) if K.ndim == 2 else K).mean(), "K": K}
        if means:
            cell["mean_gain"] = means["gain"]
        if means and n <= LARGEST_STORED_GAIN:
            cell["K"] = means["K"] if means["K"].shape == (n, n) else means["K"].ravel() * np.eye(n)
        return cell | (_certify(self.system, self.trial, self.outputs) if self.trial.table.certify else {})


def _certify(system: Diagram, trial: Trial, outputs: Signals) -> dict[str, Any]:
    first = trial.first
    if len(trial.truth.stretches) > 1:
        return {
            "uncertified": f"A certificate is made for runs of up to {len(first.y):,} samples of this model."
        }
    if trial.problem.n > LARGEST_CERTIFIED:
        return {
            "uncertified": f"A study makes certificates for n up to {LARGEST_CERTIFIED}. Use certify_run."
        }
    result = xr.Dataset({key: (("time", "state"), outputs[key]) for key in outputs.keys() & {"x", "w", "u"}})
    try:
        run = certify_run(system, first.y, mean=first.target, result=result, burn_in=trial.table.burn_in)
    except CertificateError as reason:
        return {"uncertified": str(reason)}
    proof = json.dumps(run.design.to_dict())
    cell = {"bound": run.bound, "certified_design": proof, "certificate": proof}
    return cell | ({"envelope": run.envelope.values} if trial.table.keep == "all" else {})
