"""Good decisions from the data alone: forecasters, gains and step sizes with nothing to set."""

from tvsim.tuning.forecasting import fit_forecaster
from tvsim.tuning.innovations import InnovationReport, innovation_report
from tvsim.tuning.live import LiveTracker
from tvsim.tuning.periods import find_periods
from tvsim.tuning.result import TrackResult
from tvsim.tuning.tracking import track
from tvsim.tuning.tuned import TunedFilter, load_filter
from tvsim.tuning.tuner import tune

__all__ = [
    "InnovationReport",
    "LiveTracker",
    "TrackResult",
    "TunedFilter",
    "find_periods",
    "fit_forecaster",
    "innovation_report",
    "load_filter",
    "track",
    "tune",
]
