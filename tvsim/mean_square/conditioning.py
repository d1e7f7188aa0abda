"""The same system in a form that suits the solver: its tolerances are absolute, and its time grows fast with size."""

import numpy as np

from tvsim.mean_square.proof import Lure


def gramian(system: Lure, margin: float = 0.0) -> np.ndarray:
    """The energy that each state leaves in the error and in an average probe or factor, with v = 0; by doubling."""
    states = system.step.shape[1]
    power, error, *others = (rows[..., :states] for rows in system.rows)
    total = error.mT @ error + margin * np.eye(states)
    for rows in others:
        total = total + rows.mT @ rows * (error.shape[1] / max(rows.shape[1], 1))
    for _ in range(64):
        added = power.mT @ total @ power
        total, power = total + added, power @ power
        if (added.diagonal(0, 1, 2) <= 1e-17 * total.diagonal(0, 1, 2)).all():
            break
    return (total + total.mT) / 2


def merged(system: Lure) -> Lure:
    """With one state for all that hold the same value, as the controller's and the plant's copies of x do."""
    while True:
        states, w, z, f, v = system.groups
        exact, driven = system.step[..., np.r_[states, w, v]] + 0.0, system.step[..., np.r_[z, f]]
        kept: dict[bytes, list[int]] = {}
        twins = states.copy()
        for state in states:
            # The drive's columns come from a linear solve, so they agree only to rounding.
            own, alike = driven[:, state], kept.setdefault(exact[:, state].tobytes(), [])
            rounding = 1e-12 * abs(own).max(initial=0)
            twins[state] = next((at for at in alike if (abs(driven[:, at] - own) <= rounding).all()), state)
            if twins[state] == state:
                alike.append(state)
        if len(firsts := np.unique(twins)) == len(states):
            return system
        owners = np.r_[twins, w, z, f, v]
        summed = (owners[:, None] == np.unique(owners)).astype(float)
        system = system._replace(step=system.step[:, firsts]).with_rows(summed.__rmatmul__)


def balanced(system: Lure) -> Lure:
    """With each state in units of its effect."""
    effect = gramian(system).diagonal(0, 1, 2)
    most = effect.max(0)
    units = np.sqrt(np.maximum(effect, most if system.is_range else 1e-12 * most) + (most <= 0))
    columns = np.pad(units, ((0, 0), (0, system.step.shape[2] - units.shape[1])), constant_values=1)[:, None]
    system = system.with_rows(lambda rows: rows / columns)
    return system._replace(step=units[..., None] * system.step)


def unit_inputs(system: Lure) -> Lure:
    """With w and z of a size that makes the bound about one. The same multipliers hold for any size."""
    _, w, z, _, _ = system.groups
    driven, seen, probed, paired = (rows[..., np.r_[w, z]] for rows in system.rows)
    energy = np.einsum("mii", driven.mT @ gramian(system) @ driven).sum() + np.square(seen).sum()
    energy += np.square(probed).sum() / max(len(system.static), 1)
    energy += np.square(paired).sum() / max(4 * len(system.paired), 1)
    columns = np.ones(system.step.shape[2])
    columns[np.r_[w, z]] = 1 / np.sqrt(energy or 1)
    return system.with_rows(lambda rows: rows * columns)
