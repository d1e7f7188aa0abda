"""A cvxpy problem as a model in text. Its own expression tree is read, since its reductions can freeze a parameter."""

from __future__ import annotations

import keyword
import re
from collections.abc import Iterator
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from tvsim.compiler.waiting import waiting
from tvsim.errors import InputError
from tvsim.problems.model_file import build_model
from tvsim.problems.problem import Problem
from tvsim.problems.symbolic.operators import as_dense

if TYPE_CHECKING:
    import cvxpy

#: The atoms that are one form of the text, by the name of their class. {0} and {1} are the arguments.
FORMS = {
    **{"NegExpression": "(-{0})", "multiply": "({0}*{1})", "MulExpression": "({0} @ {1})"},
    **{"DivExpression": "({0}/{1})", "QuadForm": "sum({0}*({1} @ {0}))", "Wrap": "{0}"},
}
#: These may take only parameters, which keeps the program quadratic.
OF_DATA = {"exp": "exp({0})", "log1p": "log1p({0})", "log": "log({0})", "logistic": "softplus({0})"}
#: These only move their argument's entries.
MOVES = {"index", "special_index", "reshape", "transpose", "Promote", "broadcast_to"}
#: Each is the largest of some linear forms, or the least, so a variable can stand for it.
LARGEST, LEAST = {"abs", "maximum", "max", "norm_inf"}, {"minimum", "min"}
SIGNS = {"Inequality": "<=", "Equality": "==", "NonPos": "<=", "NonNeg": ">=", "Zero": "=="}
SIGNED = {"nonneg", "nonpos", "pos", "neg", "bounds"}
# A linear expression with a longer text is multiplied out.
LONG = 150
# Its coefficients are read so far from zero that its constant costs them no digit.
FAR = 2.0**200


@waiting("translating the program")
def from_cvxpy(program: cvxpy.Problem, *, hard: Any = (), name: str = "cvxpy") -> Problem:
    """A cvxpy problem, whose Parameters become the data and whose Variables become the variables, by name.

    It must be a quadratic program, with piecewise linear atoms such as `abs`, `pos`, `norm1` and `norm_inf`. It may
    also limit the Euclidean norm of separate entries. No parameter is frozen at its present value. An atom that
    needs a variable of its own gets one, which results leave out.

    Parameters
    ----------
    program : cvxpy.Problem
        It is left as it was. To maximize is to minimize the negative.
    hard : list of cvxpy constraints, optional
        Those that never give way. A variable's own sign and bounds never do.
    name : str

    Returns
    -------
    Problem
        Its parts are in the order of `program.variables()` and `program.parameters()`, with matrices row by row.
        The label of `program.constraints[k]` is "constraint k".

    Raises
    ------
    InputError
        With the expression that cannot be taken.

    Examples
    --------
    >>> import cvxpy as cp
    >>> flow, demand = cp.Variable(2, name="flow", nonneg=True), cp.Parameter(name="demand")
    >>> program = cp.Problem(cp.Minimize(cp.square(flow) @ [1, 3]), [cp.sum(flow) == demand])
    >>> from_cvxpy(program).solve(dict(demand=[4, 8])).round(6)
    array([[3., 1.],
           [6., 2.]])
    """
    import cvxpy

    if not isinstance(program, cvxpy.Problem):
        raise InputError(f"{program!r:.40} is not a cvxpy.Problem.")
    if not program.parameters():
        raise InputError(
            "the cvxpy problem has no Parameter, so no data can move it. Make one of what changes."
        )
    hard = [hard] if isinstance(hard, cvxpy.Constraint) else list(hard)
    if not all(any(each is own for own in program.constraints) for each in hard):
        raise InputError("hard must list some of the cvxpy problem's own constraints.")
    plain = _Translation(program, hard, lifts_all=False)
    try:
        return plain.problem(name)
    except InputError:
        if not plain.has_kinks:
            raise
    # A kink that is neither a term of its own nor part of a strongly convex cost needs a variable after all.
    return _Translation(program, hard, lifts_all=True).problem(name)


