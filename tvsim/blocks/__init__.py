"""Blocks, and the diagrams that wire them."""

from tvsim.blocks.averaging import Average
from tvsim.blocks.block import Block
from tvsim.blocks.correction import Correction
from tvsim.blocks.diagram import Diagram, interconnect
from tvsim.blocks.gains import ChangeRate, ScheduledGain, StaticGain
from tvsim.blocks.kalman import KalmanGain
from tvsim.blocks.prediction import Prediction, TaylorPrediction, WindowedPrediction
from tvsim.blocks.predictors import Extrapolation, Forecast, History, as_predictor

__all__ = [
    "Average",
    "Block",
    "ChangeRate",
    "Correction",
    "Diagram",
    "Extrapolation",
    "Forecast",
    "History",
    "KalmanGain",
    "Prediction",
    "ScheduledGain",
    "StaticGain",
    "TaylorPrediction",
    "WindowedPrediction",
    "as_predictor",
    "interconnect",
]
