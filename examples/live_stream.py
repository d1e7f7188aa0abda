"""
A live stream with a checkpoint
===============================

A service that decides on each new reading has to survive a restart. A filter that is saved and loaded again decides
as if it had never stopped.
"""

import matplotlib.pyplot as plt
import numpy as np

import tvsim

k = np.arange(800)[:, None]  # synthetic demand, by the half hour
mean = (200 + 80 * np.sin(2 * np.pi * k / 48)) * [1.0, 0.8, 0.6, 0.5, 0.3]
y = 1.0 * np.random.default_rng(0).poisson(mean)
y[700], y[720, 2] = np.nan, np.nan  # a lost sample, and a lost entry

unbroken = tvsim.tune("ride_hailing", y[:600])
unbroken.save("filter.json")
resumed = tvsim.load_filter("filter.json")

expected = np.array([unbroken.step(sample) for sample in y[600:]])
decisions = np.array([resumed.step(sample) for sample in y[600:]])
print(f"last decision after resuming: computed {decisions[-1, 0]:.6f}, expected {expected[-1, 0]:.6f}")

optimizer = resumed.problem.solve(mean[600:])
error = np.linalg.norm(decisions - optimizer, axis=1).mean()
naive = np.linalg.norm(resumed.problem.solve(y[600:700]) - optimizer[:100], axis=1).mean()
print(f"mean error: computed {error:.2f}, expected at most {naive:.2f}, that of solving each sample")

figure, ax = plt.subplots(layout="constrained")
ax.plot(k[600:], optimizer[:, 0], color="black", linestyle="--", label="optimizer at the true mean")
ax.plot(k[600:], decisions[:, 0], label="decision after resuming")
ax.set(xlabel="half hour", ylabel="first company's cap", title="Synthetic demand")
figure.legend(loc="outside lower center", ncols=2)
