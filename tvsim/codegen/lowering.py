"""The walk over a jaxpr, which hands each primitive to its rule."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from tvsim.codegen.builder import Builder, Tensor
from tvsim.codegen.scalars import DOUBLE, Array, cast, number

#: A rule takes the lowering, the operands, and by name `out` (the first result's shape and type) and the parameters.
Rule = Callable[..., Tensor | Sequence[Tensor]]

ORIGIN = "tvsim_block_"
_TYPES = {np.dtype(code) for code in "?bhilqBHILQfd"}
# Where a primitive that only calls a function keeps it.
_CALLS = {
    **dict.fromkeys(("jit", "pjit", "remat2", "checkpoint"), "jaxpr"),
    **dict.fromkeys(("closed_call", "core_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"),
}


class Unsupported(Exception):
    """A rule does not cover this use of its primitive. The text completes "it uses ..."."""


class Lowering(Builder):
    """Turns jaxprs into statements.

    Parameters
    ----------
    rules : dict
        The rule for each primitive's name.
    folded : set
        The primitives whose rules fold constants themselves. JAX computes the others on constants.
    origins : list of str
        The block's name for each scope `ORIGIN + str(position)` in the traced function.
    overrun : str
        The status to return from a loop that has no limit of its own, and reaches the general one.
    """

    def __init__(
        self, rules: dict[str, Rule], folded: set[str], origins: Sequence[str], overrun: str
    ) -> None:
        super().__init__()
        self.rules, self.folded, self.origins, self.overrun = rules, folded, origins, overrun

    def call(self, function: Any, operands: Sequence[Tensor]) -> list[Tensor]:
        """Write out a jaxpr, closed or not, on these operands."""
        jaxpr, outer = getattr(function, "jaxpr", function), self.origin
        values = dict(zip(jaxpr.invars, operands, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(function, "consts", ()), strict=True):
            values[variable] = self._literal(value, variable.aval)

        def read(atom: Any) -> Tensor:
            return self._literal(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            scope = str(equation.source_info.name_stack).partition("/")[0]
            self.origin = self.origins[int(scope.removeprefix(ORIGIN))] if scope.startswith(ORIGIN) else outer
            results = self._lower(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        self.origin = outer
        return [read(atom) for atom in jaxpr.outvars]

    def _literal(self, value: Any, aval: Any) -> Tensor:
        if aval.dtype not in _TYPES:
            return self._refused(aval, f"numbers of the type {aval.dtype}")
        return self.constant(np.asarray(value, aval.dtype))

    def _lower(self, equation: Any, operands: list[Tensor]) -> Sequence[Tensor]:
        name, outputs = equation.primitive.name, [variable.aval for variable in equation.outvars]
        if name in _CALLS:
            return self.call(equation.params[_CALLS[name]], operands)
        if (
            name == "call_hi_primitive"
        ):  # newer JAX keeps functions such as einsum whole, and expands them last
            given = [atom.aval for atom in equation.invars]
            shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in given]
            return self.call(
                jax.make_jaxpr(partial(equation.primitive.to_lojax, **equation.params))(*shapes), operands
            )
        types = [atom.aval.dtype for atom in (*equation.invars, *equation.outvars)]
        try:
            if other := [dtype for dtype in types if dtype not in _TYPES]:
                raise Unsupported("random numbers" if "key" in str(other[0]) else f"{other[0]} numbers")
            if not any(aval.size for aval in outputs):
                return [Tensor(aval.shape, number(0, aval.dtype)) for aval in outputs]
            if name not in self.folded and "callback" not in name and all(x.entry.is_known for x in operands):
                results = equation.primitive.bind(*(x.values() for x in operands), **equation.params)
                return [*map(self.constant, results if equation.primitive.multiple_results else [results])]
            if name not in self.rules:
                raise Unsupported(f"the operation '{name}'")
            results = self.rules[name](self, *operands, out=outputs[0], **equation.params)
            return [results] if isinstance(results, Tensor) else results
        except Unsupported as cause:
            return [self._refused(aval, str(cause), operands) for aval in outputs]

    def _refused(self, aval: Any, cause: str, operands: Sequence[Tensor] = ()) -> Tensor:
        owner = f"block '{self.origin}'" if self.origin else "the diagram"
        dtype = aval.dtype if aval.dtype in _TYPES else DOUBLE
        array = Array(aval.shape, dtype, refusal=f"{owner} uses {cause}")
        for x in operands:  # they stay needed, so that the first cause is the one reported
            self.store(array, [0], cast(x[[0] * len(x.shape)], dtype))
        return Tensor.of(array)
