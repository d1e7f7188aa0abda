"""Prediction-correction on the ride-hailing cost, through tvopt's public interface."""

import numpy as np
from numpy_loops import Array, Rides
from scipy.special import expit
from tvopt import costs, prediction, sets, solvers


class RideCost(costs.Cost):
    def __init__(self, rides: Rides, y: Array) -> None:
        super().__init__(sets.R(rides.n, 1), sets.T(1, t_max=len(y)))
        self.rides, self.y, self.smooth = rides, y[:, :, None], 2

    def gradient(self, x: Array, t: float) -> Array:
        return self.rides.quadratic @ x - self.y[round(t)] + expit(x + self.rides.shift)


def prediction_correction(rides: Rides, y: Array, P: int, C: int) -> Array:
    # Until it has a full history tvopt starts otherwise, so its clock begins on two copies of the first sample.
    cost = RideCost(rides, np.vstack([y[:1], y[:1], y]))
    predictor, x, path = (
        prediction.ExtrapolationPrediction(cost, 2),
        np.zeros((rides.n, 1)),
        np.empty(y.shape),
    )
    for k in range(len(y)):
        predictor.update(k + 1)
        if k:
            x = solvers.gradient({"f": predictor}, rides.alpha, x_0=x, num_iter=P)
        x = solvers.gradient({"f": cost.sample(k + 2)}, rides.beta, x_0=x, num_iter=C)
        path[k] = x[:, 0]
    return path
