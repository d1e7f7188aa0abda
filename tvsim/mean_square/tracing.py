"""A diagram as a linear system that marked calls close: read from its blocks, or refused with the reason."""

import graphlib
import inspect
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from tvsim.analysis.certifiable import FLAT_COST, LAST_IN_COST
from tvsim.blocks import KalmanGain
from tvsim.blocks.block import split
from tvsim.blocks.structure import separate
from tvsim.blocks.traits import traits_of
from tvsim.compiler.arrays import traced_solve
from tvsim.engine.adapters import Untraceable, as_blocks
from tvsim.engine.loop import Loop
from tvsim.engine.plan import Plan, make_plan
from tvsim.engine.wiring import Wiring
from tvsim.errors import CertificateError, InputError
from tvsim.mean_square.affine import Affine, Hessian, Interpreter, Opaque, Value
from tvsim.mean_square.marking import MARK, marked_sample
from tvsim.problems import Problem
from tvsim.problems.curvature import is_flat

_MOST_ENTRIES = 6e7  # a chain of J calls on n entries has about n·J² coefficients
_SIGNAL = Opaque("", "")
_SOLVE = inspect.unwrap(traced_solve).__name__
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne", "select_n", "cond", "while")


class Call(NamedTuple):
    """A marked call, with the numbers of the variables that hold its argument and its result."""

    kind: str
    block: int
    argument: np.ndarray
    result: np.ndarray
    details: tuple[Value, ...]


class Network(NamedTuple):
    """Linear equations among numbered variables, of which 0 is the constant 1.

    Row i of `matrix` gives variable i's next value if it is a state, and its present one if it is the argument
    of a call or an entry of x or y. Only the states, inputs and calls on which x depends are listed.
    """

    matrix: sparse.csr_array
    inputs: dict[str, np.ndarray]
    states: np.ndarray
    calls: list[Call]
    x: np.ndarray
    #: A plant's output, if the diagram shows it; else empty.
    y: np.ndarray
    #: The size of the decision.
    n: int
    #: The first sample at which the equations hold.
    start: int


@dataclass(frozen=True)
class Traceable:
    """A loop with a block for each system, their order, and the one problem that they solve."""

    view: Loop
    wiring: Wiring
    plan: Plan
    problem: Problem

    @classmethod
    def of(cls, system: Any) -> "Traceable":
        loop = Loop.of(system)
        try:
            wiring = as_blocks(loop.wiring)
            plan = make_plan(wiring)
        except Untraceable as reason:
            raise CertificateError(
                f"No certificate covers a block whose form cannot be read. {reason}."
            ) from None
        except graphlib.CycleError:
            raise CertificateError("No certificate covers an algebraic loop. Put a delay in it.") from None
        try:
            problem = loop.problem
        except InputError as reason:
            raise CertificateError(f"No certificate applies: {reason}") from None
        _require_covered(problem, loop.problems[problem].name)
        kalman = [part for part in loop.parts if isinstance(part.system, KalmanGain)]
        if holding := [part.name for part in kalman if part.system.refresh > 1]:
            raise CertificateError(
                f"No certificate covers block '{holding[0]}': with refresh above 1 it holds its gain and its "
                "covariance between refreshes, so the gain's range is not known. Use refresh=1."
            )
        shapes = {route.name: route.shape for route in plan.outputs}
        if "x" not in shapes or (shapes["x"] != (problem.n,) and not loop.plant):
            raise CertificateError(
                f"The diagram needs the decision as its output x, with n = {problem.n} entries."
            )
        return cls(loop, wiring, plan, problem)

    def rewired(self, feeds: sparse.csr_array) -> "Traceable":
        wiring = replace(self.wiring, feeds=feeds)
        return replace(self, wiring=wiring, plan=make_plan(wiring))

    def trace(self, fed: Collection[str]) -> Network:
        """The equations. Inputs that are not `fed` stay zero."""
        with jax.enable_x64(True):
            return _Tracer(self, fed).trace()


def _require_covered(problem: Problem, block: str) -> None:
    if problem.constraints.moves:
        reason = "its set moves with the data or the last decision, so it need not hold x*. Use simulate"
    elif problem.smooth.form.depends_on_last:
        reason = LAST_IN_COST
    elif is_flat(problem.smooth):
        reason = FLAT_COST
    elif problem.hessian_depends_on_y:
        reason = "its Hessian depends on y. Use certify_run, the paper's certificate"
    elif not problem.affine_in_y:
        reason = "its gradient is not affine in y. Transform the data so that it is"
    else:
        return
    raise CertificateError(f"No certificate covers the problem of block '{block}': {reason}.")


