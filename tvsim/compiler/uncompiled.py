"""A traced function on NumPy's arrays, for one that is called too seldom to repay compiling."""

from collections.abc import Sequence
from itertools import count
from typing import Any

import numpy as np

from tvsim.compiler.jaxprs import called, interpret
from tvsim.compiler.primitives import IN_NUMPY, evaluate

# So many operations take about as long as compiling a small function.
MOST_OPERATIONS = 10_000


class NeedsCompiling(Exception):
    """The function has an operation that NumPy lacks, or long loops."""


def run_in_numpy(function: Any, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The results of a jaxpr, or `NeedsCompiling`."""
    operations = count()

    def run(function: Any, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
        return interpret(function, operands, lambda value, aval: np.asarray(value, aval.dtype), apply)

    def apply(equation: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
        name, given = equation.primitive.name, equation.params
        if next(operations) > MOST_OPERATIONS:
            raise NeedsCompiling
        if name in IN_NUMPY:
            return evaluate(equation, operands)
        if (inner := called(equation)) is not None:
            return run(inner, operands)
        if name == "cond":
            return run(given["branches"][int(operands[0])], operands[1:])
        if name != "while" or given["cond_jaxpr"].out_avals[0].shape:
            raise NeedsCompiling
        first, second = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]
        carry = operands[second:]
        while run(given["cond_jaxpr"], operands[:first] + carry)[0]:
            carry = run(given["body_jaxpr"], operands[first:second] + carry)
        return carry

    return run(function, arguments)
