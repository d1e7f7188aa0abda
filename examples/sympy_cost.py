"""
A cost in sympy, and the order of a predictor
=============================================

How much does faster sampling gain? We write the field's scalar benchmark in sympy, with the synthetic data
y = cos(0.02πt). Without noise, extrapolation of order m leaves an error proportional to hᵐ, where h is the period.
"""

import matplotlib.pyplot as plt
import numpy as np
import sympy

import tvsim

x, y = sympy.symbols("x y")
problem = tvsim.Problem((x - y) ** 2 / 2 + 7.5 * sympy.log(1 + sympy.exp(1.75 * x)), [x], [y])
print(f"L: computed {problem.L:.4f}, expected {1 + 7.5 * 1.75**2 / 4:.4f}")

periods = (0.4, 0.2, 0.1)
figure, ax = plt.subplots(layout="constrained")
for order in (1, 2, 3):
    errors = []
    for h in periods:
        data = np.cos(0.02 * np.pi * h * np.arange(1200))
        loop = tvsim.prediction_correction(problem, P=300, C=1, predictor=order, dt=h)
        errors.append(abs(tvsim.simulate(loop, data).x - problem.solve(data))[20:].max())
    print(f"power of h for order {order}: computed {np.log2(errors[1] / errors[2]):.3f}, expected {order}")
    ax.loglog(periods, errors, "o-", label=f"order {order}")
ax.set(xlabel="sampling period h", ylabel="largest error", title="A synthetic wave without noise")
ax.legend()
