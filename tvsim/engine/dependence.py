"""Which entries of a traced function's result depend on which entries of an argument.

A plant's output often takes a disturbance at once, and the decision only through its state. Both arrive in one
vector, so only the entries tell a loop through that plant from an algebraic one.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tvsim.compiler.jaxprs import called, interpret
from tvsim.compiler.primitives import ENTRYWISE, REARRANGING, evaluate


class _Value(NamedTuple):
    """`marks` has the value's shape, and then an axis for the argument's entries. A constant has `numbers`."""

    marks: np.ndarray
    numbers: Any = None


def dependence(closed: Any, argument: int) -> np.ndarray:
    """True at (i, j) unless entry i of the result is sure not to depend on entry j of that argument."""
    shape, size = closed.in_avals[argument].shape, closed.in_avals[argument].size

    def constant(numbers: Any, aval: Any) -> _Value:
        return _Value(np.broadcast_to(False, (*aval.shape, size)), numbers)

    def apply(equation: Any, operands: list[_Value]) -> Sequence[_Value]:
        if not any(operand.marks.any() for operand in operands):
            return [constant(None, result.aval) for result in equation.outvars]
        if (function := called(equation)) is not None:
            return interpret(function, operands, constant, apply)
        return [*map(_Value, _through(equation, operands, size))]

    given = [constant(None, aval) for aval in closed.in_avals]
    given[argument] = _Value(np.eye(size, dtype=bool).reshape(*shape, size))
    return interpret(closed, given, constant, apply)[0].marks


def _through(equation: Any, operands: list[_Value], size: int) -> list[np.ndarray]:
    name, shapes = equation.primitive.name, [(*each.aval.shape, size) for each in equation.outvars]
    marks = [operand.marks for operand in operands]
    if name in ENTRYWISE:
        return [np.any([np.broadcast_to(mark, shapes[0]) for mark in marks], axis=0)]
    table = np.concatenate([mark.reshape(-1, size) for mark in marks])
    if name in REARRANGING:
        # Move the entries' numbers, and look their marks up.
        starts = np.cumsum([0, *(mark.size // size for mark in marks)])
        numbers = [np.arange(*starts[i : i + 2]).reshape(mark.shape[:-1]) for i, mark in enumerate(marks)]
        return [table[moved] for moved in evaluate(equation, numbers, int)]
    if name == "dot_general":  # a constant matrix times a vector
        (axes, batched), varies = equation.params["dimension_numbers"], int(not marks[0].any())
        matrix = operands[1 - varies].numbers
        if matrix is not None and not batched[0] and marks[varies].ndim == 2 and len(axes[0]) == 1:
            return [np.tensordot(np.asarray(matrix) != 0, marks[varies], (axes[1 - varies][0], 0))]
    return [np.broadcast_to(table.any(axis=0), shape) for shape in shapes]
