"""
Predictive control
==================

Predictive control of a double integrator, in five ADMM steps a sample.

The decision x is a plan of 30 accelerations within ±1, and the data y are the plant's position and speed. The plant
takes the plan's first entry. Each sample starts from the last plan, shifted, and from the last dual.
"""

import control
import jax.numpy as jnp
import numpy as np

import tvsim

problem = tvsim.load_model("predictive_control")


class Shift(tvsim.Block):
    """The prediction: what is left of the last plan."""

    def __init__(self):
        super().__init__(
            inputs={"x": problem.n}, outputs={"w": problem.n}, state={"plan": np.zeros(problem.n)}, dt=0.1
        )

    def emit(self, plan):
        return {"w": jnp.concatenate([plan[1:], plan[-1:]])}

    def advance(self, x):
        return {"plan": x}


def closed_loop_cost(solver, steps):
    A, B = [[1, 0.1], [0, 1]], [[0.005, 0.005], [0.1, 0.1]]
    plant = control.ss(
        A, B, np.eye(2), 0, 0.1, inputs=["x[0]", "push"], outputs=["y[0]", "y[1]"], name="plant"
    )
    plant.initial_state = [3.0, 0.0]
    correction = tvsim.Correction(problem, steps, solver=solver, dt=0.1)
    blocks = [Shift(), correction, tvsim.StaticGain(problem, 1, dt=0.1), plant]
    run = tvsim.simulate(tvsim.interconnect(blocks, inputs="push", outputs=["x", "y"]), np.zeros(200))
    return (run.y.values**2 @ [1, 0.1] + 0.01 * run.x.values[:, 0] ** 2).sum()


exact = closed_loop_cost("newton", 1)
print(f"cost with exact plans: computed {exact:.2f}, expected 127.72")
print(
    f"with five ADMM steps: computed {closed_loop_cost('admm', 5):.2f}, expected at most {1.001 * exact:.2f}"
)
