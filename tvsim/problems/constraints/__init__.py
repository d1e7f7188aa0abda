"""Linear constraints, whose limits may move with the data and with the last decision."""

from tvsim.problems.constraints.rows import Constraints

__all__ = ["Constraints"]
