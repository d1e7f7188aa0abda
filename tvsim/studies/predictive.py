"""A scenario with `[mpc]`: each method solves the plan, and its error is the distance from exact plans' inputs.

The study's problem only scores a sample. Its data are the outputs and then the reference.
"""

from functools import cached_property
from typing import Any, NoReturn

import control
import numpy as np

from tvsim.blocks import Diagram
from tvsim.blocks.block import Signals
from tvsim.blocks.sampling import sampled
from tvsim.engine import Stepper
from tvsim.errors import CertificateError
from tvsim.feedback.plants import Plant
from tvsim.feedback.wiring import close_loop
from tvsim.methods import Method
from tvsim.methods.baselines import SolveEachSample
from tvsim.predictive import mpc
from tvsim.predictive.objective import Limits, Weights
from tvsim.predictive.plants import Process, merged_system
from tvsim.problems import Problem
from tvsim.problems.model_file import Model
from tvsim.storage.documents import blame
from tvsim.studies.loop_cell import LoopCell
from tvsim.studies.plant_schema import PlantTable
from tvsim.studies.plants import StudyPlant, linear_system
from tvsim.studies.schema import Regime, ScenarioTable
from tvsim.studies.study import Study
from tvsim.studies.trial import Stretch, Trial
from tvsim.studies.truth import Truth


class PredictivePlant(StudyPlant):
    """A linear plant that need not be stable, and so has no gain at rest."""

    def __init__(self, table: PlantTable, dt: float) -> None:
        system = merged_system(linear_system(table, dt), "plant")
        system = sampled(system, dt) if system.dt == 0 else system
        self.table, self.plant = table, Plant.of(system, system.ninputs, system.noutputs, dt, table.delay)
        self.sensitivity = np.ones((system.noutputs, system.ninputs))  # any will do to score a known output

    def process(self, table: ScenarioTable) -> Process:
        start = (_settings(table).get(key) for key in ("initial_state", "last_input"))
        return Process.of(self.plant.system, None, self.plant.dt, self.plant.delay, None, *start)

    def problem(self, model: Model, table: ScenarioTable) -> Problem:
        given, process, (p, m) = _settings(table), self.process(table), self.sensitivity.shape
        with blame("mpc"):
            Q, R, _ = Weights.of(process.model, given["horizon"], given.get("Q", 1), given.get("R"), 0)
            inputs, rate, outputs = map(given.get, ("input_limits", "rate_limit", "output_limits"))
            limits = Limits.of(process.model, inputs, rate, outputs, process.last_input)
        parameters, constraints = {"Q": Q.tolist(), "R": R.tolist()}, {}
        for kind, signal, sides in zip(limits._fields, ("x", "x - x_last", "y"), limits, strict=True):
            if np.isfinite(sides).any():
                parameters[f"least_{kind}"], parameters[f"most_{kind}"] = sides.tolist()
                constraints[kind] = f"least_{kind} <= {signal} <= most_{kind}"
        keys = {"n": m, "data": {"y": p, "reference": p}, "sensitivity": self.sensitivity.tolist()}
        stage = model.table.model_copy(update=keys | {"parameters": parameters, "constraints": constraints})
        return Model(model.name, model.origin, stage).problem()

    def loop(self, table: ScenarioTable, regime: Regime, method: Method) -> Diagram:
        """The controller for this plant, around the regime's."""
        settings = method.completed(table.defaults | {"predictor": regime.predictor, "dt": None})
        settings = {key: value for key, value in settings.items() if method.takes(key) and value is not None}
        function = method.algorithm if isinstance(method, SolveEachSample) else method.function()
        (A, B, C, D), gain = control.ssdata(self.plant.system), 1 + (regime.sensitivity_error or 0)
        model, delay = control.ss(A, gain * B, C, gain * D, self.plant.dt), self.plant.delay
        designed = mpc(model, delay=delay, method=function, method_settings=settings, **_settings(table))
        real = self.in_regime(regime).process(table)
        return close_loop(designed.controller, real.plant, start=real.last_input)


class PredictiveTruth(Truth):
    """The data count as they are. The reference path has the inputs of exact plans on the nominal plant."""

    exact: Diagram

    @cached_property
    def reference(self) -> np.ndarray:
        disturbance, reference = np.hsplit(self.y, 2)
        return Stepper(self.exact).run(disturbance, reference=reference)["x"]

    def _expected(self, rows: slice) -> tuple[np.ndarray, None]:
        return self.y[rows], None


class PredictiveTrial(Trial):
    nominal: PredictivePlant

    @property
    def certifier(self) -> NoReturn:
        raise CertificateError(
            "A certificate counts from the loop's rest, and not from exact plans. Use certify."
        )


class PredictiveCell(LoopCell):
    def wire(self, method: Method, trial: Any) -> None:
        self.system, self.known = trial.nominal.loop(trial.table, trial.regime, method), {}

    def advance(self, stretch: Stretch, forecast: dict[str, Any]) -> Signals:
        seen = np.hstack([np.hsplit(stretch.y, 2)[0], np.hsplit(stretch.target.mean, 2)[1]])
        return super().advance(stretch._replace(y=seen), forecast)  # noise is on the outputs alone


class PredictiveStudy(Study):
    @cached_property
    def plant(self) -> PredictivePlant:
        assert self.table.plant
        with blame("plant"):
            return PredictivePlant(self.table.plant, self.table.dt)

    @property
    def problem(self) -> Problem:
        return self._plain_problem

    @property
    def cell(self) -> type[PredictiveCell]:
        return PredictiveCell

    def trial(self, seed: int, regime: str) -> Trial:
        trial = PredictiveTrial(self._truth(seed), regime, self.table)
        trial.nominal = self.plant
        return trial

    def _draw(self, problem: Problem, seed: int, plant: StudyPlant | None = None) -> Truth:
        truth = PredictiveTruth(problem, self.table, self.values, self.length, seed)
        truth.exact = self._exact
        return truth

    @cached_property
    def _exact(self) -> Diagram:
        with blame("mpc"):
            return self.plant.loop(self.table, Regime(), SolveEachSample())

    def _check_method(self, method: Method) -> None:
        self.plant.loop(self.table, Regime(), method)

    def check(self) -> None:
        _ = self._exact
        super().check()


def _settings(table: ScenarioTable) -> dict[str, Any]:
    assert table.mpc
    return table.mpc.model_dump(exclude_none=True)
