"""The methods that the filters are measured against."""

from __future__ import annotations

from pydantic import Field

from tvsim.methods.method import Corrects, Gain, Method, PredictsAndCorrects
from tvsim.storage.documents import Positive


class PredictionCorrection(PredictsAndCorrects):
    algorithm = "prediction_correction"
    description = "prediction steps, then correction steps"
    gain = "fixed"


class OnlineGradient(Corrects):
    algorithm = "online_gradient"
    description = "correction steps alone"
    gain = "fixed"

    average: bool = False


class Agt(Corrects):
    algorithm = "agt"
    description = "a Taylor prediction, then correction steps"

    Q: Gain | None = None
    R: Gain | None = None


class Windowed(Method):
    algorithm = "windowed"
    description = "a step on straight lines fitted to the last gradients"

    m: int | None = None
    p: int | None = None
    eta: Positive | None = None


class SolveEachSample(Method):
    algorithm = "solve_each_sample"
    description = "solve for each sample as if it had no noise"


class SmoothThenSolve(Method):
    algorithm = "smooth_then_solve"
    description = "average the data exponentially, then solve"

    weight: float = Field(default=0.3, gt=0, le=1)
