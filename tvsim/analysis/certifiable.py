"""Recognizing the diagrams that the certificates cover."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from tvsim.blocks import Correction, Prediction, ScheduledGain, StaticGain
from tvsim.blocks.block import port_names
from tvsim.blocks.traits import Role
from tvsim.design import CertificateError, Contraction, Schedule, contraction_factors
from tvsim.engine.loop import Loop, Part
from tvsim.engine.plan import output_rows
from tvsim.problems import Problem
from tvsim.problems.curvature import is_flat

LAST_IN_COST = (
    "its cost depends on the last decision, so the run and its target minimize different costs. "
    "Leave that term out and slow the filter by its gain, or measure the error by simulation"
)
FLAT_COST = (
    "its Hessian is singular, so a step need not contract. Add a term such as 0.01*sum(x**2). If it is curved "
    "along its equalities, add their squared residuals, which leaves the optimizer alone"
)

_INSTEAD = "Use tvsim.certify for a bound on its root-mean-square error, or expected_error for an estimate."


class ContractLoop(NamedTuple):
    """A `Prediction`, a `Correction` and a static or scheduled gain, wired as in `tv_contract`."""

    prediction: Prediction
    correction: Correction
    gain: StaticGain | ScheduledGain

    @classmethod
    def of(cls, system: Any) -> Self:
        """Find the loop in a diagram, or raise `CertificateError` with the reason that there is none."""
        view = Loop.of(system)
        if reasons := [p.traits.uncertified for p in view.parts if p.traits.role and p.traits.uncertified]:
            raise _uncovered(reasons[0])
        parts = [_only(view, role) for role in ("prediction", "correction", "gain")]
        loop = cls(*(part.system for part in parts))
        if any(block.problem != loop.problem for block in loop):
            raise _uncovered("its blocks were built for different problems")
        _check_wires(view, *parts)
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
    if problem.smooth.form.depends_on_last or is_flat(problem.smooth):
        raise CertificateError(
            f"No certificate applies: {FLAT_COST if is_flat(problem.smooth) else LAST_IN_COST}."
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


def _only(loop: Loop, role: Role) -> Part:
    # A subclass may compute anything, so only the class that declares the role counts.
    parts = [part for part in loop.having(role) if "role" in vars(type(part.system))]
    if len(parts) != 1:
        raise _uncovered(
            f"it needs one {role.capitalize()} block, and has {len(parts)} among {', '.join(loop.wiring.names)}"
        )
    return parts[0]


def _check_wires(loop: Loop, prediction: Part, correction: Part, gain: Part) -> None:
    wiring, problem = loop.wiring, gain.problems[0]

    def comes_from(rows: sparse.csr_array, source: Part) -> bool:
        """Whether the rows pick that block's first output, unchanged."""
        first = sparse.eye_array(problem.n, rows.shape[1], k=wiring.offsets("noutputs")[source.place])
        return rows.shape[0] == problem.n and not (rows - first).count_nonzero()

    for part, port, source in (
        (prediction, "x", gain),
        (correction, "w", prediction),
        (gain, "w", prediction),
        (gain, "u", correction),
    ):
        if not comes_from(loop.feed(part, port), source):
            raise _uncovered(f"'{part.name}' does not take {port} straight from '{source.name}'")
    taps, rows = output_rows(wiring, ()).get("x", (wiring.taps, []))
    if not comes_from(taps[rows], gain):
        raise _uncovered("its output x is not the gain's own, as happens with an average of the iterates")
    if loop.on_the_way_back(loop.feed(correction, "y")):
        raise _uncovered(f"the data of '{correction.name}' depend on its decisions, as a plant's do")
    guesses = wiring.feeds[wiring.spans("ninputs")[prediction.place]][problem.n :]
    if prediction.system.steps and loop.on_the_way_back(guesses):
        raise _uncovered("its forecast depends on its own decisions, so the prediction may not contract")
    if len(loop.inputs.get(loop.data, ())) != problem.d:
        raise _uncovered(f"it does not take the problem's d = {problem.d} data as its input")
