"""Analysis of diagrams: certified bounds beside measured errors, linearization and the expected error."""

from tvsim.analysis.certified_run import CertifiedRun, certify_run
from tvsim.analysis.expected import ExpectedError, expected_error
from tvsim.analysis.gain_design import design_gain, estimate_error_bounds
from tvsim.analysis.linearization import Linearization, linearize
from tvsim.analysis.open_loop import loop_transfer

__all__ = [
    "CertifiedRun",
    "ExpectedError",
    "Linearization",
    "certify_run",
    "design_gain",
    "estimate_error_bounds",
    "expected_error",
    "linearize",
    "loop_transfer",
]
