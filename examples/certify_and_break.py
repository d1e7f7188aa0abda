"""Design a gain, certify it, and try to break the certificate (Theorem 2).

The attack is a ramp at the full drift, with the noise of both the forecast and the samples at its limit and
aimed against the ramp. The error must stay within the bound.
"""

import numpy as np

import tvsim

design = tvsim.design_static_gain(67, 50, zeta_p=0.3, zeta_c=0.3, drift=20)
print(f"K: computed {design.K:.3f}, expected 0.827")
print(f"bound: computed {design.bound:.3f}, expected 72.709")

# One step of 0.7 on this cost contracts by 0.3. A bias b in the forecast moves w by 0.7·b, and so on.
loop = tvsim.tv_contract(tvsim.load_model("tracking"), K=design, alpha=0.7, beta=0.7, predictor="forecast")
path, errors = 20.0 * np.arange(200), []
for angle in np.linspace(0, np.pi / 2, 50):
    Qq, Rr = -67 * np.cos(angle), -50 * np.sin(angle)
    x = tvsim.simulate(loop, path + (Rr - 0.3 * Qq) / 0.7, forecast=path + Qq / 0.7).x
    errors.append(abs(x[-1, 0].item() - path[-1]))
print(f"worst error of the attack: computed {max(errors):.3f}, expected at most {design.bound:.3f}")

own = tvsim.certify_gain(0.5, 67, 50, zeta_p=0.3, zeta_c=0.3, drift=20)
print(
    f"bound of the designed gain: computed {design.bound:.3f}, expected at most {own.bound:.3f}, that of K = 0.5"
)
