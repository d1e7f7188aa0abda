"""Optimization filters that track the optimizer of a noisy, time-varying convex problem.

They are those of Simonetto and Massioni, "Nonlinear Optimization Filters for Stochastic Time-Varying
Convex Optimization" (arXiv 2301.13646).
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tvsim.analysis import (
        CertifiedRun,
        ExpectedError,
        Linearization,
        certify_run,
        design_gain,
        estimate_error_bounds,
        expected_error,
        linearize,
    )
    from tvsim.blocks import (
        Average,
        Block,
        ChangeRate,
        Correction,
        Diagram,
        Extrapolation,
        Forecast,
        History,
        KalmanGain,
        Prediction,
        ScheduledGain,
        StaticGain,
        TaylorPrediction,
        WindowedPrediction,
        agt,
        as_predictor,
        interconnect,
        online_gradient,
        prediction_correction,
        smooth_then_solve,
        solve_each_sample,
        tv_contract,
        tv_ekf,
        windowed,
    )
    from tvsim.data import read_series, write_series
    from tvsim.design import (
        CertificateError,
        Contraction,
        Design,
        ErrorBounds,
        NoiseShapes,
        ScalarGain,
        Schedule,
        best_scalar_gain,
        bound_for_rho,
        certify_gain,
        contraction_factors,
        data_shapes,
        design_lpv_gain,
        design_static_gain,
        error_bounds,
        load_design,
        noiseless_error_bounds,
        residual_shapes,
        scalar_gain_bound,
        worst_case_shapes,
    )
    from tvsim.engine import Stepper, simulate
    from tvsim.errors import DivergenceError, InputError
    from tvsim.problems import (
        L1,
        Ball,
        Box,
        CustomRegularizer,
        GroupL2,
        Halfspace,
        L1Box,
        LinearEqualities,
        Problem,
        Regularizer,
        Simplex,
        load_model,
    )
    from tvsim.studies import open_study, run_study, summarize

__version__ = "0.1.0"

__all__ = [
    "L1",
    "Average",
    "Ball",
    "Block",
    "Box",
    "CertificateError",
    "CertifiedRun",
    "ChangeRate",
    "Contraction",
    "Correction",
    "CustomRegularizer",
    "Design",
    "Diagram",
    "DivergenceError",
    "ErrorBounds",
    "ExpectedError",
    "Extrapolation",
    "Forecast",
    "GroupL2",
    "Halfspace",
    "History",
    "InputError",
    "KalmanGain",
    "L1Box",
    "LinearEqualities",
    "Linearization",
    "NoiseShapes",
    "Prediction",
    "Problem",
    "Regularizer",
    "ScalarGain",
    "Schedule",
    "ScheduledGain",
    "Simplex",
    "StaticGain",
    "Stepper",
    "TaylorPrediction",
    "WindowedPrediction",
    "agt",
    "as_predictor",
    "best_scalar_gain",
    "bound_for_rho",
    "certify_gain",
    "certify_run",
    "contraction_factors",
    "data_shapes",
    "design_gain",
    "design_lpv_gain",
    "design_static_gain",
    "error_bounds",
    "estimate_error_bounds",
    "expected_error",
    "interconnect",
    "linearize",
    "load_design",
    "load_model",
    "noiseless_error_bounds",
    "online_gradient",
    "open_study",
    "prediction_correction",
    "read_series",
    "residual_shapes",
    "run_study",
    "scalar_gain_bound",
    "simulate",
    "smooth_then_solve",
    "solve_each_sample",
    "summarize",
    "tv_contract",
    "tv_ekf",
    "windowed",
    "worst_case_shapes",
    "write_series",
]

# Searched in this order, lightest first, so that a name loads little more than its own libraries.
_HOMES = ("errors", "data", "design", "problems", "blocks", "engine", "analysis", "studies")


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in _HOMES:
            if hasattr(module := importlib.import_module(f"tvsim.{home}"), name):
                return globals().setdefault(name, getattr(module, name))
    raise AttributeError(f"module 'tvsim' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
