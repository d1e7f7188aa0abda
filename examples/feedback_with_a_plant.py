"""A filter in feedback with a plant: fleets follow their caps with a lag, and traffic puts riders off.

The demand seen is y = d − 0.4·fleet. At rest the fleet equals x and x equals y, so x = d/1.4.
"""

import control
import numpy as np

import tvsim

problem = tvsim.load_model("tracking", n=1)
plant = control.tf([0.3], [1, -0.7], dt=1, inputs="x[0]", outputs="fleet", name="fleets")
riders = control.ss([], [], [], [[1, -0.4]], dt=1, inputs=["demand", "fleet"], outputs="y[0]", name="riders")
ekf = tvsim.tv_ekf(problem, Q=1, R=4, alpha=0.5, beta=0.5, predictor=1)
city = tvsim.interconnect([ekf, plant, riders], inputs="demand")

result = tvsim.simulate(city, np.full(100, 700.0))  # python-control's own blocks run by the slow path
print(f"cap at rest: computed {result.x[-1, 0]:.4f}, expected {700 / 1.4:.4f}")

linear = tvsim.linearize(city, 700.0)
print(
    f"gain from demand to cap: computed {control.dcgain(linear['x[0]', 'demand']):.4f}, expected {1 / 1.4:.4f}"
)
print(f"largest pole: computed {max(abs(linear.poles())):.4f}, expected at most 1")
