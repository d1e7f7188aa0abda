"""The nearest point that meets linear rows, by a dual active-set method."""

from tvsim.problems.active_set.basis import Basis
from tvsim.problems.active_set.dual import Nearest, nearest
from tvsim.problems.active_set.matrix import Matrix
from tvsim.problems.active_set.program import Metric, Program, Prox, Rows

__all__ = ["Basis", "Matrix", "Metric", "Nearest", "Program", "Prox", "Rows", "nearest"]
