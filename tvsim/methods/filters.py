"""The filters, and how each finds its gain."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

from pydantic import Field

from tvsim.methods.method import Built, Gain, Method, PredictsAndCorrects

if TYPE_CHECKING:
    from tvsim.blocks import Diagram
    from tvsim.methods.reference import Reference
    from tvsim.problems import Problem

Share = Annotated[float, Field(ge=0, le=1)]


class TvEkf(PredictsAndCorrects):
    algorithm = "tv_ekf"
    description = "prediction and correction, blended by a Kalman gain"
    baseline = False
    stand_ins: ClassVar = {"Q": 1, "R": 1}

    Q: Gain | None = None
    R: Gain | None = None
    refresh: int | None = Field(default=None, ge=1, le=10**9)

    def from_reference(self, reference: Reference) -> Built:
        steps = self.steps(reference)
        found: dict[str, Any] = {}
        if self.Q is None:
            found["Q"] = reference.calibration.prediction_covariance(steps)
        if self.R is None:
            found["R"] = reference.calibration.correction_covariance(steps)
        hindsight = f"{' and '.join(found)} taken from the reference path" if found else ""
        return self._built(reference, hindsight, **found)


class _DesignedGain(PredictsAndCorrects):
    baseline = False
    gain = "chosen"
    stand_ins: ClassVar = {"K": 1}

    @classmethod
    def function(cls) -> Callable[..., Diagram]:
        from tvsim.methods.diagrams import tv_contract

        return tv_contract

    def _designed(self, reference: Reference, **how: Any) -> Built:
        design = reference.design(self.steps(reference), **how)
        found = {"theta_scale": reference.change_rate.scale} if design.scheduled else {}
        return self._built(reference, "K designed from the reference path", design, K=design, **found)


class TvContract(_DesignedGain):
    algorithm = "tv_contract"
    description = "prediction and correction, blended by a constant gain"

    K: Gain | None = None
    recipe: Literal["data", "worst_case"] = "data"

    def from_reference(self, reference: Reference) -> Built:
        return self._designed(reference, recipe=self.recipe) if self.K is None else self._built(reference)


class TvContractLpv(_DesignedGain):
    algorithm = "tv_contract_lpv"
    description = "the same, with a gain that follows the data's rate of change"
    scheduled = True

    method: Literal["grid", "lifted", "msos"] = "grid"
    grid: int = Field(default=4, ge=2, le=200)
    nu: Share | None = None
    constant_share: Share = 0.2

    def from_reference(self, reference: Reference) -> Built:
        nu = reference.nu if self.nu is None else self.nu
        schedule = {"method": self.method, "grid": self.grid, "nu": nu}
        return self._designed(reference, recipe="data", constant_share=self.constant_share, **schedule)


class TvContractPointwise(_DesignedGain):
    algorithm = "tv_contract_pointwise"
    description = "the same, with a constant gain for each range of that rate"
    scheduled = True

    cells: int = Field(default=8, ge=1, le=256)
    constant_share: Share = 0.2

    def from_reference(self, reference: Reference) -> Built:
        schedule = {"method": "pointwise", "cells": self.cells}
        return self._designed(reference, recipe="data", constant_share=self.constant_share, **schedule)


class Designed(_DesignedGain):
    algorithm = "designed"
    description = "the constant gain and steps with the least bound on the root-mean-square error"
    chooses_steps = True

    K: Gain | None = None
    #: Whether to choose the step sizes even though the scenario has defaults for them.
    free_steps: bool = False

    def from_reference(self, reference: Reference) -> Built:
        defaults = reference.defaults | ({"alpha": None, "beta": None} if self.free_steps else {})
        given = dict.fromkeys(("K", "alpha", "beta")) | self.completed(defaults)

        def build(problem: Problem, **settings: Any) -> Diagram:
            return self.diagram(problem, predictor=reference.predictor, **settings)

        found = reference.least_bound(build, given)
        listed = ", ".join(f"{name} = {value:.4g}" for name, value in found.items())
        return self._built(reference, f"{listed} designed from the reference path" if found else "", **found)


class Tuned(Method):
    algorithm = "tuned"
    description = "the filter that `tvsim track` chooses from the data alone"
    baseline = False

    def check(self, problem: Problem, **defaults: Any) -> None:
        """It has no settings to get wrong."""

    def from_reference(self, reference: Reference) -> Built:
        system, samples = reference.tuned()
        return Built(system, hindsight=f"tuned on the first {samples:,} samples")
