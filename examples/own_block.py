"""
A block of your own
===================

Demand repeats from day to day, so yesterday's sample is a good forecast. We write that predictor as a block. On
periodic data it is exact, so from the second day on the prediction alone (K = 0) reaches the optimizer.
"""

import jax.numpy as jnp
import numpy as np

import tvsim


class LastPeriod(tvsim.Block):
    def __init__(self, size, period):
        super().__init__(
            inputs={"y": size}, outputs={"y_hat": size}, state={"past": np.zeros((period, size))}
        )

    def emit(self, past):
        return {"y_hat": past[0]}

    def advance(self, past, y):
        return {"past": jnp.concatenate([past[1:], y[None]])}


problem = tvsim.load_model("ride_hailing")
day = np.random.default_rng(0).uniform(100, 300, (24, 5))  # synthetic
y = np.tile(day, (10, 1))
result = tvsim.simulate(tvsim.tv_contract(problem, P=60, K=0, predictor=LastPeriod(5, 24)), y)

print(f"engine: {result.attrs['engine']}")
print(f"last decision: computed {result.x[-1, 0]:.6f}, expected {problem.solve(y[-1])[0]:.6f}")

drawing = tvsim.plot_decisions(result, reference=problem.solve(y), window=(0, 72))
drawing.ax.set_title("Three days of synthetic demand", loc="left")
