"""How fast the error from a wrong start fades, with no noise and a mean that stays where it is.

It shrinks by a factor r a sample if some X ≻ 0 makes ξ⁺ᵀXξ⁺ − r²·ξᵀXξ plus the calls' terms negative definite. The
proof's own X is the best for the bound and a poor one for r, so its multipliers are kept and X is found again.
"""

import math

import numpy as np

from tvsim.mean_square.closing import spectral_radius
from tvsim.mean_square.proof import Lure, Proof, is_definite

_SLOWEST = 1e-12
#: The share of 1 − r to which the search is exact.
PRECISION = 2e-3
_POINTS_IN_A_RANGE = 5


def decay_of(proof: Proof) -> float:
    """The least r that the proof's multipliers show, by bisection on log(1 − r)."""
    poles, looped = _looped(proof.system)
    fast, slow = 1 - poles, _SLOWEST
    if not looped.step.shape[1]:
        return poles
    trial = fast / 2  # most loops are within this of their poles
    while fast > slow * (1 + PRECISION):
        fast, slow = (fast, trial) if _shows(proof, looped, 1 - trial) else (trial, slow)
        trial = max(math.sqrt(fast * slow), fast / 4)
    return 1 - slow


def decays_at(proof: Proof, rate: float) -> bool:
    """Whether the proof's multipliers show this rate."""
    poles, looped = _looped(proof.system)
    if not rate >= poles:
        return False
    if not looped.step.shape[1] or rate >= 1 - 2 * _SLOWEST or _shows(proof, looped, rate):
        return True
    # A rate of version 1 comes from the proof's own X, and can be so near 1 that rounding defeats any other.
    kept = (part.moved_by(part.groups[-1]) for part in proof.system.parts())
    modes = slice(1 if looped.is_range else None)
    storages = (X[modes, at[:, None], at] for X, at in zip(proof.storages, kept, strict=True))
    return any(_shows(proof, looped, rate, X) for X in storages)


def _looped(system: Lure) -> tuple[float, Lure]:
    """The largest pole with v = 0, and the system on the states that v moves. The others decay with their poles."""
    if system.is_range:
        shares = np.linspace(0, 1, _POINTS_IN_A_RANGE)[:, None, None]
        system = system.with_rows(lambda rows: (1 - shares) * rows[0] + shares * rows[1])
    states, *_, v = system.groups
    looped = system.on(system.moved_by(v), v)._replace(noises=0, unknowns=0)
    return spectral_radius(system.step[..., states]), looped


def _shows(proof: Proof, looped: Lure, rate: float, X: np.ndarray | None = None) -> bool:
    # A product bounds Vₖ − Vₖ₋₁ and a call's own term bounds Vₖ, so their mix bounds Vₖ − r²·Vₖ₋₁.
    later, multipliers = np.array([pair.later for pair in looped.paired], int), proof.multipliers.copy()
    np.add.at(multipliers, later[later >= 0], (1 - rate**2) * proof.products[later >= 0])
    terms, size = looped.terms(multipliers, rate**2 * proof.products)
    try:
        X = _riccati(looped.step / rate, terms / rate**2) if X is None else X
    except np.linalg.LinAlgError:
        return False
    with np.errstate(all="ignore"):
        change, more = looped.change(X, rate)
        return is_definite(X, X.diagonal(0, 1, 2)) and is_definite(-change - terms, size + more)


@np.errstate(all="ignore")
def _riccati(step: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The least X for which ξᵀXξ exceeds ξ⁺ᵀXξ⁺ + terms, whatever v is, by a small margin.

    Each pass of the doubling algorithm doubles the horizon. Where there is no such X, the result means nothing.
    """
    states = step.shape[1]
    F, B, identity = step[..., :states], step[..., states:], np.eye(states)
    strict = terms + 1e-9 * abs(terms).max() * np.eye(terms.shape[1])
    cross, spent = strict[:, states:, :states], -strict[:, states:, states:]
    worst, spread = np.split(np.linalg.solve(spent, np.concatenate([cross, B.mT], axis=2)), 2, axis=2)
    A, G, X = F + B @ worst, -B @ spread, strict[:, :states, :states] + cross.mT @ worst
    for _ in range(44):
        solved = np.linalg.solve(identity + G @ X, np.concatenate([A, G], axis=2))
        G, X = G + A @ solved[..., states:] @ A.mT, X + A.mT @ X @ solved[..., :states]
        A = A @ solved[..., :states]
        if not 1e-9 < abs(A).max() < 1e30 or (X.diagonal(0, 1, 2) < 0).any():
            break
    return (X + X.mT) / 2
