"""The nearest point that meets linear rows, by a dual active-set method."""

from tvsim.problems.active_set.dual import Nearest, nearest
from tvsim.problems.active_set.program import Program, Prox, Rows

__all__ = ["Nearest", "Program", "Prox", "Rows", "nearest"]
