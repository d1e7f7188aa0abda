"""
Predictive control of four tanks, from their equations to C
===========================================================

Two pumps fill four tanks, and each upper tank drains into a lower one. Only the two lower levels are measured. Bring
them to a new set point, with each pump between 0 and 6 V and moving by at most 0.5 V a sample.

The process and its parameters are Johansson's (IEEE Transactions on Control Systems Technology, 2000). The plant is
simulated from its nonlinear equations, while the controller knows only their slopes at one rest.
"""

import tempfile

import control
import jax.numpy as jnp
import numpy as np

import tvsim

areas, holes = np.array([28, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])  # cm²
pumps = np.array([[0.7, 0], [0, 0.6], [0, 0.4], [0.3, 0]]) * [3.33, 3.35]  # cm³/s into each tank, for 1 V
drains = np.eye(4, k=2) - np.eye(4)


def rise(t, levels, volts, params):
    return (pumps @ volts + drains @ (holes * jnp.sqrt(2 * 981 * levels))) / areas


tanks = control.nlsys(
    rise,
    lambda t, levels, volts, params: levels[:2],
    states=4,
    inputs=["pump 1 (V)", "pump 2 (V)"],
    outputs=["level 1 (cm)", "level 2 (cm)"],
    name="tanks",
)
rest = [12.2630, 12.7832, 1.6339, 1.4090], [3, 3]
loop = tvsim.mpc(tanks, horizon=30, dt=3, Q=1, R=0.1, input_limits=(0, 6), rate_limit=0.5, around=rest)

reference = np.where(np.arange(400)[:, None] < 10, rest[0][:2], [14, 12])
run = tvsim.simulate(loop, np.zeros((400, 2)), reference=reference)
tvsim.plot_response(run.isel(time=slice(80))).figure.suptitle(
    "Four simulated tanks, with a synthetic set point"
)

# %%
# The model is wrong away from its rest, yet no offset is left. The pumps end where the flows balance.

balance = np.linalg.solve(pumps[:2] + pumps[2:], holes[:2] * np.sqrt(2 * 981 * reference[-1]))
print(f"level 1 at the end: computed {run.y[-1, 0]:.4f}, expected 14.0000")
print(f"pump 1 at the end: computed {run.x[-1, 0]:.4f}, expected {balance[0]:.4f}")

# %%
# The controller goes to C. `engine="c"` builds the same code, and here it replays the measured levels.

with tempfile.TemporaryDirectory() as folder:
    print([path.name for path in tvsim.export_c(loop.controller, folder, name="tanks")])
live = tvsim.Stepper(loop.controller, engine="c")
moves = [live.step(y, reference=wanted) for y, wanted in zip(run.y.values, reference, strict=True)]
print(f"largest difference in C: computed {abs(moves - run.x.values).max():.1e}, expected at most 1e-9")
