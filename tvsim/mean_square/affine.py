"""Running a traced function on affine forms in place of numbers, which proves it linear or shows where it is not.

A value is a NumPy array if it is constant, an `Affine` if it is affine in the variables, and else `Opaque`.
Only the operations listed here keep a value affine, so one that is unknown can only lead to a refusal.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from tvsim.compiler.jaxprs import called, interpret, opened, scope_of
from tvsim.compiler.primitives import LINEAR_IN, MOVES, evaluate

_LARGEST_JACOBIAN = 4_000_000


class Affine(NamedTuple):
    """An array whose flattened entries are `rows` times the variables. Variable 0 is the constant 1."""

    shape: tuple[int, ...]
    rows: sparse.csr_array


class Opaque(NamedTuple):
    """A value that is not affine, with the scope and the operation that first made it so."""

    scope: str
    operation: str


class Hessian(Opaque):
    """The cost's Hessian at some point, as long as nothing is done to it."""


Value = Any


class Interpreter:
    """`width` is the number of variables. `marked(equation, operands)` gives a call's value, or None if it is none."""

    def __init__(self, width: int, marked: Callable[[Any, list[Value]], Value]) -> None:
        self.width, self.marked = width, marked

    def variables(self, start: int, shape: tuple[int, ...]) -> Affine:
        ends = np.arange((size := math.prod(shape)) + 1)  # several times faster than eye_array
        return Affine(shape, sparse.csr_array((np.ones(size), start + ends[:-1], ends), (size, self.width)))

    def rows(self, value: Value) -> sparse.csr_array:
        if isinstance(value, Affine):
            return value.rows
        entries = np.asarray(value, float).ravel()
        starts = np.r_[0, np.cumsum(entries != 0)]
        parts = entries[entries != 0], np.zeros(starts[-1], int), starts
        return sparse.csr_array(parts, shape=(entries.size, self.width))

    def run(self, closed: Any, arguments: Sequence[Value], scope: str = "") -> list[Value]:
        return interpret(
            closed,
            arguments,
            lambda value, aval: np.asarray(value, aval.dtype),
            lambda equation, operands: self._apply(equation, operands, scope or scope_of(equation)),
        )

    def _apply(self, equation: Any, operands: list[Value], scope: str) -> list[Value]:
        name, settings = equation.primitive.name, equation.params
        if (result := self.marked(equation, operands)) is not None:
            return [result]
        if (function := called(equation)) is not None:
            return self.run(function, operands, scope)
        results = None
        if name == "while":
            results = self._while(operands, scope, **settings)
        elif name == "scan":
            results = self._scan(equation, operands, scope)
        elif name == "cond" and _is_constant(operands[0]):
            results = self.run(settings["branches"][int(operands[0])], operands[1:], scope)
        elif name == "select_n" and _is_constant(operands[0]) and len(np.unique(operands[0])) == 1:
            results = [operands[1 + int(operands[0].flat[0])]]
        elif name == "and" and any(_is_constant(operand) and not operand.any() for operand in operands):
            results = [np.zeros(equation.outvars[0].aval.shape, equation.outvars[0].aval.dtype)]
        elif all(map(_is_constant, operands)):
            # A callback or a random number may differ from one sample to the next.
            results = None if equation.effects or "callback" in name else evaluate(equation, operands)
        elif not any(isinstance(operand, Opaque) for operand in operands):
            results = self._linear(equation, operands)
        if results is None:
            cause = next((each for each in operands if isinstance(each, Opaque)), Opaque(scope, name))
            return [Opaque(*cause)] * len(equation.outvars)
        return results

    def _while(self, operands: list[Value], scope: str, **settings: Any) -> list[Value] | None:
        first, second = settings["cond_nconsts"], settings["cond_nconsts"] + settings["body_nconsts"]
        carry = operands[second:]
        while _is_constant(goes_on := self.run(settings["cond_jaxpr"], operands[:first] + carry, scope)[0]):
            if not goes_on:
                return carry
            carry = self.run(settings["body_jaxpr"], operands[first:second] + carry, scope)
        return None

    def _scan(self, equation: Any, operands: list[Value], scope: str) -> list[Value] | None:
        """A loop of fixed length that only carries values, as `fori_loop` makes."""
        body = equation.params["jaxpr"]
        inner = opened(body)[0]
        pairs = zip([*equation.invars, *equation.outvars], [*inner.invars, *inner.outvars], strict=True)
        if any(outside.aval.shape != inside.aval.shape for outside, inside in pairs):
            return None
        fixed = len(operands) - len(equation.outvars)
        carry = operands[fixed:]
        for _ in range(equation.params["length"]):
            carry = self.run(body, operands[:fixed] + carry, scope)
        return carry

    def _linear(self, equation: Any, operands: list[Value]) -> list[Value] | None:
        name = equation.primitive.name
        varying = {place for place, operand in enumerate(operands) if isinstance(operand, Affine)}
        if any(result.aval.dtype != np.float64 for result in equation.outvars):
            return None
        shape = equation.outvars[0].aval.shape
        if name in MOVES:
            return self._moved(equation, operands, varying)
        if name in ("add", "add_any", "sub"):
            left, right = (self.rows(_spread(operand, shape)) for operand in operands)
            return [_simplest(shape, left - right if name == "sub" else left + right)]
        if not any(varying <= places for places in LINEAR_IN.get(name, ())):
            return None
        place = min(varying)
        if name in ("mul", "div", "neg"):
            rows = _spread(operands[place], shape).rows.copy()
            with np.errstate(all="ignore"):
                factor = -1.0 if name == "neg" else operands[1 - place] if name == "mul" else 1 / operands[1]
                rows.data *= np.repeat(np.broadcast_to(factor, shape).ravel(), np.diff(rows.indptr))
            return [_simplest(shape, rows)]
        if name in _MATRICES and (matrix := _MATRICES[name](equation, operands, place)) is not None:
            return [_simplest(shape, matrix @ operands[place].rows)]
        return self._by_jacobian(equation, operands, sorted(varying))

    def _moved(self, equation: Any, operands: list[Value], varying: set[int]) -> list[Value] | None:
        """An operation that only moves entries does the same to the numbers of their rows."""
        data = range(len(operands))[MOVES[equation.primitive.name]]
        if not varying <= set(data):
            return None
        numbered, count = list(operands), 1
        for place in data:
            shape = operands[place].shape
            numbered[place] = np.arange(count, count := count + math.prod(shape), dtype=float).reshape(shape)
        parts = [self.rows(operands[place]) for place in data]
        rows = parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")
        results = evaluate(equation, numbered)
        if equation.params.get("fill_value") is not None or not all((each >= 1).all() for each in results):
            return None
        return [_simplest(each.shape, _picked(rows, each.ravel().astype(int) - 1)) for each in results]

    def _by_jacobian(self, equation: Any, operands: list[Value], varying: list[int]) -> list[Value] | None:
        """For the rarer operations that are known to be linear."""
        shape, zeros = equation.outvars[0].aval.shape, [np.zeros(operands[at].shape) for at in varying]
        if max(math.prod(shape), *(each.size for each in zeros)) ** 2 > _LARGEST_JACOBIAN:
            return None

        def function(values: list[Any]) -> Any:
            given = dict(enumerate(operands)) | dict(zip(varying, values, strict=True))
            return equation.primitive.bind(*given.values(), **equation.params)

        rows = self.rows(function(zeros))
        for place, jacobian in zip(varying, jax.jacfwd(function)(zeros), strict=True):
            rows = rows + sparse.csr_array(np.reshape(jacobian, (rows.shape[0], -1))) @ operands[place].rows
        return [_simplest(shape, rows)]


