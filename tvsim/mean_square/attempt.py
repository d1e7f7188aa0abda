"""The proofs of one loop, with one range for its Hessian."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tvsim.errors import CertificateError, InputError
from tvsim.mean_square import assumptions, drives, instability, plant_gain, target
from tvsim.mean_square.certificate import Certificate
from tvsim.mean_square.closing import Closed, TooLarge, too_large
from tvsim.mean_square.drift import Moves, not_at_rest
from tvsim.mean_square.drives import Drive
from tvsim.mean_square.frame import Frame, SplitFrame
from tvsim.mean_square.gain_range import gain_range
from tvsim.mean_square.inputs import Inputs
from tvsim.mean_square.pairing import Pairs, choices
from tvsim.mean_square.program import LARGEST_SIDE, prove
from tvsim.mean_square.proof import Lure, Proof
from tvsim.mean_square.splitting import one_coordinate
from tvsim.mean_square.tracing import Network, Traceable

#: Each mode adds inequalities for the solver, so past this many, nearby ones are merged.
_MOST_MODES = 12
_LARGEST_LINEARIZED = 100
_STABLE = 1 - 1e-12
_MOST_CELLS = 8
#: A cell of the plant's gains is halved as long as that lowers the bound by this share.
_WORTH_HALVING = 0.01


class Cell(NamedTuple):
    """Factors on the plant from `low` to `high`, with their bound. It is infinite where there is no proof."""

    bound: float
    low: float
    high: float
    proof: Any = None
    drive: Any = None


@dataclass(eq=False)
class Attempt:
    """It holds its proofs once it is made, or raises `CertificateError`. `once` keeps what other loops can use.

    With `ends_only`, it proves just the outer cells of a range of gains. That guides a search, and is no certificate.
    """

    loop: Traceable
    network: Network
    inputs: Inputs
    whole: Frame
    gains: Any
    factors: tuple[float, float] | None
    once: Callable[[Any, Callable[[], Any]], Any]
    ends_only: bool

    def __post_init__(self) -> None:
        loop, network, inputs, whole = self.loop, self.network, self.inputs, self.whole
        self.problem, kinds = loop.problem, {call.kind for call in network.calls}
        self.scaled = plant_gain.scaled_networks(loop, network, inputs) if self.factors else lambda _: network
        self.is_linear = whole.slopes.is_quadratic and kinds <= {"gradient", "data"}
        needs_solver = not self.is_linear or inputs.drift is not None or self.factors is not None
        self.small = one_coordinate(network)
        if self.small is None and needs_solver and network.n > LARGEST_SIDE:
            raise too_large(f"it does not split, and has n = {network.n}")
        varying = [call for call in network.calls if call.kind == "gain"]
        self.ranges = {call.block: gain_range(loop, call, whole.slopes, self.gains) for call in varying}
        self.frame: Frame = SplitFrame(whole.slopes, whole.B, _MOST_MODES if needs_solver else network.n)
        if self.small is None or any(self.frame.gain(*each[:2]) is None for each in self.ranges.values()):
            self.frame, self.small = whole, None
        gains = {block: self.frame.gain(*each[:2]) for block, each in self.ranges.items()}
        self.sectors: list[Any] = [
            gains[call.block] if call.kind == "gain" else self.frame.sectors[call.kind]
            for call in network.calls
        ]
        self._closed: dict[tuple[float, Pairs], Closed] = {}
        self._paths: dict[float, target.Path] = {}
        self._drifts: dict[tuple[float, Pairs], Drive] = {}
        self.cells = sorted(self._covering(*(self.factors or (1.0, 1.0))), key=lambda cell: -cell.bound)

    @property
    def bound(self) -> float:
        return self.cells[0].bound

    @cached_property
    def has_plant(self) -> bool:
        return target.has_plant(self.closed(1.0))

    def closed(self, factor: float, pairs: Pairs = ()) -> Closed:
        if (key := (factor, pairs)) not in self._closed:
            network = self.small or self.scaled(factor)
            self._closed[key] = Closed(network, self.sectors, self.frame.count, pairs)
        return self._closed[key]

    def path(self, factor: float) -> target.Path:
        closed, problem, inputs = self.closed(factor), self.problem, self.inputs
        if factor not in self._paths and self.has_plant:
            self._paths[factor] = target.equilibria(closed, problem, inputs)
        elif factor not in self._paths:
            y = target.mean_data(closed, problem, inputs)
            if any(y is each.mean for each in inputs.signals.values()):
                return self.once(id(y), lambda: target.optimizers(problem, y))
            self._paths[factor] = target.optimizers(problem, y)
        return self._paths[factor]

    def _covering(self, low: float, high: float) -> list[Cell]:
        """Cells that cover the range. The worst is halved for as long as that pays."""
        if unstable := [end for end in (high, low) if not self.closed(end).radius < _STABLE]:
            raise self._instability(unstable[0])
        if self.ends_only and low < high:
            width = (high - low) / _MOST_CELLS
            return self._all_proved([self._cell(low, low + width), self._cell(high - width, high)])
        cells = [self._cell(low, high)]
        if low < high and not cells[0].proof:  # no cells will do if an end alone has no proof
            self._all_proved([self._cell(high, high)])
            self._all_proved([self._cell(low, low)])
        while low < high and len(cells) < _MOST_CELLS:
            worst = max(cells, key=lambda cell: cell.bound)
            middle = (worst.low + worst.high) / 2
            halves = [self._cell(worst.low, middle), self._cell(middle, worst.high)]
            if worst.proof and max(half.bound for half in halves) >= (1 - _WORTH_HALVING) * worst.bound:
                break
            cells = [cell for cell in cells if cell is not worst] + halves
        return self._all_proved(cells)

    def _all_proved(self, cells: list[Cell]) -> list[Cell]:
        if unproved := [cell for cell in cells if not cell.proof]:
            raise self._instability((unproved[0].low + unproved[0].high) / 2)
        return cells

    def _cell(self, low: float, high: float) -> Cell:
        if not all(self.closed(end).radius < _STABLE for end in (low, (low + high) / 2, high)):
            return Cell(math.inf, low, high)
        plain = self.closed(low)
        # A pair of proxes across samples needs the limit's push to be bounded, and so a wider meaning of the drift.
        knows_push = self.inputs.drift is None or self.has_plant or self._moves(plain).remembers_push
        for pairs in choices(plain, self.has_plant, knows_push):
            try:
                found = self._proved(low, high, pairs)
            except TooLarge:
                if not pairs:
                    raise
                return self._proved(low, high, ())
            if found.proof:
                return found
        return Cell(math.inf, low, high)

    def _proved(self, low: float, high: float, pairs: Pairs) -> Cell:
        system, drive = self._lure(low, high, pairs)
        if (proof := prove(system, [call.block for call in self.closed(low).calls])) is None:
            return Cell(math.inf, low, high)
        proof = _with_allowance(proof, drive)
        return Cell(math.sqrt(sum(proof.mean_squares())), low, high, proof, drive)

    def _lure(self, low: float, high: float, pairs: Pairs) -> tuple[Lure, Drive]:
        """The system for one factor, or the two ends of a range."""
        middle = (low + high) / 2

        def at(factor: float) -> tuple[Lure, Drive]:
            closed = self.closed(factor, pairs)
            if self.inputs.drift is not None:
                drive = self._drift(factor, pairs)
            elif low == high:
                drive = drives.along_path(closed, self.frame, self.inputs, self.path(factor))
            elif self.inputs.length == 1 and not (closed.calls or closed.shows_decision):
                drive = Drive(closed.step[..., :0], closed.watched[..., :0], {})  # it is linear, and at rest
            else:
                drive = self._moves(closed).of_path(self._moves(self.closed(middle, pairs)))
                target.equilibria(closed, self.problem, self.inputs.at_first_sample())
            return drives.lure(closed, self.frame, self.inputs, drive, self.closed(middle)), drive

        system, drive = at(middle)
        if low == high:
            return system, drive
        ends = [np.concatenate(pair) for pair in zip(at(low)[0].rows, at(high)[0].rows, strict=True)]
        for both, between in zip(ends, system.rows, strict=True):
            if (abs(both.mean(0) - between[0]) > 1e-7 * abs(both).sum((0, 2))[:, None] + 1e-300).any():
                raise CertificateError(
                    "No certificate covers plant_gain here: the loop's rest does not move in a straight line with "
                    "the factor. Certify the loop for single gains instead."
                )
        step, error, probes, factors = ends
        return system._replace(step=step, error=error, probes=probes, factors=factors, is_range=True), drive

    def _moves(self, closed: Closed) -> Moves:
        if not closed.shows_decision:
            raise CertificateError(
                "This loop's output x is not its problem's decision, so no certificate covers a drift, or plant_gain "
                "with a path or a limit. Give the mean's path, and certify the loop for single gains."
            )
        data = target.data_form(closed, self.problem, self.inputs)
        return Moves(closed, self.frame, self.inputs, data, not self.problem.is_smooth)

    def _drift(self, factor: float, pairs: Pairs) -> Drive:
        if (factor, pairs) not in self._drifts:
            closed = self.closed(factor, pairs)
            moves = self._moves(closed)
            if drives.along_path(self.closed(factor), self.frame, self.inputs, self.path(factor)).is_off_rest:
                raise not_at_rest()
            with_push = moves.remembers_push or any(map(closed.needs_push, pairs))
            assert self.inputs.drift is not None
            self._drifts[factor, pairs] = moves.of_size(self.inputs.drift, with_push)
        return self._drifts[factor, pairs]

    def certificate(self, estimated: tuple[str, ...]) -> Certificate:
        assert not self.ends_only
        slopes, drive, ranges = self.frame.slopes, self.cells[0].drive, self.ranges.values()
        offset, on_offset = self._offset()
        estimated += slopes.estimated + ("the range of the gain",) * any(each.estimated for each in ranges)
        presumes = dict.fromkeys(sentence for cell in self.cells for sentence in cell.drive.presumes)
        return Certificate._of(
            [cell.proof for cell in self.cells],
            drive.shares,
            start=max([self.network.start, *(each.start for each in ranges)]),
            assumptions=(
                *assumptions.on_inputs(self.inputs, self.network.inputs, self.has_plant, presumes),
                *assumptions.on_plant(self.factors, self.inputs),
                *on_offset,
                *assumptions.on_problem(self.problem, slopes),
                *(each.origin for each in ranges),
                assumptions.ON_THE_START,
            ),
            estimated=estimated,
            offset=offset,
        )

    def _offset(self) -> tuple[float | None, tuple[str, ...]]:
        """How far the target is from the best decision, and what is to be said of that."""
        if not self.has_plant:
            return 0.0, ()
        if self.problem.sensitivity is None or not self.closed(1.0).shows_decision:
            return None, ()

        def at(factor: float) -> tuple[float, bool]:
            closed, rest = self.closed(factor), self.path(factor).x
            return plant_gain.offset_at(closed, rest, self.problem, self.whole.B, self.inputs)

        low, high = self.factors or (1.0, 1.0)
        try:
            offset, is_right = at(low)
            if low < high:
                offset, is_right = plant_gain.largest_over(lambda factor: at(factor)[0], low, high), False
        except InputError as reason:
            return None, (f"The sensitivity is not the plant's gain, and the offset is not known: {reason}",)
        return offset, tuple(assumptions.on_offset(offset, is_right, low < high))

    def _instability(self, factor: float) -> CertificateError:
        names, radius = self.loop.wiring.names, self.closed(factor).radius
        where = f"with a factor of {factor:.4g} on the plant, " if self.factors else ""
        if self.is_linear and not radius < _STABLE:
            return instability.shown(names, f"{where}it is linear, and has", radius)
        if not self.ranges and self.problem.n <= _LARGEST_LINEARIZED:
            with contextlib.suppress(CertificateError, np.linalg.LinAlgError):
                radius = instability.linearized_radius(
                    self.scaled(factor), self.problem, self.whole, self.inputs, self.path(factor)
                )
                if radius > 1 + 1e-9:
                    how = f"{where}linearized at its equilibrium for the first mean, it has"
                    return instability.shown(names, how, radius)
        return instability.not_ruled_out(names, where, gain_varies=bool(self.ranges))


def _with_allowance(proof: Proof, drive: Drive) -> Proof:
    """With z made larger by what a burn-in can add. The same multipliers hold for any size of it."""
    if drive.opening is None:
        return proof
    columns = np.ones(proof.system.step.shape[2])
    columns[proof.system.groups[2]] = math.sqrt(drive.opening.allowance(proof))
    return proof._replace(system=proof.system.with_rows(lambda rows: rows * columns))
