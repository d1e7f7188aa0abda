"""Which entries of a traced function's result depend on which entries of an argument.

A plant's output often takes a disturbance at once, and the decision only through its state. Both arrive in one
vector, so only the entries tell a loop through that plant from an algebraic one.
"""

from typing import Any

import numpy as np

_MOVES = (
    "broadcast_in_dim",
    "concatenate",
    "reshape",
    "rev",
    "slice",
    "split",
    "squeeze",
    "stack",
    "transpose",
)
_ENTRYWISE = frozenset(
    """abs add and atan atan2 clamp convert_element_type copy cos div eq exp expm1 floor ge gt integer_pow le log
    log1p logistic lt max min mul ne neg not or pow round select_n sign sin sqrt square sub tan
    tanh""".split()  # noqa: SIM905
)
_CALLS = ("jit", "closed_call", "custom_jvp_call")


def dependence(closed: Any, argument: int) -> np.ndarray:
    """True at (i, j) unless entry i of the result is sure not to depend on entry j of that vector."""
    jaxpr = closed.jaxpr
    (result,), size = jaxpr.outvars, jaxpr.invars[argument].aval.size
    marks = [np.eye(size, dtype=bool) if i == argument else None for i in range(len(jaxpr.invars))]
    (found,) = _follow(jaxpr, marks, dict(zip(jaxpr.constvars, closed.consts, strict=True)), size)
    return np.zeros((result.aval.size, size), bool) if found is None else found


def _follow(jaxpr: Any, given: list[Any], constants: dict[Any, Any], size: int) -> list[Any]:
    """A variable's mark has its shape, then an axis for the argument's entries. None marks no dependence."""
    marks = dict(zip(jaxpr.invars, given, strict=True))

    def read(variables: list[Any]) -> list[Any]:
        return [
            None if hasattr(variable, "val") else marks.get(variable) for variable in variables
        ]  # a literal

    for equation in jaxpr.eqns:
        if any(mark is not None for mark in read(equation.invars)):
            found = _through(equation, read(equation.invars), constants, size)
            marks |= dict(zip(equation.outvars, found, strict=True))
    return read(jaxpr.outvars)


def _through(equation: Any, marks: list[Any], constants: dict[Any, Any], size: int) -> list[Any]:
    name, shapes = equation.primitive.name, [(*each.aval.shape, size) for each in equation.outvars]
    if name in _CALLS:
        return _follow((equation.params.get("jaxpr") or equation.params["call_jaxpr"]).jaxpr, marks, {}, size)
    full = [
        np.zeros((*variable.aval.shape, size), bool) if mark is None else mark
        for variable, mark in zip(equation.invars, marks, strict=True)
    ]
    if name in _ENTRYWISE:
        return [np.any([np.broadcast_to(mark, shapes[0]) for mark in full], axis=0)]
    table = np.concatenate([mark.reshape(-1, size) for mark in full])
    if name in _MOVES:
        # Move the entries' numbers, and look their marks up.
        starts = np.cumsum([0, *(mark.size // size for mark in full)])
        numbers = [np.arange(*starts[i : i + 2]).reshape(mark.shape[:-1]) for i, mark in enumerate(full)]
        moved = equation.primitive.bind(*numbers, **equation.params)
        return [
            table[np.asarray(part)] for part in (moved if equation.primitive.multiple_results else [moved])
        ]
    if name == "dot_general" and (marks[0] is None) != (marks[1] is None):
        (axes, batched), varies = equation.params["dimension_numbers"], int(marks[0] is None)
        other = equation.invars[1 - varies]
        matrix = other.val if hasattr(other, "val") else constants.get(other)
        if matrix is not None and not batched[0] and full[varies].ndim == 2 and len(axes[0]) == 1:
            return [np.tensordot(np.asarray(matrix) != 0, full[varies], (axes[1 - varies][0], 0))]
    return [np.broadcast_to(table.any(axis=0), shape) for shape in shapes]
