"""The default controller: step sizes that keep the sensitivity's peak low, a model for exact steps, and the notes."""

import math
from bisect import bisect_left
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cache
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from tvsim.blocks import Diagram
from tvsim.engine.loop import Loop
from tvsim.errors import InputError
from tvsim.feedback.cases import Case
from tvsim.feedback.margins import LinearLoop, Margins, Surroundings
from tvsim.feedback.plants import Plant
from tvsim.solvers import Gradient, Newton

#: The settings of a method that are step sizes.
STEP_SIZES = ("alpha", "beta", "eta")
#: The most Ms. It gives a gain margin of 3 and a phase margin of 38 degrees.
PEAK = 1.5
# Where even the shortest step misses that, a step may raise the peak by this factor.
_ABOVE_FLOOR = 1.1
# A loop with a higher peak has little margin. Exact steps on a plant without dynamics reach 2.
_FRAGILE = 2.2
# The steps are shortened by 2^(−notch/_NOTCHES). A rounded step would depend on its unit.
_NOTCHES = 4096
_REMEDY = "Check the sign and size of the sensitivity, or give the plant's dynamics as model=."
_FILTER = 'That is little margin. For more, take the method "smooth_then_solve" with a small weight.'


class Choice(NamedTuple):
    """The step sizes that were left out, the model that the controller subtracts, and what was found."""

    steps: dict[str, float]
    model: Plant
    notes: list[str]
    margins: Margins | None = None


