"""One method in a loop with the scenario's plant: the run, its violations and cost, and its margins."""

import copy
import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from tvsim.blocks import Diagram
from tvsim.blocks.block import Signals
from tvsim.compiler.arrays import row_norms
from tvsim.engine import Stepper
from tvsim.errors import CertificateError, DivergenceError, InputError
from tvsim.feedback.limits import other_parts
from tvsim.feedback.loop import default_controller
from tvsim.feedback.margins import Surroundings
from tvsim.feedback.plants import Plant
from tvsim.feedback.resting import Setting
from tvsim.feedback.steps import Choice, StepSearch
from tvsim.feedback.wiring import as_controller, close_loop
from tvsim.methods import Method
from tvsim.problems import Problem
from tvsim.studies.cell import Cell
from tvsim.studies.plants import StudyPlant
from tvsim.studies.schema import ScenarioTable
from tvsim.studies.trial import Stretch, Trial
from tvsim.studies.truth import Truth

if TYPE_CHECKING:
    from tvsim.mean_square.certifier import Certifier


class LoopTrial(Trial):
    """The truth has the regime's plant. The controller knows only the `nominal` one, and its own `problem`."""

    def __init__(
        self, truth: Truth, name: str, table: ScenarioTable, nominal: StudyPlant, problem: Problem
    ) -> None:
        super().__init__(truth, name, table)
        self.nominal, self.problem = nominal.plant, problem
        self.plant = nominal.in_regime(self.regime).plant
        if error := self.regime.sensitivity_error:
            wrong = problem.with_sensitivity((1 + error) * np.asarray(problem.sensitivity))
            self.problem = wrong.estimate_curvature(truth.y)

    @cached_property
    def certifier(self) -> "Certifier":
        self._require_linear_plant()
        if self.regime.sensitivity_error or self.regime.plant:
            raise CertificateError(
                "A certificate measures the error from the loop's equilibrium, which this regime can move away "
                "from the optimizer. Use tvsim.certify on the loop."
            )
        return super().certifier

    def least_bound(self, build: Callable[..., Diagram], given: dict[str, Any]) -> dict[str, Any]:
        self._require_linear_plant()
        return super().least_bound(
            lambda *a, **k: self.closed(build(*a, **k), self.nominal, self.model), given
        )

    def _require_linear_plant(self) -> None:
        if not self.nominal.is_linear:
            raise CertificateError("No certificate covers block 'plant': it is not linear.")

    @cached_property
    def model(self) -> Plant:
        """What the regime has the controller subtract. Exact steps may take the plant in its place."""
        problem, nominal = self.problem, self.nominal
        static = Plant.of(problem.sensitivity, problem.n, nominal.system.noutputs, nominal.dt)
        return nominal.as_model() if self.regime.dynamic_model else static

    def setting(self, plant: Plant, model: Plant) -> Setting:
        return Setting(self.problem, plant, model, self.regime.extrapolate or 1)

    def closed(self, method: Diagram, plant: Plant, model: Plant) -> Diagram:
        controller = as_controller(method, _at_period(model, method.dt), self.regime.extrapolate or 1)
        return close_loop(controller, _at_period(plant, method.dt))

    def surroundings(self, plant: Plant, model: Plant) -> list[Surroundings]:
        """A feeder is judged at two rests: for the mean profiles, and for those that ask for the largest decision."""
        setting, profiles, path = self.setting(plant, model), self.truth.profiles, self.first.target.path
        if profiles is None:
            return [setting.surroundings(path[0], {}, at_rest=False)]
        peak, mean = row_norms(path).argmax(), {"disturbance": profiles[self.first.rows].mean(axis=0)}
        points = [(path[peak], {"disturbance": profiles[peak]}), (path.mean(axis=0), mean)]
        return [setting.surroundings(setting.resting_point(x, at), at, at_rest=True) for x, at in points]


class LoopCell(Cell):
    """A method as the plant's controller. Its violations and its cost are those at the plant's true output."""

    trial: LoopTrial

    def __init__(self, method: Method, trial: LoopTrial) -> None:
        super().__init__(method, trial)
        self.wire(method, trial)
        self.stepper = Stepper(self.system)

    def wire(self, method: Method, trial: LoopTrial) -> None:
        choice = _default_controller(method, trial)
        built = method.model_copy(update=choice.steps).from_reference(trial)
        self.system = trial.closed(built.system, trial.plant, choice.model)
        self.known = {"hindsight": built.hindsight, "steps": " ".join(choice.notes)}
        self.known |= _margins(built.system, choice.model, trial)

    def advance(self, stretch: Stretch, forecast: dict[str, Any]) -> Signals:
        truth, regime, mean = self.trial.truth, self.trial.regime, stretch.target.mean
        clean = mean + regime.data_noise * (truth.y[stretch.rows] - mean)
        problem, part = truth.problem, truth.problem.output
        # Other named data, such as a set point, reach the controller as it sees them.
        others = {name: stretch.y[:, span] for name, span in other_parts(problem).items()}
        others |= {"noise": np.nan_to_num(stretch.y - clean)[:, part]} if regime.added_noise else {}
        drive = clean[:, part] if truth.profiles is None else truth.profiles[stretch.rows]
        outputs, y = self.stepper.run(drive, **forecast, **others), clean.copy()
        x, y[:, part] = outputs["x"], outputs["y"]
        data = problem.disturbance(x, y)  # so that the problem sees the plant's true output
        before = np.vstack([x[0] if self.last is None else self.last, x[:-1]])
        costs = problem.cost(x, data, x_last=before) + problem.regularizer.value(x)
        violations = self.violations(x, data)
        self.violation = violations[self.trial.scored(stretch)].max(initial=self.violation)
        self.average(stretch, mean_violation=violations, mean_cost=costs)
        return {"x": x, "output": y}


def _default_controller(method: Method, trial: LoopTrial) -> Choice:
    """As `feedback_loop` chooses it for the nominal plant, so that a regime tests what was designed."""

    def build(changes: dict[str, Any]) -> Diagram:
        plain = {key: value.name if key == "solver" else value for key, value in changes.items()}
        return method.model_copy(update=plain).from_reference(trial).system

    if not trial.nominal.is_linear or method.chooses_steps:
        return Choice({}, trial.model, [])
    search = StepSearch(build({}), ["problem", *method.keys()], method.completed(trial.defaults), build)
    setting = trial.setting(trial.nominal, trial.model)
    return default_controller(setting, search, trial.regime.dynamic_model is None)


def _margins(method: Diagram, model: Plant, trial: LoopTrial) -> dict[str, Any]:
    """On the regime's own plant. A loop that cannot be judged, as when a gain never settles, has none."""
    try:
        found = [each.around(method).margins()[0] for each in trial.surroundings(trial.plant, model)]
    except (InputError, DivergenceError, np.linalg.LinAlgError) as error:
        return {"margins_cover": f"The margins could not be found: {str(error).partition('. ')[0]}."}
    peak, gain, _, phase, delay = np.transpose([margins[:5] for margins in found])
    rests = "the feeder's rests for the mean data and the largest decision"
    covered = found[0].covered if len(found) == 1 else rests
    cell = {"gain_margin": gain.min(), "phase_margin": phase.min(), "delay_margin": delay.min()}
    return cell | {"sensitivity_peak": peak.max(), "margins_cover": f"The margins cover {covered}."}


def _at_period(plant: Plant, dt: float) -> Plant:
    """A tuned filter counts in samples, so the sampled plant takes its period."""
    system = copy.copy(plant.system)
    system.dt = dt
    return dataclasses.replace(plant, system=system, dt=dt)
