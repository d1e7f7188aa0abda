"""The form of a traced cost, from the degrees in x and y that its terms can have. In doubt it claims nothing."""

from functools import reduce
from typing import Any

from tvsim.compiler.jaxprs import called, interpret
from tvsim.problems.cost import Form

#: The pairs (degree in x, degree in y) of a value's terms. `MANY` stands for any higher degree, and for no polynomial.
Degrees = frozenset[tuple[int, int]]
MANY = 3
CONSTANT: Degrees = frozenset([(0, 0)])

LINEAR = frozenset(
    """add add_any sub neg reduce_sum cumsum broadcast_in_dim reshape squeeze transpose rev slice split concatenate
    stack unstack pad copy""".split()  # noqa: SIM905
)
#: These are linear as long as their operands at these places are constant.
LINEAR_BESIDE = {
    **dict.fromkeys(("div", "gather", "dynamic_slice"), slice(1, None)),
    **dict.fromkeys(("scatter", "scatter-add"), slice(1, 2)),
    "select_n": slice(1),
}


def form_of(program: Any) -> Form:
    """For a program whose first two arguments are x and y."""
    others = [CONSTANT] * (len(program.jaxpr.invars) - 2)
    (terms,) = _run(program, [frozenset([(1, 0)]), frozenset([(0, 1)]), *others])
    return Form(
        affine_in_y=not any(x > 0 and y > 1 for x, y in terms),
        hessian_depends_on_y=any(x > 1 and y > 0 for x, y in terms),
        is_quadratic=all(x < MANY for x, _ in terms),
    )


def _run(function: Any, arguments: list[Degrees]) -> list[Degrees]:
    def apply(equation: Any, operands: list[Degrees]) -> list[Degrees]:
        if inner := called(equation):
            return _run(inner, operands)
        return [_degrees(equation, operands)] * len(equation.outvars)

    return interpret(function, arguments, lambda *_: CONSTANT, apply)


def _degrees(equation: Any, operands: list[Degrees]) -> Degrees:
    name, every = equation.primitive.name, CONSTANT.union(*operands)
    if name in LINEAR or (name == "convert_element_type" and equation.params["new_dtype"].kind == "f"):
        return every
    if name in LINEAR_BESIDE and all(each == CONSTANT for each in operands[LINEAR_BESIDE[name]]):
        return every
    if name in ("mul", "dot_general"):
        return _times(*operands)
    if name == "square" or (name == "integer_pow" and equation.params["y"] > 0):
        return reduce(_times, operands * min(equation.params.get("y", 2), MANY))
    return frozenset([(MANY * any(x for x, _ in every), MANY * any(y for _, y in every))])


def _times(first: Degrees, second: Degrees) -> Degrees:
    return frozenset((min(a + c, MANY), min(b + d, MANY)) for a, b in first for c, d in second)