class StepSearch:
    """The steps of one method in one loop.

    Parameters
    ----------
    method : Diagram
        As built with `settings`.
    keywords : names
        The settings that it takes. A diagram that is already built takes none.
    build : function
        The method with some of those changed.
    """

    def __init__(
        self,
        method: Diagram,
        keywords: Collection[str],
        settings: dict[str, Any],
        build: Callable[[dict[str, Any]], Diagram],
    ) -> None:
        self.method, self.build, self.is_built = method, build, not keywords
        self.keywords, self.settings = keywords, settings
        blocks = [part.traits for part in Loop.of(method).parts]
        solvers = [block.solver for block in blocks if block.solver]
        self.is_newton = bool(solvers) and isinstance(solvers[-1], Newton)
        # A step size would otherwise change the default solver.
        self.fixed = {"solver": solvers[-1]} if solvers and "solver" in keywords else {}
        names = [name for name in STEP_SIZES if name in keywords and not self.is_newton]
        self.given = {name: settings[name] for name in names if settings.get(name) is not None}
        self.defaults = {
            name: float(block.step_size)
            for name in names
            for block in blocks
            if name not in self.given and block.step_size and (block.role == "correction") == (name == "beta")
        }

    def choose(self, surroundings: Surroundings, may_take_model: bool, is_linear: bool) -> Choice:
        """`is_linear` is false if the plant in the surroundings is only a tangent of the real one."""
        own = self._by_own_solver(surroundings, may_take_model, is_linear)
        is_open = self.is_newton and "solver" in self.keywords and self.settings.get("solver") is None
        if not is_open or own.margins is None or own.margins.peak <= _FRAGILE:
            return own
        try:
            search = StepSearch(self.build({"solver": Gradient()}), self.keywords, self.settings, self.build)
            short = search._by_own_solver(surroundings, False, is_linear)
        except InputError:  # the cost allows no gradient steps
            return own
        if not (short.steps and short.margins and short.margins.peak <= PEAK):
            return own
        reason = (
            f"Exact steps would {_outcome(own.margins)}, so the loop takes gradient steps. "
            'solver="newton" prevents it.'
        )
        return short._replace(notes=[reason, *short.notes])

    def _by_own_solver(self, surroundings: Surroundings, may_take_model: bool, is_linear: bool) -> Choice:
        steps, loop = self._shortened(surroundings)
        margins, worst = loop.margins()
        if not (may_take_model and not margins.peak <= PEAK and self._misses_by_exact_steps(loop, steps)):
            silent = not self.defaults and not self.is_newton and not math.isnan(margins.peak)
            notes = [] if silent else self._notes(steps, loop, margins, worst)
            return Choice(steps, surroundings.model, notes, margins)
        missed = _outcome(margins) + _while(worst)
        reason = f"Exact steps cannot be shortened, and on the sensitivity alone they {missed}."
        plant, model = surroundings.plant, surroundings.model
        if is_linear and (plant.system.nstates or plant.delay):
            model = plant.as_model(model.system.D)
            steps, loop = self._shortened(replace(surroundings, model=model))
            margins, worst = loop.margins()
            outcome = (
                f"So the controller takes the plant as its model{_stands(margins)}. model=False prevents it."
            )
        else:
            outcome = f"The plant {'has no dynamics' if is_linear else 'is not linear'}, so S alone is kept."
        notes = [f"{reason} {outcome}", *self._notes(steps, loop, margins, worst)]
        return Choice(steps, model, notes, margins)

    def _misses_by_exact_steps(self, loop: LinearLoop, steps: dict[str, float]) -> bool:
        """Whether even the shortest steps miss the peak, in a case where something moves at once."""
        sizes = self.given | steps
        shortest = self._loops(loop.surroundings, sizes)(_last_notch(loop.surroundings))
        # The named methods without a step size solve each sample, and those outside the chain predict exactly.
        is_exact = self.is_newton or (not self.is_built and not (sizes and loop.method.follows_limits))
        return any(shortest.peak(case) > PEAK for case in loop.cases.each if is_exact or case.slopes.any())

    def _loops(self, surroundings: Surroundings, sizes: dict[str, float]) -> Callable[[int], LinearLoop]:
        """The loop with these sizes shortened by so many notches."""

        @cache
        def loop(notch: int) -> LinearLoop:
            method = self.build(self.fixed | _scaled(sizes, notch)) if sizes else self.method
            return surroundings.around(method)

        return loop

    def _shortened(self, surroundings: Surroundings) -> tuple[dict[str, float], LinearLoop]:
        """The defaults, shortened until no case has too high a peak."""
        if not self.defaults:
            return {}, surroundings.around(self.method)
        loops, last = self._loops(surroundings, self.defaults), _last_notch(surroundings)
        cases, notch, met = loops(0).cases.each, 0, 0
        most = np.full(len(cases), PEAK)
        # A shorter step need not be better in every case, so go round until all are met at one notch.
        for index in cycle(range(len(cases))):
            case = cases[index]
            if loops(notch).peak(case, most[index]) > most[index]:
                floor = loops(last).peak(case)
                most[index] = PEAK if floor < PEAK else _ABOVE_FLOOR * floor
                found = _first(lambda at: loops(at).peak(case, most[index]) <= most[index], notch, last)  # noqa: B023
                met, notch = met if found == notch else 0, found
            if (met := met + 1) == len(cases):
                break
        return _scaled(self.defaults, notch), loops(notch)

    def _notes(self, steps: dict[str, float], loop: LinearLoop, margins: Margins, worst: Case) -> list[str]:
        if math.isnan(margins.peak):
            return [self._instability(self.given | steps, loop, worst)]
        why = "the method's own default" if steps == self.defaults else "the longest that keeps its margins"
        chosen = f"No step was given, so the loop takes {_listed(steps)}, {why}. " if steps else ""
        peak = f"The sensitivity peaks at {margins.peak:.3g}"
        if margins.peak > PEAK:
            peak += _while(worst) + (", which no shorter step mends" if steps else "")
        note = f"{chosen}{peak}. {describe(margins, loop.cases.complete, loop.surroundings.plant)}"
        is_fragile = margins.peak > _FRAGILE and (not steps or worst.slopes.any())
        return [f"{note} {_FILTER}" if is_fragile else note]

    def _instability(self, sizes: dict[str, float], loop: LinearLoop, case: Case) -> str:
        loops, last = self._loops(loop.surroundings, sizes), _last_notch(loop.surroundings)
        lost = [each for each in loop.cases.each if not loops(last).is_stable(each)]
        if lost and lost[0].slopes.any():
            return (
                f"{_while(lost[0]).strip().replace('while', 'While', 1)} the loop is unstable, whatever the step, "
                f"since the plant answers too late. {_REMEDY}"
            )
        fact = f"The linearized loop is unstable{f' with {_listed(sizes)}' if sizes else ''}{_while(case)}."
        if not sizes:
            return f"{fact} Choose a method that moves less in a sample. {_REMEDY}"
        if lost:
            return f"{fact} No step size makes it stable. {_REMEDY}"
        notch = 0
        for each in loop.cases.each:
            notch = _first(lambda at: loops(at).is_stable(each), notch, last)  # noqa: B023
        limit = {name: _rounded_down(size) for name, size in _scaled(sizes, notch).items()}
        return f"{fact} The largest stable step is {_listed(limit)}. Leave the step out to get one with a margin."


