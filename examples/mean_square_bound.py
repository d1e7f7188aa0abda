"""
A bound beside its run
======================

Demand is measured well, but its forecast is poor. How large can a filter's error get, and which gain is best?

``certify`` bounds the root-mean-square error from the diagram itself. We check the bound on a run, and then let
``design_filter`` find the gain with the least bound. That gain is well above 1, since it undoes the prediction's error.
"""

import matplotlib.pyplot as plt
import numpy as np

import tvsim

problem = tvsim.load_model("ride_hailing", varsigma=0.05)
rng = np.random.default_rng(0)
mean = 500 + 100 * np.sin(np.arange(10_000)[:, None] / 45) * np.ones(5)  # synthetic
y, forecast = rng.normal(mean, 1.3), rng.normal(mean, 200)
inputs = {"mean": mean, "covariance": 1.3**2, "forecast_covariance": 200**2}
steps = {"P": 1, "C": 1, "alpha": 0.28, "beta": 0.23, "predictor": "forecast"}

classical = tvsim.prediction_correction(problem, **steps)
certificate = tvsim.certify(classical, **inputs)
print(certificate)

best = tvsim.design_filter(problem, **steps, **inputs)
print(f"gain with the least bound: computed {best.settings['K']:.1f}, expected 2.8")

# %%
# Single errors pass the bound. What it covers is their root mean square over a long run.

figure, ax = plt.subplots(layout="constrained")
for name, loop, bound in [
    ("K = 1", classical, certificate.bound),
    ("designed K", best.system, best.certificate.bound),
]:
    x = tvsim.simulate(loop, y, forecast=forecast).x.values
    errors = np.linalg.norm(x - problem.solve(mean), axis=1)[50:]
    rms = np.sqrt(np.cumsum(errors**2) / np.arange(1, len(errors) + 1))
    print(f"error with {name}: computed {rms[-1]:.1f}, expected at most {bound:.1f}")

    (line,) = ax.plot(rms[:400], label=f"{name}: RMS so far")
    ax.plot(errors[:400], color=line.get_color(), alpha=0.2)
    ax.axhline(bound, color=line.get_color(), linestyle="--", label=f"{name}: bound")
ax.set(xlabel="sample", ylabel="distance to the optimizer", title="Errors on synthetic demand", ylim=(0, 230))
ax.legend(ncols=2, loc="upper center")
