"""
A tracker with an internal model
================================

Demand follows a daily wave, and the samples are noisy. A tracker that knows the wave's frequency can average over
many days and still not lag. The paper calls this the dual of its filters (Bastianello, Carli and Zampieri,
arXiv 2205.13932). It is no named method, so we wire it from public blocks.

Let each entry of the optimizer follow ``s⁺ = Fs + Gq`` and ``x* = hs``, with white ``q``. With one gradient a sample,
the tracker is::

    w = hs,    γ = ∇f(w; y),    x = w − dγ,    s⁺ = Fs − lγ

A semidefinite program gives the ``l`` and ``d`` with the least bound on the error, for all slopes from μ to L.
"""

import control
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import block_diag

import tvsim


def gains(F, G, h, mu, L, noise, wander):
    """`noise` is the total variance of the gradient's noise, and `wander` that of one component of q."""
    P, Pl, d = cp.Variable(F.shape, symmetric=True), cp.Variable((len(F), 1)), cp.Variable()
    stable, zero = [], np.zeros(Pl.shape)
    for slope in (mu, L):  # (F − λlh)ᵀP(F − λlh) − P + (1 − λd)²hᵀh ⪯ 0, by Schur complements
        step, error = P @ F - slope * Pl @ h, (1 - slope * d) * h
        stable.append(cp.bmat([[P, step, zero], [step.T, P, error.T], [zero.T, error, np.eye(1)]]) >> 0)
    square = noise * (cp.matrix_frac(Pl, P) + d**2) + wander * cp.trace(G.T @ P @ G)
    bound = np.sqrt(cp.Problem(cp.Minimize(square), stable).solve(solver=cp.CLARABEL))
    return np.linalg.solve(P.value, Pl.value), d.value.item(), bound


def level_and_wave(frequency):
    cos, sin = np.cos(frequency), np.sin(frequency)
    return block_diag(1, [[cos, -sin], [sin, cos]]), np.eye(3), np.array([[1.0, 1, 0]])


def tracker(problem, F, h, on_state, on_decision):
    """A correction step gives u = w − βγ, from which a linear block and a gain take γ."""
    beta, each = 1 / problem.L, np.eye(problem.n)
    matrices = F - on_state @ h / beta, on_state / beta, h
    names = {
        "inputs": [f"u[{i}]" for i in range(problem.n)],
        "outputs": [f"w[{i}]" for i in range(problem.n)],
    }
    model = control.ss(*(np.kron(each, matrix) for matrix in matrices), 0, 1, **names)
    blocks = [model, tvsim.Correction(problem, 1, beta), tvsim.StaticGain(problem, on_decision / beta)]
    return tvsim.interconnect(blocks, outputs="x")


ramp = np.array([[1.0, 1], [0, 1]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])
on_state, on_decision, bound = gains(*ramp, mu=1, L=2.25, noise=1, wander=1e-4)
print(f"bound behind a ramp: computed {bound:.4f}, expected 0.3712")
print(f"l[0]: computed {on_state[0, 0]:.3f}, expected 0.150")
print(f"l[1]: computed {on_state[1, 0]:.4f}, expected 0.0092")
print(f"d: computed {on_decision:.3f}, expected 0.140")
bound = gains(*level_and_wave(0.1), mu=1, L=10, noise=1, wander=1e-4)[2]
print(f"bound behind a wave: computed {bound:.4f}, expected 0.1544")

# %%
# Now five companies follow a synthetic wave of demand. The rival is the ``tv_contract`` with the least certified
# bound for that same wave. The tracker wins by far while its model is right. It loses when the frequency is 10% off,
# and when a limit cuts the wave, since the optimizer is then no wave any more.

free = tvsim.load_model("ride_hailing")
F, G, h = level_and_wave(0.1)
on_state, on_decision, _ = gains(F, G, h, free.mu, free.L, noise=1, wander=1e-4)
time = np.arange(4000)[:, None]
noise = np.random.default_rng(0).normal(0, 5, (len(time), 5))


def wave(frequency):
    return 300 + 100 * np.sin(frequency * time + np.arange(5))


rival = tvsim.design_filter(free, K=1, alpha=0.1, mean=wave(0.1)[:630], covariance=5**2).settings
cases = {
    "the right frequency": (free, wave(0.1)),
    "the frequency 10% off": (free, wave(0.11)),
    "a limit at 310": (free.with_regularizer(tvsim.Box(upper=310)), wave(0.1)),
}
figure, axes = plt.subplots(3, sharex=True, layout="constrained")
errors = {}
for ax, (case, (problem, mean)) in zip(axes, cases.items(), strict=True):
    loops = {
        "internal model": tracker(problem, F, h, on_state, on_decision),
        "tv_contract": tvsim.tv_contract(problem, **rival),
    }
    best = problem.solve(mean)
    for name, loop in loops.items():
        miss = (tvsim.simulate(loop, mean + noise).x.values - best)[2000:]
        errors[case, name] = np.sqrt(np.square(miss).sum(1).mean())
        ax.plot(miss[:200, 0], label=f"{name}: {errors[case, name]:.1f}")
    ax.set(title=f"Synthetic demand, {case}", ylabel="error in x[0]")
    ax.legend(title="root-mean-square error", loc="upper left", bbox_to_anchor=(1, 1))
axes[-1].set_xlabel("sample")

for case in cases:
    winner, loser = ("internal model", "tv_contract")[:: 1 if case == "the right frequency" else -1]
    print(
        f"{case}, {winner}: computed {errors[case, winner]:.2f}, expected at most {errors[case, loser]:.2f}"
    )