def _is_constant(value: Value) -> bool:
    return not isinstance(value, Affine | Opaque)


def _simplest(shape: tuple[int, ...], rows: sparse.csr_array) -> Value:
    rows.eliminate_zeros()
    return Affine(shape, rows) if rows.indices.any() else rows.sum(1).reshape(shape)


def _picked(rows: sparse.csr_array, numbers: np.ndarray) -> sparse.csr_array:
    return rows if np.array_equal(numbers, np.arange(rows.shape[0])) else rows[numbers]


def _spread(value: Value, shape: tuple[int, ...]) -> Value:
    if not isinstance(value, Affine):
        return np.broadcast_to(value, shape)
    numbers = np.broadcast_to(np.arange(value.rows.shape[0]).reshape(value.shape), shape)
    return Affine(shape, _picked(value.rows, numbers.ravel()))


def _sum_matrix(equation: Any, operands: list[Value], place: int) -> sparse.csr_array:
    shape, source = equation.outvars[0].aval.shape, operands[place]
    sums = np.expand_dims(np.arange(math.prod(shape)).reshape(shape), equation.params["axes"])
    rows = np.broadcast_to(sums, source.shape).ravel()
    return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (sums.size, len(rows)))


def _product_matrix(equation: Any, operands: list[Value], place: int) -> sparse.csr_array | None:
    """The matrix that a plain product of vectors and matrices applies to its operand at `place`."""
    summed, batched = equation.params["dimension_numbers"]
    shape, constant = operands[place].shape, operands[1 - place]
    if batched[0] or len(summed[0]) != 1 or max(len(shape), constant.ndim) > 2:
        return None
    numbers = np.moveaxis(np.arange(math.prod(shape)).reshape(shape), summed[place][0], -1)
    numbers = numbers.reshape(-1, numbers.shape[-1])
    factor = np.moveaxis(constant, summed[1 - place][0], -1).reshape(-1, numbers.shape[-1])
    spread = np.broadcast_arrays(*((numbers[:, None], factor) if place == 0 else (numbers, factor[:, None])))
    starts = np.arange(0, spread[0].size + 1, numbers.shape[-1])
    return sparse.csr_array((spread[1].ravel(), spread[0].ravel(), starts), (len(starts) - 1, numbers.size))


_MATRICES = {"reduce_sum": _sum_matrix, "dot_general": _product_matrix}
