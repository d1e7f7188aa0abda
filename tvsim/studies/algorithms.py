"""From a method's settings to its diagram, with gains and covariances taken from the trial where not given."""

from typing import Any, NamedTuple

from tvsim import blocks
from tvsim.blocks.descent import as_step_size
from tvsim.design import Design, contraction_factors, design_lpv_gain, design_static_gain, worst_case_shapes
from tvsim.design.recipes import MEAN_DRIFT
from tvsim.problems import Problem
from tvsim.studies.schema import ALGORITHMS, Method, ScenarioTable
from tvsim.studies.trial import Trial

ESTIMATED = (MEAN_DRIFT,)


class Built(NamedTuple):
    system: blocks.Diagram
    design: Design | None = None
    #: What the method knows that a live filter would not.
    hindsight: str = ""


def check(method: Method, problem: Problem, table: ScenarioTable) -> None:
    """Refuse wrong settings before any work is done."""
    if method.algorithm != "tuned":
        stand_ins = {"tv_ekf": {"Q": 1, "R": 1}}.get(method.algorithm, {})
        stand_ins |= {"K": 1} if method.algorithm.startswith("tv_contract") else {}
        _wire(method, problem, table, 1, stand_ins)


def build(method: Method, trial: Trial) -> Built:
    problem, table = trial.problem, trial.table
    if method.algorithm == "tuned":
        from tvsim.tuning import tune

        rows = trial.training_rows
        return Built(tune(problem, rows).system, hindsight=f"tuned on the first {len(rows):,} samples")

    found: dict[str, Any] = {}
    predictor, design, hindsight = None, None, []
    if "P" in ALGORITHMS[method.algorithm]:
        predictor = trial.predictor
        alpha = as_step_size(method.alpha or table.alpha, "alpha", problem, getattr(predictor, "terms", 1))
        beta = as_step_size(method.beta or table.beta, "beta", problem)
        if trial.regime.predictor == "forecast":
            hindsight.append("the forecast is made from the mean path")
        elif trial.regime.predictor == "learned":
            hindsight.append(f"the forecaster is fitted on the first {len(trial.training_rows):,} samples")
    if method.algorithm == "tv_ekf":
        if method.Q is None:
            found["Q"] = trial.calibration.prediction_covariance(method.P, alpha)
        if method.R is None:
            found["R"] = trial.calibration.correction_covariance(method.C, beta)
        if found:
            hindsight.append(f"{' and '.join(found)} taken from the reference path")
    elif method.algorithm.startswith("tv_contract") and method.K is None:
        design = _design(method, trial, alpha, beta)
        found = {"K": design} | ({"theta_scale": trial.change_rate.scale} if design.scheduled else {})
        hindsight.append("K designed from the reference path")
    return Built(_wire(method, problem, table, predictor, found), design, "; ".join(hindsight))


def _wire(
    method: Method, problem: Problem, table: ScenarioTable, predictor: Any, found: dict[str, Any]
) -> blocks.Diagram:
    keys = ALGORITHMS[method.algorithm]
    design_only = {"recipe", "method", "grid", "nu", "cells", "constant_share"}
    settings = {key: getattr(table, key) for key in ("alpha", "beta") if key in keys} | found
    settings |= {
        key: value for key in keys if key not in design_only and (value := getattr(method, key)) is not None
    }
    if "P" in keys:
        settings["predictor"] = predictor
    if "solve" not in method.algorithm:
        settings["x0"] = table.x0
    name = "tv_contract" if method.algorithm.startswith("tv_contract") else method.algorithm
    return getattr(blocks, name)(problem, dt=table.dt, **settings)


def _design(method: Method, trial: Trial, alpha: float, beta: float) -> Design:
    problem, errors = trial.problem, trial.calibration.error_bounds
    factors = contraction_factors(problem.mu, problem.L, P=method.P, C=method.C, alpha=alpha, beta=beta)
    loop: dict[str, Any] = {"zeta_p": factors.zeta_p, "zeta_c": factors.zeta_c, "drift": errors.drift}
    if method.recipe == "worst_case":
        return design_static_gain(
            *worst_case_shapes(factors, errors), **loop, estimated=("tau", "sigma", *ESTIMATED)
        )
    Q, R, recipe = trial.calibration.data_shapes
    if method.algorithm == "tv_contract":
        return design_static_gain(Q, R, recipe, **loop, estimated=ESTIMATED)
    if method.algorithm == "tv_contract_pointwise":
        loop |= {"method": "pointwise", "cells": method.cells}
    else:
        loop |= {
            "method": method.method,
            "grid": method.grid,
            "nu": trial.nu if method.nu is None else method.nu,
        }
    share = method.constant_share
    return design_lpv_gain(share * Q, (1 - share) * Q, R, recipe, **loop, estimated=ESTIMATED)
