"""The walk over a jaxpr, which hands each primitive to its rule."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tvsim.codegen.builder import Builder, Tensor
from tvsim.codegen.scalars import DOUBLE, Array, cast, number
from tvsim.compiler.jaxprs import called, interpret, scope_of
from tvsim.compiler.primitives import evaluate

#: A rule takes the lowering, the operands, and by name `out` (the first result's shape and type) and the parameters.
Rule = Callable[..., Tensor | Sequence[Tensor]]

ORIGIN = "tvsim_block_"
_TYPES = {np.dtype(code) for code in "?bhilqBHILQfd"}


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
        outer = self.origin

        def apply(equation: Any, operands: list[Tensor]) -> Sequence[Tensor]:
            scope = scope_of(equation)
            self.origin = self.origins[int(scope.removeprefix(ORIGIN))] if scope.startswith(ORIGIN) else outer
            return self._lower(equation, operands)

        results = interpret(function, operands, self._literal, apply)
        self.origin = outer
        return results

    def _literal(self, value: Any, aval: Any) -> Tensor:
        if aval.dtype not in _TYPES:
            return self._refused(aval, f"numbers of the type {aval.dtype}")
        return self.constant(np.asarray(value, aval.dtype))

    def _lower(self, equation: Any, operands: list[Tensor]) -> Sequence[Tensor]:
        name, outputs = equation.primitive.name, [variable.aval for variable in equation.outvars]
        if (function := called(equation)) is not None:
            return self.call(function, operands)
        types = [atom.aval.dtype for atom in (*equation.invars, *equation.outvars)]
        try:
            if other := [dtype for dtype in types if dtype not in _TYPES]:
                raise Unsupported("random numbers" if "key" in str(other[0]) else f"{other[0]} numbers")
            if not any(aval.size for aval in outputs):
                return [Tensor(aval.shape, number(0, aval.dtype)) for aval in outputs]
            if name not in self.folded and "callback" not in name and all(x.entry.is_known for x in operands):
                return [*map(self.constant, evaluate(equation, [x.values() for x in operands]))]
            if name not in self.rules:
                raise Unsupported(f"the operation '{name}'")
            results = self.rules[name](self, *operands, out=outputs[0], **equation.params)
            return [results] if isinstance(results, Tensor) else results
        except Unsupported as cause:  # the export fails only if the result turns out to be needed
            return [self._refused(aval, str(cause), operands) for aval in outputs]

    def _refused(self, aval: Any, cause: str, operands: Sequence[Tensor] = ()) -> Tensor:
        owner = f"block '{self.origin}'" if self.origin else "the diagram"
        dtype = aval.dtype if aval.dtype in _TYPES else DOUBLE
        array = Array(aval.shape, dtype, refusal=f"{owner} uses {cause}")
        for x in operands:  # they stay needed, so that the first cause is the one reported
            self.store(array, [0], cast(x[[0] * len(x.shape)], dtype))
        return Tensor.of(array)
