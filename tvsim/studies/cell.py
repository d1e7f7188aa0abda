"""One method on one trial: the run, its score and its certificate."""

import json
from typing import Any

import numpy as np
import xarray as xr

from tvsim.analysis.certified_run import certify_run
from tvsim.compiler.arrays import row_norms
from tvsim.design import CertificateError
from tvsim.engine import Stepper
from tvsim.engine.loop import Loop
from tvsim.errors import DivergenceError
from tvsim.methods import Built, Method
from tvsim.studies.rms import rms_variables
from tvsim.studies.trial import Trial
from tvsim.studies.violations import Violations

LARGEST_STORED_GAIN = 20
LARGEST_CERTIFIED = 200  # a certificate takes O(n³) time and O(n²) text


def run_cell(method: Method, trial: Trial) -> dict[str, Any]:
    """The cell's variables. One that fails says why in `status`, and leaves the others out."""
    try:
        built = method.from_reference(trial)
    except CertificateError as error:
        return {"status": f"no gain was found: {error}"}
    cell = {
        "hindsight": built.hindsight,
        "design": json.dumps(built.design.to_dict()) if built.design else "",
    }
    try:
        return cell | _measure(built, trial) | {"status": "ok"}
    except DivergenceError as error:
        return cell | {"status": f"diverged in block '{error.block}' at sample {error.sample}"}


def _measure(built: Built, trial: Trial) -> dict[str, Any]:
    table, problem, system = trial.table, trial.problem, built.system
    length = len(trial.truth.y)
    loop = Loop.of(system)
    gain: Any = loop.gain and loop.gain.system
    of_gain = ["gain", "K"] if problem.n <= LARGEST_STORED_GAIN else ["gain"]
    varying = {key: f"{gain.name}.{key}" for key in of_gain} if gain is not None and gain.varies else {}
    certifiable = table.certify and gain is not None and not gain.uncertified
    violations = Violations(loop, trial)
    stepper = Stepper(
        system, record=[*varying.values(), *violations.signals, *(["w", "u"] if certifiable else [])]
    )

    cell: dict[str, Any] = {"error": np.empty(length)}
    means: dict[str, Any] = dict.fromkeys(varying, 0.0)
    if table.keep == "all":
        cell |= {"x": np.empty((length, problem.n))} | ({"gain": np.empty(length)} if varying else {})
    for stretch in trial.stretches():
        rows, y, forecast, target = stretch
        uses_forecast = forecast is not None and "forecast[0]" in system.input_index
        others: dict[str, Any] = {"forecast": forecast} if uses_forecast else {}
        outputs = stepper.run(y, **others)
        x = outputs["x"]
        cell["error"][rows] = row_norms(x - target.path)
        violations.add(stretch, outputs)
        for key, name in varying.items():
            means[key] += outputs[name][max(table.burn_in - rows.start, 0) :].sum(0) / (
                length - table.burn_in
            )
        for key in cell.keys() & {"x", "gain"}:
            cell[key][rows] = outputs[varying.get(key, key)]

    cell |= violations.variables(stepper)
    scored = cell["error"][table.burn_in :]
    cell["mean_error"], (cell["error_q25"], cell["error_q75"]) = (
        scored.mean(),
        np.percentile(scored, [25, 75]),
    )
    cell |= rms_variables(system, trial, scored)
    if gain is not None and not gain.varies:
        means = {"gain": (np.diag(gain.K) if gain.K.ndim == 2 else gain.K).mean(), "K": gain.K}
    if means:
        cell["mean_gain"] = means["gain"]
    if means and "K" in of_gain:
        K = means["K"]
        cell["K"] = K if K.shape == (problem.n, problem.n) else K.ravel() * np.eye(problem.n)
    if table.certify:
        cell |= _certify(built, trial, outputs)
    return cell if table.keep == "all" else {k: v for k, v in cell.items() if k not in ("error", "envelope")}


def _certify(built: Built, trial: Trial, outputs: dict[str, np.ndarray]) -> dict[str, Any]:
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
        run = certify_run(
            built.system, first.y, mean=first.target, result=result, burn_in=trial.table.burn_in
        )
    except CertificateError as reason:
        return {"uncertified": str(reason)}
    return {
        "bound": run.bound,
        "certificate": json.dumps(run.design.to_dict()),
        "envelope": run.envelope.values,
    }