def describe(margins: Margins, complete: bool, plant: Plant) -> str:
    """The margins in words, rounded down. One is "without limit" only if that was shown for every case."""

    def stated(value: float, unit: str = "") -> str:
        if value < math.inf:
            return f"of {_rounded_down(value):g}{unit}"
        return "without limit" if complete else "for which no limit was found"

    gain = stated(margins.gain) if margins.gain < math.inf else "of over a million"
    least = ""
    if margins.least_gain > 0.01:
        least = f" (and the gain may fall to {_rounded_up(margins.least_gain):g} of its own)"
    delay = stated(margins.delay / plant.dt, " samples") if margins.delay else "of less than one sample"
    if plant.dt != 1 and 0 < margins.delay < math.inf:
        delay = f"{stated(margins.delay)} ({delay.removeprefix('of ')})"
    channels = ", for all inputs together and for each alone" if plant.n > 1 else ""
    return (
        f"At the plant's input the loop has a gain margin {gain}{least}, a phase margin "
        f"{stated(margins.phase, ' degrees')} and a delay margin {delay}{channels}. They cover {margins.covered}."
    )


def _outcome(margins: Margins) -> str:
    return "leave the loop unstable" if math.isnan(margins.peak) else f"give a peak of {margins.peak:.3g}"


def _stands(margins: Margins) -> str:
    if math.isnan(margins.gain):
        return ""
    low, high = _rounded_up(margins.least_gain), _rounded_down(min(margins.gain, 1e6))
    return f", and tolerates a plant whose gain is {low:g} to {high:g} times the model's"


def _while(case: Case) -> str:
    if not case.active:
        return ""
    names = ", ".join(case.active[:3]) + (f" and {len(case.active) - 3} more" if len(case.active) > 3 else "")
    limit, verb = ("limit", "is") if len(case.active) == 1 else ("limits", "are")
    return f" while the {limit} {names} {verb} active"


def _last_notch(surroundings: Surroundings) -> int:
    """Steps so short that the loop is ten thousand times slower than its plant."""
    slowest = max(min(response.slowest for response in surroundings.responses), 1e-11)
    return math.ceil(-_NOTCHES * math.log2(1e-4 * slowest))


def _first(is_met: Callable[[int], bool], low: int, last: int) -> int:
    """The first notch from `low` on at which a condition is met, or else the last."""
    if is_met(low):
        return low
    while not is_met(high := min(low + 2 * _NOTCHES, last)) and high < last:
        low = high
    return bisect_left(range(high), True, min(low + 1, high), key=is_met)


def _scaled(sizes: dict[str, float], notch: int) -> dict[str, float]:
    return {name: size * 2 ** (-notch / _NOTCHES) for name, size in sizes.items()}


def _rounded_down(value: float) -> float:
    """To three digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return float(f"{math.floor(value / unit + 1e-9) * unit:.3g}")


def _rounded_up(share: float) -> float:
    return math.ceil(100 * share) / 100


def _listed(steps: dict[str, float]) -> str:
    return " and ".join(f"{name} = {step:.4g}" for name, step in steps.items())
