"""
The paper's diagram, wired by hand
==================================

An antenna follows a target whose bearing y grows steadily. How far does it lag behind?

We wire the paper's four blocks with python-control, and run them on both simulators. On f = ½(x − y)², a step of size
s shrinks the distance to the sample by 1 − s. With the last sample as the prediction, the loop is a first-order
filter, so its lag behind a ramp has a closed form.
"""

import control
import numpy as np

import tvsim

problem = tvsim.load_model("tracking", n=1)
alpha, beta, K = 0.5, 0.4, 0.7
loop = control.interconnect(
    [
        tvsim.Extrapolation(problem, order=1),
        tvsim.Prediction(problem, steps=1, step_size=alpha),
        tvsim.Correction(problem, steps=1, step_size=beta),
        tvsim.StaticGain(problem, K),
    ],
    inputs="y[0]",
    outputs="x[0]",
)
tvsim.plot_diagram(loop)

# %%
# The compiled engine and python-control's own simulator make the same decisions.

ramp = np.arange(100.0)  # synthetic
compiled = tvsim.simulate(loop, ramp).x.item(-1)
stepped = control.input_output_response(loop, np.arange(100), ramp).outputs[-1]

kept = 1 - K * beta  # the share of the prediction's error that the correction leaves
lag = kept / (1 - kept * (1 - alpha))
print(f"lag on the compiled engine: computed {ramp[-1] - compiled:.6f}, expected {lag:.6f}")
print(f"lag on python-control's simulator: computed {ramp[-1] - stepped:.6f}, expected {lag:.6f}")
