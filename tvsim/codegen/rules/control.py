"""Branches and loops. Every loop gets a limit that is fixed in the code."""

from collections.abc import Iterator, Sequence
from typing import Any

from jax.extend.core import Literal

from tvsim.codegen.builder import Tensor
from tvsim.codegen.lowering import Lowering, Rule
from tvsim.codegen.scalars import BOOL, INDEX, Array, Expr, axes_of, cast, clamp, limits, number, select
from tvsim.codegen.statements import Branch

#: The limit of a loop whose condition shows none.
MOST_PASSES = 1_000_000


def _cond(code: Lowering, which: Tensor, *operands: Tensor, branches: Any, **_: Any) -> list[Tensor]:
    choice = clamp(which.entry, 0, len(branches) - 1)
    if choice.op == "number":
        return code.call(branches[choice.value], operands)
    results = [Array(aval.shape, aval.dtype) for aval in branches[0].out_avals]
    body = code.body  # a chain of if and else, whose last branch needs no test
    for position, function in enumerate(branches):
        branch = Branch(choice <= position, [], [], origin=code.origin)
        if position < len(branches) - 1:
            body.append(branch)
        with code.inside(branch.then if position < len(branches) - 1 else body):
            for result, value in zip(results, code.call(function, operands), strict=True):
                code.fill(result, value)
        body = branch.otherwise
    return [Tensor.of(result) for result in results]


class _Carry:
    """The values that a loop hands from pass to pass. Those that never change, or only count, need no memory."""

    def __init__(self, code: Lowering, body: Any, first: int, starts: Sequence[Tensor]) -> None:
        jaxpr = body.jaxpr
        pairs = list(zip(jaxpr.invars[first : first + len(starts)], jaxpr.outvars, strict=False))
        self.code, self.starts = code, starts
        self.arrays = {k: code.variable(starts[k]) for k, (old, new) in enumerate(pairs) if old is not new}
        self.strides = {k: stride for k, pair in enumerate(pairs) if (stride := _stride(jaxpr, *pair))}

    def values(self, passes: Expr | None = None) -> list[Tensor]:
        """After so many passes, or after the loop."""
        values = [Tensor.of(self.arrays[k]) if k in self.arrays else x for k, x in enumerate(self.starts)]
        if passes is not None:  # a count is start + stride·passes, whose bounds are then known
            for k, stride in self.strides.items():
                values[k] = Tensor((), self.starts[k].entry + stride * cast(passes, self.starts[k].dtype))
        return values

    def update(self, values: Sequence[Tensor]) -> None:
        self.code.fill_together(list(self.arrays.values()), [values[k] for k in self.arrays])


def _stride(jaxpr: Any, old: Any, new: Any) -> int:
    """By how much a pass changes a signed integer, or 0 if not by a constant."""
    if old.aval.shape or old.aval.dtype.kind != "i" or old.aval.dtype.itemsize < INDEX.itemsize:
        return 0
    for equation in jaxpr.eqns:
        sign = {"add": 1, "sub": -1}.get(equation.primitive.name)
        if sign and equation.outvars[0] is new:
            for first, second in (equation.invars, equation.invars[::-sign]):
                if first is old and isinstance(second, Literal):
                    return sign * int(second.val)
    return 0


def _scan(
    code: Lowering, *operands: Tensor, jaxpr: Any, length: int, reverse: bool, **given: Any
) -> list[Tensor]:
    if "ft_in" in given:  # from JAX 0.11 on
        fixed, carried = map(len, given["ft_in"].unpack()[:2])
    else:
        fixed, carried = given["num_consts"], given["num_carry"]
    carry = _Carry(code, jaxpr, fixed, operands[fixed : fixed + carried])
    stacks = [code.blank((length, *aval.shape), aval.dtype) for aval in jaxpr.out_avals[carried:]]
    with code.loop(0, length) as passes:
        k = length - 1 - passes if reverse else passes
        rows = [Tensor(x.shape[1:], x[(k, *axes_of(x.shape[1:]))]) for x in operands[fixed + carried :]]
        results = code.call(jaxpr, [*operands[:fixed], *carry.values(passes), *rows])
        for stack, row in zip(stacks, results[carried:], strict=True):
            code.assign(stack, row.shape, (k, *axes_of(row.shape)), row.entry)
        carry.update(results)
    return [*carry.values(), *map(Tensor.of, stacks)]


def _while(
    code: Lowering,
    *operands: Tensor,
    cond_jaxpr: Any,
    body_jaxpr: Any,
    cond_nconsts: int,
    body_nconsts: int,
    **_: Any,
) -> list[Tensor]:
    fixed = cond_nconsts + body_nconsts
    carry = _Carry(code, body_jaxpr, body_nconsts, operands[fixed:])

    def going(values: Sequence[Tensor]) -> Tensor:
        return code.call(cond_jaxpr, [*operands[:cond_nconsts], *values])[0]

    with code.inside([]):  # a trial, only to read the condition
        limit = min(_limits(code, going(carry.values()).entry, carry), default=None)
    with code.loop(0, MOST_PASSES + 1 if limit is None else limit) as passes:
        values = carry.values(passes)
        wanted = going(values)
        code.leave(~code.reduce("|", (), wanted.shape, lambda _, index: wanted[index]).entry)
        code.leave(passes >= MOST_PASSES if limit is None else number(False, BOOL), code.overrun)
        results = code.call(body_jaxpr, [*operands[cond_nconsts:fixed], *values])
        if wanted.shape:  # under vmap, each member of the batch stops on its own
            results = [_where(code, wanted, new, old) for new, old in zip(results, values, strict=True)]
        carry.update(results)
    return carry.values()


def _where(code: Lowering, wanted: Tensor, new: Tensor, old: Tensor) -> Tensor:
    return code.define(new.shape, lambda index: select(wanted[index], new[index], old[index]))


def _limits(code: Lowering, condition: Expr, carry: _Carry) -> Iterator[int]:
    """The numbers of passes that a condition cannot outlast, from each comparison of a count that it requires."""

    def source(value: Expr) -> Expr:
        while value.op == "load" and value.value in code.definitions and not value.value.shape:
            value = code.definitions[value.value]
        return value

    condition = source(condition)
    if condition.op == "&":
        for part in condition.args:
            yield from _limits(code, part, carry)
    elif condition.op in ("<", "<="):
        low, high = map(source, condition.args)
        for k, stride in carry.strides.items():
            count, start = carry.arrays[k][()], carry.starts[k].entry
            if count == (low if stride > 0 else high):
                # The count crosses the widest distance that the bounds allow, a stride at a time.
                room = high.bounds[1] - start.bounds[0] if stride > 0 else start.bounds[1] - low.bounds[0]
                passes = max((room - (condition.op == "<")) // abs(stride) + 1, 0)
                if passes < limits(INDEX)[1]:
                    yield int(passes)


RULES: dict[str, Rule] = {"cond": _cond, "scan": _scan, "while": _while}