class _NoRoom(Exception):
    """There are more variables than the forms have columns."""


@dataclass
class _Tracer:
    loop: Traceable
    fed: Collection[str]
    #: The variables that the marked calls of one sample take up, and how many such calls there are.
    taken: int = 0
    count: int = 0
    calls: list[Call] = field(default_factory=list)
    definitions: list[tuple[np.ndarray, Value]] = field(default_factory=list)

    def __post_init__(self) -> None:
        structure, self.numbers = separate(self.loop.wiring.systems, whole_problems=True)
        self.program = marked_sample(self.loop.plan, structure, tuple(self.loop.wiring.names))
        self.inputs = dict(sorted(self.loop.plan.inputs))
        initial = [split(block.initial_state, block.ports.state) for block in self.loop.wiring.systems]
        self.initial = jax.tree.leaves(initial)

    def trace(self) -> Network:
        states, start = self._settle()
        sizes = [math.prod(shape) for shape in self.inputs.values()] + [state.size for state in self.initial]
        width = 1 + sum(sizes) + self.taken + 3 * self.loop.problem.n + self.loop.problem.d
        while True:
            try:
                return self._network(states, width, start)
            except _NoRoom:  # affine forms decide branches that hid further calls
                width *= 2

    def _network(self, states: list[Value], width: int, start: int) -> Network:
        self.interpreter = Interpreter(width, partial(self._marked, record=self._record))
        self.taken, self.count, self.calls, self.definitions = 1, 0, [], []
        inputs = {name: self._new(shape) for name, shape in self.inputs.items() if name in self.fed}
        varying = {
            at: self._new(self.initial[at].shape) for at, state in enumerate(states) if state is _SIGNAL
        }
        *following, x, y = self._sample(
            self.interpreter,
            [varying[at][1] if at in varying else state for at, state in enumerate(states)],
            {name: value for name, (_, value) in inputs.items()},
        )
        self.definitions += [(numbers, following[at]) for at, (numbers, _) in varying.items()]
        decision, output = (self._new(shown.shape)[0] for shown in self.program.out_avals[-2:])
        self.definitions += [(decision, x), (output, y)]
        matrix = self._matrix(width)
        needed = self._needed(matrix, decision)
        for numbers, value in reversed(self.definitions):
            if isinstance(value, Opaque) and needed[numbers].any():
                raise self._nonlinear(value)
        is_shown = not isinstance(y, Opaque) and needed[np.setdiff1d(matrix[output].indices, 0)].all()
        state_numbers = np.concatenate([np.zeros(0, int), *(numbers for numbers, _ in varying.values())])
        return Network(
            matrix,
            {name: numbers for name, (numbers, _) in inputs.items() if needed[numbers].any()},
            state_numbers[needed[state_numbers]],
            [call for call in self.calls if needed[call.result].any()],
            decision,
            output if is_shown else output[:0],
            self.loop.problem.n,
            start,
        )

    def _sample(self, interpreter: Interpreter, states: list[Value], inputs: dict[str, Value]) -> list[Value]:
        every = [inputs.get(name, np.zeros(shape)) for name, shape in self.inputs.items()]
        return interpreter.run(self.program, [*self.numbers, *states, *every])

    def _settle(self) -> tuple[list[Value], int]:
        """Run until the states that no input reaches, such as counters, are at rest. The others are signals."""
        states, start = list(self.initial), 0
        interpreter = Interpreter(0, partial(self._marked, record=self._count))
        inputs = dict.fromkeys(self.fed, _SIGNAL)
        patience = 50 + len(states) + max((len(state) for state in states if state.ndim > 1), default=0)
        for sample in range(patience + len(states) + 1):
            self.taken = self.count = 0
            following = self._sample(interpreter, states, inputs)[:-2]
            changed = [
                at
                for at, (now, then) in enumerate(zip(states, following, strict=True))
                if now is not _SIGNAL and (isinstance(then, Opaque) or not np.array_equal(now, then))
            ]
            if not changed:
                break
            for at in changed:
                is_signal = isinstance(following[at], Opaque) or sample >= patience
                states[at], start = (_SIGNAL, start) if is_signal else (following[at], sample + 1)
        return states, start

    def _marked(self, equation: Any, operands: list[Value], record: Callable[..., Value]) -> Value:
        argument, *details = operands or [None]
        if equation.primitive is MARK:
            kind, block = equation.params["kind"], equation.params["block"]
            size = equation.invars[0].aval.size
        elif isinstance(argument, Hessian) and equation.params.get("name") == _SOLVE:
            if len(equation.invars[1].aval.shape) != 1:
                return None
            kind, block, size = "inverse", int(argument.scope), self.loop.problem.n
            argument, *details = details
        else:
            return None
        if kind == "hessian":
            is_whole = isinstance(details[0], np.ndarray) and abs(details[0] - 1) < 1e-12
            return (Hessian if is_whole else Opaque)(str(block), "the Hessian")
        self._limit(block)
        return record(kind, block, size, argument, *details)

    def _count(self, kind: str, block: int, size: int, *_: Value) -> Value:
        self.taken += size + self.loop.problem.n
        return _SIGNAL

    def _limit(self, block: int) -> None:
        self.count += 1
        if self.count**2 * max(self.loop.problem.n, self.loop.problem.d, 5) > _MOST_ENTRIES:
            raise CertificateError(
                f"This program is too large to finish: block '{self.loop.wiring.names[block]}' takes a sample "
                f"past {self.count:,} calls of the gradient and the prox. Use fewer steps."
            )

    def _record(self, kind: str, block: int, size: int, argument: Value, *details: Value) -> Value:
        if kind == "project" and self._is_feasible(argument):
            return argument
        if kind != "gain" and any(isinstance(detail, Affine | Opaque) for detail in details):
            argument = Opaque(str(block), "mul")
        elif kind == "prox" and not details[0] >= 0:
            argument = Opaque(str(block), "a prox with a negative step")
        numbers, (result, value) = self._new((size,))[0], self._new((self.loop.problem.n,))
        self.definitions.append((numbers, argument))
        self.calls.append(Call(kind, block, numbers, result, details))
        return value

    def _is_feasible(self, point: Value) -> bool:
        """Whether it is a convex combination of results of the prox, which a projection leaves in place."""
        if not isinstance(point, Affine):
            return False
        first = point.rows[[0]]
        starts = {call.result[0] for call in self.calls if call.kind in ("prox", "project")}
        if not set(first.indices) <= starts or first.data.min(initial=0) < 0 or abs(first.sum() - 1) > 1e-15:
            return False
        alike = sparse.diags_array(first.data, offsets=first.indices, shape=point.rows.shape)
        return not (point.rows - alike).count_nonzero()

    def _new(self, shape: tuple[int, ...]) -> tuple[np.ndarray, Affine]:
        start, self.taken = self.taken, self.taken + math.prod(shape)
        if self.taken > self.interpreter.width:
            raise _NoRoom
        return np.arange(start, self.taken), self.interpreter.variables(start, shape)

    def _matrix(self, width: int) -> sparse.csr_array:
        known = [(numbers, value) for numbers, value in self.definitions if not isinstance(value, Opaque)]
        parts = [sparse.csr_array((0, width)), *(self.interpreter.rows(value) for _, value in known)]
        rows, owners = sparse.vstack(parts, format="coo"), np.concatenate([[], *(each for each, _ in known)])
        if not np.isfinite(rows.data).all():
            raise CertificateError("No certificate covers this diagram: a block computes NaN or infinity.")
        return sparse.csr_array((rows.data, (owners.astype(int)[rows.row], rows.col)), (width, width))

    def _needed(self, matrix: sparse.csr_array, x: np.ndarray) -> np.ndarray:
        """Whether x depends on each variable, at any later time."""
        links = [np.broadcast_arrays(x[0], x)]
        for call in self.calls:
            links += [np.broadcast_arrays(call.result, call.argument[0])]
            links += [np.broadcast_arrays(call.argument[0], call.argument)]
        ends = np.concatenate(links, axis=1)
        graph = abs(matrix) + sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), matrix.shape)
        needed = np.zeros(matrix.shape[0], bool)
        needed[breadth_first_order(graph, x[0], return_predecessors=False)] = True
        return needed

    def _nonlinear(self, cause: Opaque) -> CertificateError:
        names = self.loop.wiring.names
        block = f"block '{names[int(cause.scope)]}'" if cause.scope.isdecimal() else "the wiring"
        source = traits_of(self.loop.wiring.systems[int(cause.scope)] if cause.scope.isdecimal() else None)
        if source.solver and source.uncertified:
            return CertificateError(
                f"No certificate covers {block}: {source.uncertified}. Use solver='gradient'."
            )
        if cause.operation in ("mul", "dot_general", "div"):
            what = "multiplies or divides by a signal"
        elif cause.operation in _COMPARISONS:
            what = "branches on a signal"
        else:
            what = f"applies {cause.operation} to a signal"
        return CertificateError(
            f"No certificate covers {block}: it {what}, and only the gradient, the prox and a Kalman or "
            "scheduled gain may be nonlinear. Make it linear, or use expected_error for an estimate."
        )
