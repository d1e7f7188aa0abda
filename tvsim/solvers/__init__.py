"""The solvers whose steps prediction and correction take."""

from tvsim.solvers.admm import ADMM
from tvsim.solvers.base import Solver
from tvsim.solvers.choice import SOLVERS, as_solver, suited_solver
from tvsim.solvers.gradient import Accelerated, Gradient
from tvsim.solvers.newton import Newton

__all__ = ["ADMM", "SOLVERS", "Accelerated", "Gradient", "Newton", "Solver", "as_solver", "suited_solver"]
