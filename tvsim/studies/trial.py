"""One seed in one regime: what every method there sees, and what its tuning is taken from."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tvsim.analysis.calibration import Calibration, second_moment
from tvsim.analysis.target import Target
from tvsim.blocks import Diagram, Extrapolation, as_predictor
from tvsim.engine import Stepper
from tvsim.errors import CertificateError
from tvsim.methods.reference import Reference
from tvsim.studies.schema import ScenarioTable
from tvsim.studies.truth import Truth, generator

if TYPE_CHECKING:
    from tvsim.mean_square.certifier import Certifier


class Stretch(NamedTuple):
    rows: slice
    y: np.ndarray
    forecast: np.ndarray | None
    target: Target


class Trial(Reference):
    """`name` is that of the regime."""

    def __init__(self, truth: Truth, name: str, table: ScenarioTable) -> None:
        self.truth, self.name, self.regime, self.table = truth, name, table.regimes[name], table
        self.problem, self.defaults = truth.problem, table.defaults
        self.first = next(self._stretches())

    def stretches(self) -> Iterator[Stretch]:
        """The whole run. A long one is made again for each method, so that it is never all in memory."""
        return iter([self.first]) if len(self.truth.stretches) == 1 else self._stretches()

    def whole(self) -> Stretch:
        """The run as one stretch, which a certificate needs."""
        if len(self.truth.stretches) > 1:
            most = len(self.first.y)
            raise CertificateError(f"A certificate is made for runs of up to {most:,} samples of this model.")
        return self.first

    def scored(self, stretch: Stretch) -> slice:
        """Its rows after the burn-in."""
        return slice(max(self.table.burn_in - stretch.rows.start, 0), None)

    @property
    def scored_samples(self) -> int:
        return len(self.truth.y) - self.table.burn_in

    @property
    def training_rows(self) -> np.ndarray:
        return self.first.y[: self.table.train or len(self.truth.y) // 2]

    @cached_property
    def predictor(self) -> Any:
        if self.regime.predictor != "learned":
            return as_predictor(self.regime.predictor, self.problem, gaps=True, dt=self.table.dt)
        from tvsim.tuning import fit_forecaster

        forecaster = fit_forecaster(self.training_rows)
        forecaster.dt = self.table.dt  # it counts in samples, so any period will do
        return forecaster

    @property
    def predictor_hindsight(self) -> str:
        return {
            "forecast": "the forecast is made from the mean path",
            "learned": f"the forecaster is fitted on the first {len(self.training_rows):,} samples",
        }.get(str(self.regime.predictor), "")

    @cached_property
    def calibration(self) -> Calibration:
        return Calibration(self.first.target, self.first.y, self.predictor, self.first.forecast)

    def tuned(self) -> tuple[Diagram, int]:
        from tvsim.tuning import tune

        return tune(self.problem, self.training_rows).system, len(self.training_rows)

    @cached_property
    def certifier(self) -> "Certifier":
        """For this run's own noise. What is left of real data after smoothing is not white, so none is presumed."""
        from tvsim.mean_square.certifier import Certifier

        _, y, forecast, target = self.whole()
        if np.isnan(y).any():
            raise CertificateError("No certificate covers a run with missing samples.")
        estimated = ("the mean path",) if self.truth.source in ("file", "demand") else ()
        data = {"mean": target.mean, "samples": y}
        return Certifier(data, {"forecast_samples": forecast}, estimated=estimated)

    def least_bound(self, build: Callable[..., Diagram], given: dict[str, Any]) -> dict[str, Any]:
        from tvsim.mean_square.certifier import Certifier
        from tvsim.mean_square.design import least_bound

        _, y, forecast, target = self.first
        others = {} if forecast is None else {"forecast_covariance": second_moment(forecast - target.mean)}
        white = Certifier({"mean": target.mean, "covariance": second_moment(y - target.mean)}, others)
        design = least_bound(self.problem, build, given, white)
        return {name: design.settings[name] for name in design.chosen}

    def _stretches(self) -> Iterator[Stretch]:
        regime = self.regime
        if regime.forecast_error:
            extrapolation = Stepper(Extrapolation(self.problem, regime.forecast_order, gaps=True))
        for rows, target in self.truth.targets():
            rng = generator(self.truth.seed, f"regime {self.name}", rows)
            y, mean, forecast = self.truth.y[rows], target.mean, None
            if regime.data_noise != 1:
                y = mean + regime.data_noise * (y - mean)
            if regime.added_noise:
                y = rng.normal(0, regime.added_noise, y.shape) + y
            if regime.predictor == "forecast":
                forecast = rng.normal(mean, regime.forecast_noise)
                if regime.forecast_error:
                    error = extrapolation.run(y)["y_hat"] - mean
                    error[: rows.start == 0] = 0.0  # nothing is extrapolated for sample 0
                    forecast += regime.forecast_error * error
            yield Stretch(rows, y, forecast, target)
