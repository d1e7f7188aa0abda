"""The steady state to aim at: the nearest to the reference that the model can hold against the disturbances."""

from collections.abc import Mapping

import numpy as np

from tvsim.blocks.block import Block, Signals
from tvsim.compiler.arrays import Array, matvec, namespace
from tvsim.predictive.model import hidden_modes, root
from tvsim.predictive.objective import Design, Limits
from tvsim.predictive.program import least_squares, signal_rows
from tvsim.problems import Problem
from tvsim.problems.constraints.projection import dual_size
from tvsim.problems.instance import Instance
from tvsim.problems.sample import Sample
from tvsim.solvers import Newton
from tvsim.solvers.base import Iterate

# Under limits, the spare inputs' cost counts for this share of the outputs', which moves those by as little.
_SPARE = 1e-9


class Target(Block):
    """From `estimate` and `reference` to the plan's `data`: the deviation, the holding input and the aim.

    The aim has the least error in Q, and among such the input is the least in R. Without limits that is linear in
    the disturbances and the reference. With `limits`, a small problem, `steady`, then moves it to the nearest
    steady state within them.
    """

    role, runs_in_numpy = "target", True

    def __init__(self, design: Design, entry: np.ndarray, limits: Limits | None, *, dt: float) -> None:
        (n, m, p), self.rest = design.model.sizes, design.rest
        limited = np.isfinite(limits.output).any(axis=0) if limits else np.zeros(p, bool)
        response, freedom = _steady_states(design, entry, limited)
        # From (s, u, y) to (ξ, u, y), in which every past input is the holding one.
        spread = np.r_[:n, np.tile(np.r_[n : n + m], design.model.delay + 2), n + m : n + m + p]
        self.response, self.freedom = response[spread], freedom[spread]
        self.steady = _within(design, freedom[n:], limits) if limits else None
        super().__init__(
            inputs={"estimate": len(self.rest.state) + p, "reference": p},
            outputs={"data": len(spread)},
            state={"duals": np.zeros(dual_size(self.steady.polyhedron))} if self.steady else {},
            dt=dt,
        )

    def emit(self, estimate: Array, reference: Array, duals: Array = None) -> Signals:
        xp, size, carried = namespace(estimate, reference), len(self.rest.state), {}
        causes = xp.concatenate([estimate[size:], reference - self.rest.output])
        target = xp.concatenate(self.rest) + matvec(self.response, causes)
        if self.steady:
            at = Instance(self.steady, Sample(target[size:]))
            end = Newton().run(at, 1, 1.0, None, Iterate(xp.zeros(self.steady.n), search=at.search(duals)))
            target, carried = target + matvec(self.freedom, end.x), {"duals": end.search.duals}
        holding, aim = target[size : -len(reference)], target[-len(reference) :]
        data = xp.concatenate([estimate[:size] - target[:size], holding, aim])
        return {"data": data, "holding": holding, "aim": aim} | carried


def best_input(
    design: Design, target: Target, limits: Limits, x: np.ndarray, rest: Mapping[str, np.ndarray]
) -> np.ndarray | None:
    """From a rest at x and y, the input with the least error within the limits; None if x meets no limit."""
    m, p = design.model.sizes[1:]
    freedom = target.freedom[-m - p :]
    if not np.isclose(x, limits.input, 1e-6, 0).any() or not (steady := _within(design, freedom, limits)):
        return None
    # The directions are orthonormal in Q, so this step along them gives the least error without limits.
    step = freedom[m:].T @ design.weights.Q @ (rest["reference"] - rest["y"])
    return x + freedom[:m] @ (step + steady.solve(np.r_[x, rest["y"]] + freedom @ step))


def _within(design: Design, freedom: np.ndarray, limits: Limits) -> Problem | None:
    """The shortest step along these directions of (u, y) that brings a steady state within the limits, if any acts."""
    (_, m, p), size = design.model.sizes, freedom.shape[1]
    forms = np.hstack([freedom, np.eye(m + p)])[None]
    rows = signal_rows("input", design.names.input, forms[:, :m], limits.input)
    rows += signal_rows("output", design.names.output, forms[:, m:], limits.output)
    acts = any(each.form[:, :size].any() for each in rows)
    return least_squares("steady", size, {"holding": m, "aim": p}, rows) if acts else None


def _steady_states(design: Design, entry: np.ndarray, limited: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best (s, u, y) as a matrix on (disturbances, reference); and the directions in which it stays steady.

    A unit step in any of those adds 1 to the cost. A mode that is neither weighed nor `limited` need not rest,
    as a position need not when only its speed counts.
    """
    model, scales, _, weights, last_weight, _ = design
    (n, _, p), scaled = model.sizes, model.scaled(scales)
    rows = np.vstack([root(weights.Q) @ model.C, model.C[limited], root(last_weight[:n, :n])]) * scales.state
    rows = rows[rows.any(axis=1)]
    seen, basis = scaled.without(hidden_modes(scaled.A.T, rows.T / np.linalg.norm(rows, axis=1)))
    k = len(seen.A)
    on_state, on_output = entry[:n] / scales.state[:, None], entry[n:] / scales.output[:, None]

    # The steady (s, u) are one solution for the disturbances, plus any combination of m free directions.
    balance, shown = np.hstack([seen.A - np.eye(k), seen.B]), np.hstack([seen.C, seen.D])
    left, sizes, right = np.linalg.svd(balance)
    free, best = right[k:].T, np.pad(-right[:k].T / sizes @ left.T @ basis.T @ on_state, ((0, 0), (0, p)))
    offset = np.pad(on_output, ((0, 0), (0, p)))

    # First the least error in Q.
    Q = root(weights.Q * np.outer(scales.output, scales.output))
    error = Q @ (shown @ best + offset - np.eye(p, 2 * p, p) / scales.output[:, None])
    left, sizes, right = np.linalg.svd(Q @ shown @ free)
    rank = (sizes > 1e-12 * np.linalg.norm(Q @ shown)).sum()
    useful, spare = free @ right[:rank].T / sizes[:rank], free @ right[rank:].T
    best -= useful @ left[:, :rank].T @ error

    # Then the least input in R, along what is spare. Where R is indifferent, the least state and input.
    R = np.pad(weights.R * np.outer(scales.input, scales.input), (k, 0))
    R = R / (R.max() or 1.0) + 1e-12 * np.eye(len(R))
    spare = spare @ np.linalg.inv(np.linalg.cholesky(spare.T @ R @ spare)).T
    best, useful = (each - spare @ spare.T @ R @ each for each in (best, useful))
    dearest = np.sqrt((useful.T @ R @ useful).diagonal().max(initial=0)) or 1.0
    free = np.hstack([useful, spare * dearest / np.sqrt(_SPARE)])

    def in_units(points: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        return np.concatenate(scales)[:, None] * np.vstack([basis @ points[:k], points[k:], outputs])

    directions = in_units(free, shown @ free)
    lengths = np.concatenate(scales)[:, None] * np.linalg.norm(free, axis=0)
    directions[abs(directions) < 1e-12 * lengths] = 0  # an integrator's holding input is no one's choice
    return in_units(best, shown @ best + offset), directions
