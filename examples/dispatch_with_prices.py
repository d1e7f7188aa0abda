"""
Dispatch with prices
====================

Three generators meet a demand that moves through the day. Each has a capacity, and can change its output only so
fast. What should each produce, and what does one more megawatt cost?

The price is the multiplier of the balance. We check it, and the outputs, against cvxpy.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import tvsim

slope, capacity, ramp = np.array([0.1, 0.2, 0.6]), np.array([300, 250, 200]), np.array([6, 12, 40])
units = tvsim.build_model(
    "sum(slope*x**2/2)",
    d=1,
    parameters=dict(slope=slope, capacity=capacity, ramp=ramp),
    constraints=dict(balance="sum(x) == y[0]", size="0 <= x <= capacity", ramp="abs(x - x_last) <= ramp"),
)
hours = np.arange(96) / 4
demand = 400 - 90 * np.cos(2 * np.pi * hours / 24) + 200 * np.exp(-((hours - 18) ** 2) / 4)  # synthetic

run = tvsim.simulate(tvsim.online_gradient(units), demand, record=["multiplier"])
price = run.multiplier.sel(constraint="balance").values

figure, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
above.stackplot(hours, run.x.T, labels=["base", "middle", "peak"], colors=["#0072B2", "#56B4E9", "#E69F00"])
above.set(ylabel="output (MW)", title="Dispatch for a synthetic day's demand")
above.legend(loc="upper left", ncols=3)
below.plot(hours, price, color="#0072B2")
below.set(xlabel="hour", ylabel="price (per MWh)", xlim=(0, hours[-1]))

# %%
# The price peaks while the cheap units are at their limits. cvxpy solves that quarter hour by itself.

k = price.argmax()
x = cp.Variable(3)
balance = demand[k] == cp.sum(x)
limits = [x >= 0, x <= capacity, cp.abs(x - run.x.values[k - 1]) <= ramp]
cp.Problem(cp.Minimize(slope @ cp.square(x) / 2), [balance, *limits]).solve()
print(f"highest price: computed {price[k]:.3f}, expected {abs(balance.dual_value):.3f}")
print(f"the peak unit's output then: computed {run.x[k, 2]:.3f}, expected {x.value[2]:.3f}")
