"""The solvers whose steps prediction and correction take."""

from tvsim.solvers.base import Solver
from tvsim.solvers.gradient import Gradient, GuardedGradient

__all__ = ["Gradient", "GuardedGradient", "Solver"]
