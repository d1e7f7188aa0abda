from .certified_run import CertifiedRun as CertifiedRun, certify_run as certify_run
from .expected import ExpectedError as ExpectedError, expected_error as expected_error
from .gain_design import design_gain as design_gain, estimate_error_bounds as estimate_error_bounds
from .linearization import Linearization as Linearization, linearize as linearize
from .open_loop import loop_transfer as loop_transfer
