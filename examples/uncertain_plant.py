"""
An uncertain plant
==================

"My plant's gain is known to ±30%, and my input saturates. Which step should I take, and how large can the error get?"

``design_filter`` finds the step with the least bound over that whole range, for a noisy sensor and a drifting load.
We then run the controller on plants across the range.
"""

import control
import matplotlib.pyplot as plt
import numpy as np

import tvsim

plant = control.ss(control.tf(4, [1, 1.2, 4])).sample(0.1)
problem = tvsim.build_model(
    "sum(x**2)/20 + sum((y - 0.5)**2)/2", n=1, d=1, sensitivity=plant, regularizer=tvsim.Box(-1, 1)
)
load = 0.8 * np.sin(np.arange(20_000) / 150)  # synthetic, as is the noise
noise = np.random.default_rng(0).normal(0, 0.3, len(load))

known = dict(mean=load, noise_covariance=0.3**2, plant_gain=(0.7, 1.3))
best = tvsim.design_filter(problem, plant=plant, P=0, K=1, delay=3, **known)
certificate, beta = best.certificate, best.settings["beta"]
print(f"beta = {beta:.4f}", certificate, sep="\n")

# %%
# The bound counts from where each loop would rest. For a gain θ, that is where x/10 + (θx + d − 0.5) vanishes,
# or at a limit. ``certificate.offset`` says how far that can lie from the best decision.

gains, errors = np.linspace(0.7, 1.3, 7), []
for gain in gains:
    loop = tvsim.feedback_loop(problem, gain * plant, beta=beta, delay=3)
    x = tvsim.simulate(loop, load, noise=noise).x.values[:, 0]
    rest = np.clip((0.5 - load) / (0.1 + gain), -1, 1)
    errors.append(np.sqrt(np.mean((x - rest)[200:] ** 2)))
print(f"worst error: computed {max(errors):.4f}, expected at most {certificate.bound:.4f}")

figure, ax = plt.subplots(layout="constrained")
ax.plot(gains, errors, "o-", label="measured, with a synthetic load and noise")
ax.axhline(certificate.bound, color="black", linestyle="--", label="bound for the whole range")
ax.set(xlabel="the plant's gain over the nominal one", ylabel="root-mean-square error")
ax.set_ylim(0, 1.15 * certificate.bound)
ax.legend(loc="lower right")
