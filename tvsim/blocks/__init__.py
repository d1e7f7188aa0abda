"""Blocks, the diagrams that wire them, and the named methods."""

from tvsim.blocks.averaging import Average
from tvsim.blocks.block import Block
from tvsim.blocks.correction import Correction
from tvsim.blocks.diagram import Diagram, interconnect
from tvsim.blocks.gains import ChangeRate, ScheduledGain, StaticGain
from tvsim.blocks.kalman import KalmanGain
from tvsim.blocks.methods import (
    agt,
    online_gradient,
    prediction_correction,
    smooth_then_solve,
    solve_each_sample,
    tv_contract,
    tv_ekf,
    windowed,
)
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
    "agt",
    "as_predictor",
    "interconnect",
    "online_gradient",
    "prediction_correction",
    "smooth_then_solve",
    "solve_each_sample",
    "tv_contract",
    "tv_ekf",
    "windowed",
]
