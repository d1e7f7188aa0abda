"""Gain design: matrices in, gains and checked bounds out."""

from tvsim.design.certificate import Design, GainDesign, load_design
from tvsim.design.factors import (
    Contraction,
    ErrorBounds,
    ScalarGain,
    best_scalar_gain,
    contraction_factors,
    error_bounds,
    gradient_error_bounds,
    noiseless_error_bounds,
    scalar_gain_bound,
)
from tvsim.design.recipes import NoiseShapes, data_shapes, residual_shapes, worst_case_shapes
from tvsim.design.schedule import Schedule
from tvsim.design.synthesis import bound_for_rho, certify_gain, design_lpv_gain, design_static_gain
from tvsim.errors import CertificateError

__all__ = [
    "CertificateError",
    "Contraction",
    "Design",
    "ErrorBounds",
    "GainDesign",
    "NoiseShapes",
    "ScalarGain",
    "Schedule",
    "best_scalar_gain",
    "bound_for_rho",
    "certify_gain",
    "contraction_factors",
    "data_shapes",
    "design_lpv_gain",
    "design_static_gain",
    "error_bounds",
    "gradient_error_bounds",
    "load_design",
    "noiseless_error_bounds",
    "residual_shapes",
    "scalar_gain_bound",
    "worst_case_shapes",
]
