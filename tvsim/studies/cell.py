"""One method on one trial: the run, its score and its certificate."""

import json
from collections import defaultdict
from typing import Any

import numpy as np
import xarray as xr

from tvsim.analysis.certified_run import certify_run
from tvsim.blocks import KalmanGain, ScheduledGain, StaticGain
from tvsim.design import CertificateError
from tvsim.engine import Stepper
from tvsim.errors import DivergenceError
from tvsim.studies.algorithms import Built, build
from tvsim.studies.schema import Method
from tvsim.studies.trial import Trial

LARGEST_STORED_GAIN = 20


def run_cell(method: Method, trial: Trial) -> dict[str, Any]:
    """The cell's variables. One that fails says why in `status`, and leaves the others out."""
    try:
        built = build(method, trial)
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
    gains = [block for block in system.syslist if isinstance(block, StaticGain | ScheduledGain | KalmanGain)]
    gain, length = gains[-1] if gains else None, len(trial.truth.y)
    varying = gain is not None and not isinstance(gain, StaticGain)
    record = {"w": "w", "u": "u"} if gain is not None and not isinstance(gain, KalmanGain) else {}
    if gain is not None and varying:
        record = record | {
            key: f"{gain.name}.{key}" for key in ["gain", "K"][: 1 + (problem.n <= LARGEST_STORED_GAIN)]
        }
    stepper = Stepper(system, record=list(record.values()))

    error, series, totals, violation = np.empty(length), defaultdict(list), defaultdict(float), 0.0
    for rows, y, forecast, target in trial.stretches():
        outputs = stepper.run(y, **({"forecast": forecast} if "forecast[0]" in system.input_index else {}))
        x, offset = outputs["x"], outputs["x"] - target.path
        error[rows] = np.sqrt(np.einsum("ij,ij->i", offset, offset))
        if problem.is_regularized:
            violation = max(violation, abs(x - problem.regularizer.project(x)).max())
        for key in record.keys() & {"gain", "K"}:
            totals[key] += outputs[record[key]][max(table.burn_in - rows.start, 0) :].sum(0) / (
                length - table.burn_in
            )
        if table.keep == "all":
            series["x"].append(x)
            series["gain"] += [outputs[record["gain"]]] if varying else []

    scored = error[table.burn_in :]
    cell: dict[str, Any] = {"mean_error": scored.mean(), "violation": violation}
    cell["error_q25"], cell["error_q75"] = np.percentile(scored, [25, 75])
    if gain is not None:
        K = totals.get("K") if varying else gain.K
        cell["mean_gain"] = totals["gain"] if varying else (np.diag(K) if np.ndim(K) == 2 else K).mean()
        if problem.n <= LARGEST_STORED_GAIN:
            cell["K"] = K if np.shape(K) == (problem.n, problem.n) else np.ravel(K) * np.eye(problem.n)
    if table.certify:
        cell |= _certify(built, trial, outputs)
    if table.keep == "all":
        cell |= {"error": error} | {key: np.concatenate(parts) for key, parts in series.items() if parts}
    return cell


def _certify(built: Built, trial: Trial, outputs: dict[str, np.ndarray]) -> dict[str, Any]:
    first = trial.first
    if len(trial.truth.stretches) > 1:
        return {
            "uncertified": f"A certificate is made for runs of up to {len(first.y):,} samples of this model."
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
