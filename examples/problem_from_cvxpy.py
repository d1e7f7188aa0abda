"""
A problem from cvxpy
====================

A fund rebalances each day, from a forecast of the returns. It pays a fee for leaving an even split, and its model is
already written in cvxpy.

``from_cvxpy`` takes that model unchanged. Its parameters become the data, which are matched to a table's columns by
name. We check each day's holdings against cvxpy's own solution.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import tvsim

risk = np.array([[4.0, 1.0, 0.0], [1.0, 2.0, 0.5], [0.0, 0.5, 1.0]])
holding = cp.Variable(3, name="holding")
returns, cap = cp.Parameter(3, name="returns"), cp.Parameter(name="cap")
unevenness = cp.norm1(holding - 1 / 3)
program = cp.Problem(
    cp.Minimize(cp.quad_form(holding, risk) - returns @ holding + 0.2 * unevenness),
    [cp.sum(holding) == 1, holding >= 0, holding <= cap],
)

days = np.arange(120)
data = {  # synthetic
    "returns": [3, 2, 1] + 1.5 * np.sin(days[:, None] / [9, 14, 23]),
    "cap": np.where(days < 80, 0.7, 0.45),
}
run = tvsim.simulate(tvsim.online_gradient(tvsim.from_cvxpy(program)), data)

solved = []
for day in days:
    returns.value, cap.value = data["returns"][day], data["cap"][day]
    program.solve(solver="CLARABEL")
    solved.append(holding.value)
print(
    f"largest difference from cvxpy: computed {abs(run.holding - solved).max():.1e}, expected at most 0.0001"
)

figure, ax = plt.subplots(layout="constrained")
ax.plot(days, run.holding, label=["shares", "property", "bonds"])
ax.plot(days[::4], solved[::4], "k.", markersize=3)
ax.step(days, data["cap"], "k--", where="post", label="cap")
ax.set(xlabel="day", ylabel="share of the fund", title="Holdings for synthetic forecasts (dots: cvxpy)")
figure.legend(loc="outside lower center", ncols=4)
