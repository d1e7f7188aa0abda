"""
A plant and its Nyquist plot
============================

Feedback optimization of a resonant plant with a delay: hold its output y near 0.5, with little effort x.

The cost is x²/20 + (y − 0.5)²/2, and at rest y = x + d. So the best decision is (0.5 − d)/1.1, for a disturbance d
that the controller never measures. Gradient feedback is stable only for steps below 0.0992.
"""

import control
import numpy as np

import tvsim

plant = control.tf(4, [1, 1.2, 4])
problem = tvsim.build_model("sum(x**2)/20 + sum((y - 0.5)**2)/2", n=1, d=1, sensitivity=plant)
loop = tvsim.feedback_loop(problem, plant, dt=0.1, delay=3)  # it chooses the step

result = tvsim.simulate(loop, np.full(2000, -0.3))
print(f"decision at rest: computed {result.x[-1, 0]:.4f}, expected {0.8 / 1.1:.4f}")

gain_margin = control.margin(tvsim.loop_transfer(loop, -0.3, at="x"))[0]
print(f"largest stable step: computed {gain_margin * loop.settings['beta']:.4f}, expected 0.0992")

# With a model of the plant's dynamics the loop is open, and even an exact solve at each sample is stable.
exact = tvsim.feedback_loop(problem, plant, dt=0.1, delay=3, model=True, solver="newton")
result = tvsim.simulate(exact, np.full(200, -0.3))
print(f"first decision with a model: computed {result.x[0, 0]:.4f}, expected {0.8 / 1.1:.4f}")
