"""The statements of a program: loop nests that fill arrays, and the loops and branches around them."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from tvsim.codegen.scalars import Array, Expr, Shape, axes_of


@dataclass(eq=False)
class Statement:
    #: The name of the block that it computes, if any.
    origin: str = field(default="", kw_only=True)

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return ()

    @property
    def bodies(self) -> tuple[list["Statement"], ...]:
        return ()

    @property
    def loads(self) -> list[Expr]:
        return [load for expression in self.expressions for load in expression.loads]


@dataclass(eq=False)
class Assign(Statement):
    """`array[index] = value` at each point of `shape`, in row-major order.

    With `combine`, the operation of that name joins all the values for an entry, in any order.
    """

    array: Array
    shape: Shape
    index: tuple[Expr, ...]
    value: Expr
    combine: str = ""
    #: Whether this is the array's only assignment, so that its value may stand in for it.
    defines: bool = False

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return *self.index, self.value

    @property
    def is_whole(self) -> bool:
        return not self.combine and self.shape == self.array.shape and self.index == axes_of(self.shape)

    @property
    def copied(self) -> Array | None:
        """The array of which this makes a plain copy."""
        load = self.value
        same = self.is_whole and load.op == "load" and load.value.shape == self.shape
        return load.value if same and load.args == self.index else None


@dataclass(eq=False)
class Declare(Statement):
    """From here on the array is filled piece by piece, and what it held is forgotten."""

    array: Array


@dataclass(eq=False)
class For(Statement):
    counter: Expr
    start: Expr
    stop: Expr
    body: list[Statement]

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return self.start, self.stop

    @property
    def bodies(self) -> tuple[list[Statement], ...]:
        return (self.body,)


@dataclass(eq=False)
class Branch(Statement):
    condition: Expr
    then: list[Statement]
    otherwise: list[Statement]

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return (self.condition,)

    @property
    def bodies(self) -> tuple[list[Statement], ...]:
        return self.then, self.otherwise


@dataclass(eq=False)
class Leave(Statement):
    """If the condition holds, leave the innermost loop; or, given a status, return it from the function."""

    condition: Expr
    status: str = ""

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return (self.condition,)


def walk(body: list[Statement]) -> Iterator[Statement]:
    for statement in body:
        yield statement
        for inner in statement.bodies:
            yield from walk(inner)
