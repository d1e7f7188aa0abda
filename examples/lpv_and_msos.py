"""Gains that vary with θ, the data's rate of change, when the prediction's noise is Q(θ) = 13.4 + 53.6·θ.

Only the worst θ enters Theorems 3 and 4, so each of their methods gives the static bound at θ = 1, with a nearly
flat K(θ). Pointwise scheduling designs a gain for each cell of θ instead.
"""

import numpy as np

import tvsim

loop = {"zeta_p": 0.3, "zeta_c": 0.3, "drift": 20}
static = tvsim.design_static_gain(13.4 + 53.6, 50, **loop)
for method in ("grid", "lifted", "msos"):
    lpv = tvsim.design_lpv_gain(13.4, 53.6, 50, nu=0.4, method=method, **loop)
    print(f"{method} bound: computed {lpv.bound:.3f}, expected {static.bound:.3f}")

cells = tvsim.design_lpv_gain(13.4, 53.6, 50, method="pointwise", **loop)
first_cell = tvsim.design_static_gain(13.4 + 53.6 / 8, 50, **loop)
print(f"pointwise K(0): computed {cells.K(0):.3f}, expected {first_cell.K:.3f}")

y = np.where(np.arange(100) < 50, 100.0, 200.0)  # synthetic: one jump
scheduled = tvsim.tv_contract(tvsim.load_model("tracking"), K=cells, theta_scale=y, alpha=0.7, beta=0.7)
run = tvsim.simulate(scheduled, y, record=["gain"])
print(f"gain at the jump: computed {run.gain[50]:.3f}, expected {static.K:.3f}")