class _Translation:
    """The texts, in which each expression has its shape in cvxpy."""

    def __init__(self, program: Any, hard: list[Any], lifts_all: bool) -> None:
        self.names, self.taken = dict[int, str](), set[str]()
        self.variables, self.data = self._named(program.variables()), self._named(program.parameters())
        self.parameters, self.constraints, self.hard = dict[str, Any](), dict[str, str](), list[str]()
        # Each text is kept with its node, so that no id is used again.
        self.texts: dict[tuple[int, bool], tuple[str, Any]] = {}
        self.lifts_all, self.has_kinks = lifts_all, False
        if not program.objective.is_dcp():
            raise _not_convex(program.objective.expr)
        sign = "-" if program.objective.NAME == "maximize" else ""
        self.cost = sign + self.text(program.objective.expr, in_cost=True)
        for place, constraint in enumerate(program.constraints):
            self._constrain(f"constraint {place}", constraint, any(constraint is each for each in hard))
        for variable in program.variables():
            if kinds := [key for key, value in variable.attributes.items() if value and key not in SIGNED]:
                raise _refusal(variable, f"it is {kinds[0]}")
            for place, limit in enumerate(variable.domain):
                self._constrain(f"{self.names[variable.id]} limit {place}", limit, True)

    def problem(self, name: str) -> Problem:
        return build_model(
            self.cost,
            variables=self.variables,
            data=self.data,
            parameters=self.parameters,
            constraints=self.constraints,
            hard=self.hard,
            name=name,
        )

    def text(self, node: Any, in_cost: bool = False) -> str:
        if (id(node), in_cost) not in self.texts:  # so that an atom that is used twice gets one variable
            text = self._translated(node, in_cost)
            if len(text) > LONG and _is_linear(node, throughout=True):  # such as a state after many steps
                text = self._linear(node, node.variables() + node.parameters())
            self.texts[id(node), in_cost] = text, node
        return self.texts[id(node), in_cost][0]

    def _translated(self, node: Any, in_cost: bool) -> str:
        kinds, is_data = _kinds(node), not node.variables()
        if node.ndim > 2 or node.is_complex():
            raise _refusal(node, "it is complex" if node.is_complex() else "it has more than two axes")
        if is_data and not node.parameters():
            return self._constant(node.value)
        if "Leaf" in kinds:
            return self.names[node.id]
        if kinds & (LARGEST | LEAST | {"norm1"}):
            return self._piecewise(node, in_cost)
        if _is_square(node) and _is_euclidean(inner := node.args[0]):
            return self._total(inner, f"{self.text(inner.args[0], in_cost)}**2")
        arguments = [self.text(each, in_cost) for each in node.args]
        if "AddExpression" in kinds:
            return f"({' + '.join(arguments)})"
        if kinds & MOVES:
            return self._moved(node, arguments[0])
        if "Sum" in kinds:
            return self._total(node, arguments[0])
        if "quad_over_lin" in kinds and not node.args[1].variables():
            total = self._total(node, f"{arguments[0]}**2")
            return total if arguments[1] == "1" else f"({total}/{arguments[1]})"
        if "Power" in kinds and not node.p.parameters() and (is_data or node.p.value in (1, 2)):
            return f"({arguments[0]}**{self._constant(node.p.value)})"
        if "huber" in kinds and in_cost:
            return self._huber(node, arguments[0])
        if is_data and _is_euclidean(node):
            return f"sqrt({self._total(node, arguments[0] + '**2')})"
        forms = FORMS | (OF_DATA if is_data else {})
        if kind := next((each.__name__ for each in type(node).__mro__ if each.__name__ in forms), None):
            return forms[kind].format(*arguments)
        if _is_linear(node):
            return self._linear(node, [each for each in node.args if _moves(each)])
        raise _refusal(node, "it is neither linear, quadratic nor piecewise linear")

    def _piecewise(self, node: Any, in_cost: bool) -> str:
        kinds, is_data = _kinds(node), not node.variables()
        is_entrywise = bool(kinds & {"abs", "norm1", "maximum", "minimum"})
        is_kink = (
            in_cost and not self.lifts_all and len(node.args) < 3 and all(a.is_affine() for a in node.args)
        )
        if is_entrywise and (is_data or is_kink):
            self.has_kinks |= not is_data
            text, *others = (self.text(each) for each in node.args)
            for other in others:
                text = f"{'max' if 'maximum' in kinds else 'min'}({text}, {other})"
            text = text if others else f"abs({text})"
        elif is_data:
            raise _refusal(node, "it takes the extreme of some parameters. Give that as a Parameter")
        else:
            shape, forms = (node.args[0] if "norm1" in kinds else node).shape, [*self._forms(node)]
            bound = self._new(self.variables, "_t", shape if is_entrywise else (node.size,))
            for place, form in enumerate(forms):
                self._add(f"{bound} {place}", f"{form} <= {bound}", True)
            text = _shaped(f"(-{bound})" if kinds & LEAST else bound, self.variables[bound], shape)
        return self._total(node, text) if "norm1" in kinds else text

    def _forms(self, node: Any) -> Iterator[str]:
        """Those of which the atom is the largest, or of whose negatives it is the least."""
        kinds = _kinds(node)
        for argument in node.args:
            text = self.text(argument)
            if "AxisAtom" in kinds and "norm1" not in kinds and argument.ndim == 2:
                text = f"{text}.T" if node.axis in (1, -1) else text
            # The size of an argument that is itself convex, or concave, has one sign.
            has_both_signs = bool(kinds & {"abs", "norm1", "norm_inf"})
            if argument.is_convex() and not kinds & LEAST:
                yield text
            if argument.is_concave() and (has_both_signs or kinds & LEAST):
                yield f"(-{text})"

    def _huber(self, node: Any, argument: str) -> str:
        if not node.args[0].is_affine() or self.lifts_all:
            raise _refusal(
                node, "huber needs a linear argument, in a cost that is strongly convex without it"
            )
        return f"(2*huber({argument}, {self.text(node.M)}))"

    def _constrain(self, label: str, constraint: Any, is_hard: bool) -> None:
        sign = SIGNS.get(type(constraint).__name__)
        if sign is None or not constraint.variables():
            raise _refusal(
                constraint, "it is no equality or inequality" if sign is None else "it holds no variable"
            )
        if not constraint.is_dcp():
            raise _not_convex(constraint.expr)
        left, *right = constraint.args
        if sign == "<=" and _is_euclidean(left) and left.variables():
            lefts = [f"norm({self.text(left.args[0])}{'' if left.axis is None else f', axis={left.axis}'})"]
        elif constraint.expr.is_pwl():
            lefts = (
                self._sides(left, LARGEST | {"norm1"}, constraint.size) if sign == "<=" else [self.text(left)]
            )
        else:
            raise _refusal(
                constraint, "it is not piecewise linear. Limit a norm itself, as in cp.norm(x) <= r"
            )
        rights = self._sides(right[0], LEAST, constraint.size) if right else ["0"]
        for place, (low, high) in enumerate(product(lefts, rights)):
            self._add(f"{label}, part {place}" if place else label, f"{low} {sign} {high}", is_hard)

    def _sides(self, side: Any, atoms: set[str], size: int) -> list[str]:
        """An extreme is within a limit if all of its arguments are, so it needs no variable."""
        kinds = _kinds(side) & atoms
        is_entrywise = kinds & {"abs", "maximum", "minimum"} or (kinds and side.args[0].size == 1)
        is_spread = is_entrywise or (size == 1 and kinds - {"norm1"})
        if not is_spread or not all(each.variables() for each in side.args):  # constants alone make no row
            return [self.text(side)]
        return [
            f"abs({self.text(each)})" if kinds & {"abs", "norm_inf", "norm1"} else self.text(each)
            for each in side.args
        ]

    def _add(self, label: str, text: str, is_hard: bool) -> None:
        self.constraints[label] = text
        self.hard += [label] if is_hard else []

    def _total(self, node: Any, text: str) -> str:
        """The sum along the atom's axis."""
        if node.size == 1:
            return f"sum({text})"
        return _shaped(f"sum({text}, axis={np.ravel(node.axis)[0]})", (node.size,), node.shape)

    def _moved(self, node: Any, text: str) -> str:
        source = node.args[0]
        if source.size == 1:
            ones = _shaped(f"ones({node.size})", (node.size,), node.shape)
            return text if node.size == 1 else f"({text}*{ones})"
        entries = np.ravel(node.numeric([np.arange(source.size).reshape(source.shape)])).astype(int)
        text = _shaped(text, source.shape, (source.size,))
        if (np.diff(entries) != 1).any():
            text = f"{text}[{self._constant(entries)}]"
        elif len(entries) < source.size:
            text = f"{text}[{entries[0]}:{entries[-1] + 1}]"
        return _shaped(text, (node.size,), node.shape)

    def _linear(self, node: Any, inputs: list[Any]) -> str:
        """An expression that is affine in these parts of it, by the matrices that its own values show."""
        zeros = {id(each): np.zeros(each.shape) for each in inputs}
        offset = np.ravel(_value(node, dict(zeros)))
        terms = [self._constant(offset)] if offset.any() else []
        for each in {id(each): each for each in inputs}.values():
            units = (FAR * np.eye(1, each.size, entry).reshape(each.shape) for entry in range(each.size))
            columns = [(np.ravel(_value(node, zeros | {id(each): unit})) - offset) / FAR for unit in units]
            matrix = self._new(self.parameters, "c", np.transpose(columns))
            terms.append(f"{matrix} @ {_shaped(self.text(each), each.shape, (each.size,))}")
        return _shaped(f"({' + '.join(terms)})", (node.size,), node.shape)

    def _constant(self, value: Any) -> str:
        if np.ndim(value):
            return self._new(self.parameters, "c", value)
        return f"({value:.17g})" if value < 0 else f"{value:.17g}"

    def _named(self, leaves: list[Any]) -> dict[str, tuple[int, ...]]:
        for leaf in leaves:
            name = re.sub(r"\W+", "_", leaf.name()).strip("_")
            name = f"{name}_" if keyword.iskeyword(name) else name if name.isidentifier() else f"n{name}"
            if name in self.taken:
                raise InputError(f"two Variables or Parameters are called '{name}'. Give each its own name.")
            self.names[leaf.id] = name
            self.taken.add(name)
        return {self.names[leaf.id]: leaf.shape for leaf in leaves}

    def _new(self, table: dict[str, Any], stem: str, value: Any) -> str:
        while (name := f"{stem}{len(table)}") in self.taken:
            stem += "_"
        table[name] = value
        return name


