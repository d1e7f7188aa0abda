"""Recognizing the diagrams that the certificates cover."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from tvsim.blocks import Correction, Prediction, ScheduledGain, StaticGain
from tvsim.blocks.block import Block, labels, port_names, role_of
from tvsim.design import CertificateError, Contraction, Schedule, contraction_factors
from tvsim.engine.plan import input_ports, output_rows
from tvsim.engine.wiring import Wiring
from tvsim.problems import Problem

_INSTEAD = "Use tvsim.certify for a bound on its root-mean-square error, or expected_error for an estimate."


class ContractLoop(NamedTuple):
    """A `Prediction`, a `Correction` and a static or scheduled gain, wired as in `tv_contract`."""

    prediction: Prediction
    correction: Correction
    gain: StaticGain | ScheduledGain

    @classmethod
    def of(cls, system: Any) -> Self:
        """Find the loop in a diagram, or raise `CertificateError` with the reason that there is none."""
        wiring = Wiring.of(system)
        for block in wiring.systems:
            if role_of(block) and block.uncertified:
                raise _uncovered(block.uncertified)
        places = [_only(wiring, role) for role in cls._fields]
        loop = cls(*(wiring.systems[place] for place in places))
        if any(block.problem != loop.problem for block in loop):
            raise _uncovered("its blocks were built for different problems")
        _check_wires(wiring, *places)
        require_certifiable(loop.problem, int(loop.prediction.steps), loop.prediction.terms)
        return loop

    @property
    def problem(self) -> Problem:
        return self.gain.problem

    @property
    def K(self) -> Any:
        gain: Any = self.gain
        return Schedule(*gain.schedule) if gain.varies else gain.K

    @property
    def wires(self) -> list[str]:
        """The names of w and u, which the user may have changed."""
        return [next(iter(port_names(block.output_labels))) for block in (self.prediction, self.correction)]

    @property
    def factors(self) -> Contraction:
        return contraction_factors(
            self.problem.mu,
            self.problem.L,
            P=int(self.prediction.steps),
            C=int(self.correction.steps),
            alpha=self.prediction.step_size or None,
            beta=self.correction.step_size,
        )


def require_certifiable(problem: Problem, P: int, terms: int, y: np.ndarray | None = None) -> None:
    """Refuse what the paper's theorems do not cover. `terms` is the number of gradients in a prediction."""
    if problem.constraints.moves:
        raise CertificateError(
            "No certificate applies: the constraints move with the data or with the last decision, so the set "
            "that the gain projects onto need not hold the optimizer."
        )
    if P and terms > 1 and problem.hessian_depends_on_y:
        raise CertificateError(
            "No certificate applies: extrapolating a Hessian that depends on y can lose monotonicity. "
            "Use predictor=1, a forecast, or P = 0."
        )
    if y is not None and (seen := problem.estimate_curvature(y).curvature) != problem.curvature:
        raise CertificateError(
            f"These data contradict {problem.curvature}: they need {seen}. "
            "Design and run on problem.estimate_curvature(y)."
        )


def _uncovered(reason: str) -> CertificateError:
    return CertificateError(f"No certificate applies to this diagram: {reason}. {_INSTEAD}")


def _only(wiring: Wiring, role: str) -> int:
    # A subclass may compute anything, so only the class that declares the role counts.
    places = [place for place, block in enumerate(wiring.systems) if vars(type(block)).get("role") == role]
    if len(places) != 1:
        raise _uncovered(
            f"it needs one {role.capitalize()} block, and has {len(places)} among {', '.join(wiring.names)}"
        )
    return places[0]


def _check_wires(wiring: Wiring, prediction: int, correction: int, gain: int) -> None:
    inputs, outputs = wiring.offsets("ninputs"), wiring.offsets("noutputs")
    n, signals = wiring.systems[gain].problem.n, wiring.feeds.shape[1]

    def feed(place: int, port: str) -> sparse.csr_array:
        block: Block = wiring.systems[place]
        return wiring.feeds[inputs[place] + np.array(port_names(labels(block.ports.inputs))[port])]

    def comes_from(rows: sparse.csr_array, place: int) -> bool:
        """Whether the rows pick that block's first output, unchanged."""
        return (
            rows.shape[0] == n and not (rows - sparse.eye_array(n, signals, k=outputs[place])).count_nonzero()
        )

    for place, port, source in (
        (prediction, "x", gain),
        (correction, "w", prediction),
        (gain, "w", prediction),
        (gain, "u", correction),
    ):
        if not comes_from(feed(place, port), source):
            names = wiring.names
            raise _uncovered(f"'{names[place]}' does not take {port} straight from '{names[source]}'")
    taps, rows = output_rows(wiring, ()).get("x", (wiring.taps, []))
    if not comes_from(taps[rows], gain):
        raise _uncovered("its output x is not the gain's own, as happens with an average of the iterates")

    def depends_on_decisions(rows: sparse.csr_array) -> bool:
        upstream: set[int] = set()
        pending = [rows]
        while pending:
            sources = set((np.searchsorted(outputs, pending.pop().indices, side="right") - 1).tolist())
            pending += [
                wiring.feeds[inputs[place] : inputs[place + 1]] for place in sources - upstream - {-1}
            ]
            upstream |= sources
        return bool(upstream & {prediction, correction, gain})

    if depends_on_decisions(feed(correction, "y")):
        raise _uncovered(f"the data of '{wiring.names[correction]}' depend on its decisions, as a plant's do")
    guesses = wiring.feeds[inputs[prediction] + n : inputs[prediction + 1]]
    if wiring.systems[prediction].steps and depends_on_decisions(guesses):
        raise _uncovered("its forecast depends on its own decisions, so the prediction may not contract")
    ports, d = input_ports(wiring), wiring.systems[gain].problem.d
    if len(ports.get("y") or next(iter(ports.values()), ())) != d:
        raise _uncovered(f"it does not take the problem's d = {d} data as its input")
