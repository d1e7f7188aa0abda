"""
A plant and its Nyquist plot
============================

A resonant plant with a delay must hold its output y near 0.5, with little effort x, against a load that nobody
measures. Which step is safe?

The cost is x²/20 + (y − 0.5)²/2, and at rest y = x + d. So the best decision is (0.5 − d)/1.1. ``feedback_loop``
takes the longest step whose sensitivity peaks at 1.5.
"""

import control
import matplotlib.pyplot as plt
import numpy as np

import tvsim

plant = control.tf(4, [1, 1.2, 4])
problem = tvsim.build_model("sum(x**2)/20 + sum((y - 0.5)**2)/2", n=1, d=1, sensitivity=plant)
loop = tvsim.feedback_loop(problem, plant, dt=0.1, delay=3)
print(loop.notes[0])

# %%
# python-control draws the opened loop. It stays 1/1.5 away from −1, and so touches the dashed circle.

L = tvsim.loop_transfer(loop, -0.3, at="x")
opened = control.frd(L, np.geomspace(0.01, 31, 1000))
figure, ax = plt.subplots(layout="constrained")
control.nyquist_plot(L, opened.omega, warn_encirclements=False, ax=ax, ms_circles=[1.5])
ax.set(xlim=(-1.9, 0.7), ylim=(-1, 1), aspect="equal", title="The loop, opened at the plant's input")

print(f"peak of the sensitivity: computed {(1 / abs(1 + opened.complex)).max():.3f}, expected 1.5")
print(f"gain margin: computed {loop.margins.gain:.3f}, expected {control.margin(opened)[0]:.3f}")

# %%
# After 20 seconds a load sets in, and the loop finds the new optimum.

run = tvsim.simulate(loop, np.repeat([0, -0.3], [200, 400]))  # synthetic
tvsim.plot_response(run).figure.suptitle("A synthetic step in the load")
print(f"decision at rest: computed {run.x[-1, 0]:.4f}, expected {0.8 / 1.1:.4f}")

# %%
# With a model of the plant's dynamics the loop is open, and even an exact solve at each sample is stable.

exact = tvsim.feedback_loop(problem, plant, dt=0.1, delay=3, model=True, solver="newton")
run = tvsim.simulate(exact, np.full(200, -0.3))
print(f"first decision with a model: computed {run.x[0, 0]:.4f}, expected {0.8 / 1.1:.4f}")
