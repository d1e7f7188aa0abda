"""
Tracking with intervals
=======================

A city caps the vehicles of five ride-hailing companies, from noisy counts of their demand. Which caps are best in the
next half hour, and how sure can it be?

``track`` learns the daily rhythm and the noise from the first half of the rows. We count how often its 90% interval
holds the optimizer of the next sample, on the rows after those.
"""

import numpy as np

import tvsim

k = np.arange(1200)[:, None]  # 25 synthetic days of half hours
mean = (200 + 80 * np.sin(2 * np.pi * k / 48)) * [1.0, 0.8, 0.6, 0.5, 0.3]
counts = np.random.default_rng(0).poisson(mean)

result = tvsim.track("ride_hailing", counts)
tvsim.plot_decisions(result, window=(1056, None)).figure.suptitle("Three days of synthetic demand")

# %%
# The interval in row k is for sample k + 1. It is calibrated on past errors, so it is no certificate.

problem, later = result.filter.problem, slice(result.train, -1)
lower, upper = (end.values[later] for end in result.interval(0.9))
following = problem.solve(counts[1:])[result.train :]
inside = ((lower <= following) & (following <= upper)).mean()
chance = 3 * np.sqrt(0.9 * 0.1 / following.size)  # three standard errors
print(
    f"{inside:.1%} lie inside. Its distance from 0.9: computed {abs(inside - 0.9):.3f}, expected at most {chance:.3f}"
)

best = problem.solve(mean)[later]
error, naive = (
    np.linalg.norm(x[later] - best, axis=1).mean() for x in (result.x.values, problem.solve(counts))
)
print(f"mean error: computed {error:.2f}, expected at most {naive:.2f}, that of solving each sample")