def _kinds(node: Any) -> set[str]:
    return {kind.__name__ for kind in type(node).__mro__}


def _moves(node: Any) -> bool:
    return bool(node.variables() or node.parameters())


def _is_linear(node: Any, throughout: bool = False) -> bool:
    """Whether it is affine in its arguments, or `throughout` in all variables and parameters together."""
    kinds, moving = _kinds(node), [each for each in node.args if _moves(each)]
    if "AffAtom" not in kinds or "cumprod" in kinds or ("DivExpression" in kinds and _moves(node.args[1])):
        return "Leaf" in kinds
    if len(moving) > 1 and kinds & {"BinaryOperator", "kron", "conv", "convolve"}:
        return False
    return not throughout or all(_is_linear(each, True) for each in moving)


def _value(node: Any, known: dict[int, Any]) -> Any:
    """With these values for some of its parts. Those of the user's own variables and parameters stay."""
    if id(node) not in known:
        value = node.numeric([_value(each, known) for each in node.args]) if node.args else node.value
        known[id(node)] = np.reshape(as_dense(value), node.shape)
    return known[id(node)]


def _is_square(node: Any) -> bool:
    return "Power" in _kinds(node) and not node.p.parameters() and bool(node.p.value == 2)


def _is_euclidean(node: Any) -> bool:
    return "Pnorm" in _kinds(node) and bool(node.p == 2)


def _shaped(text: str, shape: tuple[int, ...], wanted: tuple[int, ...]) -> str:
    return text if shape == wanted or max(len(shape), len(wanted)) < 2 else f"reshape({text}, {wanted or 1})"


def _refusal(expression: Any, reason: str) -> InputError:
    return InputError(f"from_cvxpy cannot take {expression!s:.200}: {reason}.")


def _not_convex(node: Any) -> InputError:
    """It names the innermost part that breaks cvxpy's rules."""
    while inner := [each for each in node.args if not each.is_dcp()]:
        node = inner[0]
    return _refusal(node, "by cvxpy's rules it is not convex there. A weight needs Parameter(nonneg=True)")
