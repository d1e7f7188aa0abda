"""Bound a filter's root-mean-square error, check the bound on a run, and design a better gain by it.

The forecast is poor and the samples are good, so the best gain is well above 1: it undoes the prediction's error.
"""

import numpy as np

import tvsim

problem = tvsim.load_model("ride_hailing", varsigma=0.05)
rng = np.random.default_rng(0)
mean = 500 + 100 * np.sin(np.arange(10_000)[:, None] / 45) * np.ones(5)  # synthetic
y, forecast = rng.normal(mean, 1.3), rng.normal(mean, 200)
inputs = {"mean": mean, "covariance": 1.3**2, "forecast_covariance": 200**2}
steps = {"P": 1, "C": 1, "alpha": 0.28, "beta": 0.23, "predictor": "forecast"}


def measured(loop):
    errors = tvsim.simulate(loop, y, forecast=forecast).x.values - problem.solve(mean)
    return np.sqrt((errors[50:] ** 2).sum(axis=1).mean())


classical = tvsim.prediction_correction(problem, **steps)
certificate = tvsim.certify(classical, **inputs)
print(certificate)
print(f"error with K = 1: computed {measured(classical):.1f}, expected at most {certificate.bound:.1f}")

best = tvsim.design_filter(problem, **steps, **inputs)
print(f"gain with the least bound: computed {best.settings['K']:.1f}, expected 2.8")
print(f"its error: computed {measured(best.system):.1f}, expected at most {best.certificate.bound:.1f}")
