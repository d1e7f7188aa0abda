"""
LPV and sum-of-squares gains
============================

A forecast is good while demand is calm, and poor while it moves fast. Should the gain follow θ, the data's rate of
change? Here the prediction's noise is Q(θ) = 13.4 + 53.6·θ.

Only the worst θ enters the paper's Theorems 3 and 4. So the grid, the lifted and the sum-of-squares designs all reach
the static bound at θ = 1, with a nearly flat K(θ). Pointwise scheduling designs a gain for each range of θ instead.
"""

import numpy as np

import tvsim

loop = {"zeta_p": 0.3, "zeta_c": 0.3, "drift": 20}
static = tvsim.design_static_gain(13.4 + 53.6, 50, **loop)
designs = {}
for method in ("grid", "lifted", "msos"):
    designs[method] = tvsim.design_lpv_gain(13.4, 53.6, 50, nu=0.4, method=method, **loop)
    print(f"{method} bound: computed {designs[method].bound:.3f}, expected {static.bound:.3f}")

cells = designs["pointwise"] = tvsim.design_lpv_gain(13.4, 53.6, 50, method="pointwise", **loop)
first_cell = tvsim.design_static_gain(13.4 + 53.6 / 8, 50, **loop)
print(f"pointwise K(0): computed {cells.K(0):.3f}, expected {first_cell.K:.3f}")

tvsim.plot_schedule(designs)

# %%
# In a run, a jump in the data raises θ to 1, and the gain with it.

y = np.where(np.arange(100) < 50, 100.0, 200.0)  # synthetic
scheduled = tvsim.tv_contract(tvsim.load_model("tracking"), K=cells, theta_scale=y, alpha=0.7, beta=0.7)
run = tvsim.simulate(scheduled, y, record=["gain"])
print(f"gain at the jump: computed {run.gain[50]:.3f}, expected {static.K:.3f}")
