"""Running diagrams: compiled by JAX where every block allows it, and by python-control's own calls otherwise."""

from tvsim.engine.simulation import simulate
from tvsim.engine.stepper import Stepper

__all__ = ["Stepper", "simulate"]
