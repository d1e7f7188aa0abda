"""
A worst case against its certificate
====================================

Sensors may be biased, and not just noisy. The paper's Theorem 2 designs a gain for any noise of a given size.
Can such noise break its bound?

The worst case is a ramp at the full drift, with the errors of the forecast and of the samples at their limit and
aimed against the ramp. We try each way to share that limit between the two.
"""

import matplotlib.pyplot as plt
import numpy as np

import tvsim

design = tvsim.design_static_gain(67, 50, zeta_p=0.3, zeta_c=0.3, drift=20)
print(f"K: computed {design.K:.3f}, expected 0.827")
print(f"bound: computed {design.bound:.3f}, expected 72.709")

# One step of 0.7 on this cost contracts by 0.3. A bias b in the forecast moves w by 0.7·b, and so on.
loop = tvsim.tv_contract(tvsim.load_model("tracking"), K=design, alpha=0.7, beta=0.7, predictor="forecast")
path, angles, errors = 20.0 * np.arange(200), np.linspace(0, np.pi / 2, 50), []  # synthetic
for angle in angles:
    Qq, Rr = -67 * np.cos(angle), -50 * np.sin(angle)
    x = tvsim.simulate(loop, path + (Rr - 0.3 * Qq) / 0.7, forecast=path + Qq / 0.7).x
    errors.append(abs(x[-1, 0].item() - path[-1]))
print(f"worst error: computed {max(errors):.3f}, expected at most {design.bound:.3f}")

figure, ax = plt.subplots(layout="constrained")
ax.plot(np.sin(angles) ** 2, errors, label="error behind a synthetic ramp")
ax.axhline(design.bound, color="black", linestyle="--", label="bound")
ax.set(xlabel="share of the noise's power that is in the samples", ylabel="error at rest", ylim=0)
ax.legend()

# %%
# A gain of your own can be certified too. None has a lower bound than the designed one.

own = tvsim.certify_gain(0.5, 67, 50, zeta_p=0.3, zeta_c=0.3, drift=20)
print(
    f"bound of the designed gain: computed {design.bound:.3f}, expected at most {own.bound:.3f}, that of K = 0.5"
)
