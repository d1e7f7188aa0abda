"""Causal blocks that forecast the data and filter their noise."""

from tvsim.blocks.forecasters.base import Forecaster
from tvsim.blocks.forecasters.gradient_sample import GradientSample
from tvsim.blocks.forecasters.mixture import Mixture
from tvsim.blocks.forecasters.seasonal import SeasonalProfile
from tvsim.blocks.forecasters.trend import DampedTrend, Level
from tvsim.blocks.forecasters.windowed import OutsideForecaster, PeriodicKernel

__all__ = [
    "DampedTrend",
    "Forecaster",
    "GradientSample",
    "Level",
    "Mixture",
    "OutsideForecaster",
    "PeriodicKernel",
    "SeasonalProfile",
]
