"""One method in a loop with the scenario's plant: the run, its violations and cost, and its margins."""

import contextlib
import copy
import dataclasses
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from tvsim.blocks import Diagram
from tvsim.blocks.block import Signals
from tvsim.compiler.arrays import row_norms
from tvsim.design import CertificateError
from tvsim.engine import Stepper
from tvsim.errors import DivergenceError, InputError
from tvsim.feedback.loop import at_the_plant
from tvsim.feedback.margins import gain_margin, phase_margin
from tvsim.feedback.plants import Plant
from tvsim.feedback.steps import STEP_SIZES, choose_steps, unconstrained
from tvsim.feedback.wiring import as_controller, close_loop
from tvsim.methods import Method
from tvsim.problems import Problem
from tvsim.studies.cell import Cell
from tvsim.studies.plants import LoopTruth, StudyPlant, with_curvature
from tvsim.studies.schema import Regime, ScenarioTable
from tvsim.studies.trial import Stretch, Trial
from tvsim.studies.violations import worst_violation

if TYPE_CHECKING:
    from tvsim.mean_square.certifier import Certifier


class LoopTrial(Trial):
    """The truth has the regime's plant. The controller knows only the `nominal` one, and its own `problem`."""

    truth: LoopTruth

    def __init__(
        self,
        truth: LoopTruth,
        name: str,
        regime: Regime,
        table: ScenarioTable,
        nominal: StudyPlant,
        problem: Problem,
    ) -> None:
        super().__init__(truth, name, regime, table)
        self.nominal, self.problem = nominal.plant, problem
        self.plant = nominal.in_regime(regime).plant
        if regime.sensitivity_error:
            wrong = problem.with_sensitivity((1 + regime.sensitivity_error) * np.asarray(problem.sensitivity))
            self.problem = with_curvature(wrong, truth.y)

    @cached_property
    def unconstrained(self) -> "LoopTrial":
        twin = copy.copy(self)
        twin.problem = unconstrained(self.problem)
        return twin

    @cached_property
    def certifier(self) -> "Certifier":
        self._require_linear_plant()
        if self.regime.sensitivity_error or self.regime.plant:
            raise CertificateError(
                "A certificate measures the error from the loop's equilibrium, which this regime can move away "
                "from the optimizer. Use tvsim.certify on the loop."
            )
        return super().certifier

    def _as_designed_for(self, method: Diagram) -> Diagram:
        self._require_linear_plant()
        return self.closed(method, self.nominal)

    def _require_linear_plant(self) -> None:
        if not self.nominal.is_linear:
            raise CertificateError("No certificate covers block 'plant': it is not linear.")

    def closed(self, method: Diagram, plant: Plant) -> Diagram:
        static = Plant.of(self.problem.sensitivity, self.problem.n, self.problem.d, self.table.dt)
        model = self.nominal if self.regime.dynamic_model else static
        controller = as_controller(method, _at_period(model, method.dt), self.regime.extrapolate or 1)
        return close_loop(controller, _at_period(plant, method.dt))


class LoopCell(Cell):
    """A method as the plant's controller. Its violations and its cost are those at the plant's true output."""

    trial: LoopTrial

    def __init__(self, method: Method, trial: LoopTrial) -> None:
        super().__init__(method, trial)
        steps, notes = _steps(method, trial)
        built = method.model_copy(update=steps).from_reference(trial)
        self.system = trial.closed(built.system, trial.plant)
        self.known = {"hindsight": built.hindsight, "steps": " ".join(notes)} | _margins(self.system, trial)
        self.stepper, self.last = Stepper(self.system), trial.truth.x0
        self.violations: list[np.ndarray] = []
        self.cost = 0.0

    def advance(self, stretch: Stretch, forecast: dict[str, Any]) -> Signals:
        truth, regime, mean = self.trial.truth, self.trial.regime, stretch.target.mean
        clean = mean + regime.data_noise * (truth.y[stretch.rows] - mean)
        noise = {"noise": np.nan_to_num(stretch.y - clean)} if regime.added_noise else {}
        drive = clean if truth.profiles is None else truth.profiles[stretch.rows]
        outputs = self.stepper.run(drive, **forecast, **noise)
        problem, x, y, scored = truth.problem, outputs["x"], outputs["y"], self.trial.scored(stretch)
        data = y - x @ np.asarray(problem.sensitivity).T  # so that the problem sees the plant's true output
        self.violations.append(worst_violation(problem, x, data, self.last)[scored])
        self.cost += (problem.cost(x, data) + problem.regularizer.value(x))[scored].sum()
        self.last = x[-1]
        return {"x": x, "output": y}

    def measures(self) -> dict[str, Any]:
        violation = np.concatenate(self.violations)
        mean_cost = self.cost / self.trial.scored_samples
        return {"mean_cost": mean_cost, "violation": violation.max(), "mean_violation": violation.mean()}


def _steps(method: Method, trial: LoopTrial) -> tuple[dict[str, float], list[str]]:
    """As `feedback_loop` chooses them for the nominal plant, so that a regime tests what was designed."""
    settings = method.completed(trial.defaults)

    def transfer(changes: dict[str, Any]) -> Any:
        plain = {key: value.name if key == "solver" else value for key, value in changes.items()}
        system = method.model_copy(update=plain).from_reference(trial.unconstrained).system
        return at_the_plant(trial.closed(system, trial.nominal), 0.0)

    if not trial.nominal.is_linear or method.chooses_steps or not set(STEP_SIZES) & {*method.keys()}:
        return {}, []
    return choose_steps(method.from_reference(trial).system, method.keys(), settings, transfer)


def _margins(loop: Diagram, trial: LoopTrial) -> dict[str, float]:
    """The worse of two equilibria: for the mean disturbance, and for the one that asks for the largest decision."""
    truth, first = trial.truth, trial.first
    peak = row_norms(first.target.path).argmax()
    rest = first.target.mean.mean(axis=0), first.target.mean[peak]
    inputs = (
        rest if truth.profiles is None else (truth.profiles[first.rows].mean(axis=0), truth.profiles[peak])
    )
    with contextlib.suppress(InputError, DivergenceError):  # a gain that never settles has no margin
        transfers = [at_the_plant(loop, *point) for point in zip(inputs, rest, strict=True)]
        margins = {"gain_margin": gain_margin, "phase_margin": phase_margin}
        return {name: np.min([margin(L) for L in transfers]) for name, margin in margins.items()}
    return {}


def _at_period(plant: Plant, dt: float) -> Plant:
    """A tuned filter counts in samples, so the sampled plant takes its period."""
    system = copy.copy(plant.system)
    system.dt = dt
    return dataclasses.replace(plant, system=system, dt=dt)
