"""
A safety filter
===============

A robot heads straight for its goal, and a pillar of radius 1 stands in the way. A safety filter changes the
controller's wish as little as it can, so that the robot keeps clear.

The constraint is a barrier on the position p: its coefficients change with every sample. We check the path against the
closed form for one constraint, a projection onto a half-plane.
"""

import control
import matplotlib.pyplot as plt
import numpy as np

import tvsim

safe = tvsim.build_model(
    "sum((x - wish)**2)", n=2, data=dict(wish=2, p=2), constraints=["2*dot(p, x) >= 1 - dot(p, p)"]
)
start, goal, eye = np.array([-3, 0.2]), np.array([3, 0]), np.eye(2)
x, p, wish, aim = ([f"{name}[0]", f"{name}[1]"] for name in ("x", "p", "wish", "goal"))
robot = control.ss(eye, 0.05 * eye, eye, 0, dt=0.05, inputs=x, outputs=p)
robot.initial_state = start
pilot = control.ss([], [], [], np.hstack([eye, -eye]), dt=0.05, inputs=aim + p, outputs=wish)

loop = tvsim.interconnect([pilot, tvsim.safety_filter(safe, dt=0.05), robot], inputs="goal", outputs="p")
path = tvsim.simulate(loop, np.tile(goal, (200, 1))).p.values

figure, ax = plt.subplots(layout="constrained")
ax.add_patch(plt.Circle((0, 0), 1, color="silver", label="pillar"))
ax.plot(*np.transpose([start, goal]), "k:", label="the wish")
ax.plot(*path.T, ".-", label="with the safety filter")
ax.set(xlabel="east (m)", ylabel="north (m)", aspect="equal", ylim=(-1.5, 2.5), title="A simulated robot")
ax.legend(ncols=3, loc="upper center")

# %%
# The same by hand: move the wish along p, just far enough.

place = start
for _ in range(60):
    shortfall = max(0, 1 - place @ place - 2 * place @ (goal - place))
    place = place + 0.05 * (goal - place + shortfall * place / (2 * place @ place))
print(f"north after 3 s: computed {path[60, 1]:.5f}, expected {place[1]:.5f}")
print(
    f"the pillar's radius: computed 1, expected at most {np.linalg.norm(path, axis=1).min():.3f}, the least distance"
)
