"""The moves, against the program as a textbook states it: with its states, in cvxpy, or by LQR."""

import control
import cvxpy as cp
import numpy as np
import pytest

import tvsim

CART = control.ss([[1, 0.1], [0, 1]], [[0.005], [0.1]], np.eye(2), 0, 0.1)
TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13, "tol_feas": 1e-13}


def random_plant(rng, radius, n=3, m=2, p=2, feedthrough=0.0):
    A = rng.normal(size=(n, n))
    A *= radius / abs(np.linalg.eigvals(A)).max()
    return control.ss(
        A, rng.normal(size=(n, m)), rng.normal(size=(p, n)), feedthrough * rng.normal(size=(p, m)), 1
    )


def textbook(plant, samples, horizon, start, holding, *, Q, R, R_rate, most, rate, highest, delay=0):
    """The inputs of a loop that knows the state. Outputs pass `highest` by the least sum of squares, if they must."""
    A, B, C, D = control.ssdata(plant)
    (n, m), reference = B.shape, plant.dcgain() @ holding
    now, past, room = cp.Parameter(n), cp.Parameter((delay + 1, m)), cp.Parameter((horizon, len(C)))
    s, u = cp.Variable((horizon + 1, n)), cp.Variable((horizon, m))
    every = cp.vstack([past, u])
    arriving, moves = every[1 : horizon + 1], u - every[delay:-1]
    y = s[1:] @ C.T + arriving @ D.T
    hard = [s[0] == now, s[1:] == s[:-1] @ A.T + arriving @ B.T, cp.abs(u) <= most, cp.abs(moves) <= rate]
    terms = [
        (y - np.tile(reference, (horizon, 1)), Q),
        (u - np.tile(holding, (horizon, 1)), R),
        (moves, R_rate),
    ]
    cost = sum(cp.sum_squares(signal @ np.linalg.cholesky(weight)) for signal, weight in terms)
    nearest = cp.Problem(cp.Minimize(cp.sum_squares(cp.pos(y - highest))), hard)
    best = cp.Problem(
        cp.Minimize(cost), [*hard, (y - room)[delay:] <= highest]
    )  # no move reaches the earlier ones
    now.value, past.value, inputs, passed = start, np.zeros((delay + 1, m)), [], []
    for _ in range(samples):
        room.value = np.zeros(room.shape)
        passed.append(best.solve(**TIGHT) == np.inf)
        if passed[-1]:
            nearest.solve(**TIGHT)
            room.value = np.maximum(y.value - highest, 0) + 1e-9
            best.solve(**TIGHT)
        inputs.append(u.value[0])
        now.value, past.value = s.value[1], every.value[1 : delay + 2]
    return np.array(inputs), np.array(passed)


def moves_of(loop, reference, disturbance=0.0):
    """Twelve samples do not repay compiling."""
    reference = np.tile(reference, (12, 1))
    return tvsim.Stepper(loop, engine="numpy").run(disturbance + 0 * reference, reference=reference)["x"]


def definite(rng, size, scale):
    factor = rng.normal(size=(size, size))
    return scale * (factor @ factor.T + np.eye(size))


@pytest.mark.quick
def test_a_set_point_is_reached_within_every_limit():
    speeds = [-np.inf, -0.5], [np.inf, 0.5]
    loop = tvsim.mpc(CART, 20, Q=[1, 0], R=0.01, input_limits=(-1, 1), rate_limit=0.3, output_limits=speeds)
    run = tvsim.simulate(loop, np.zeros((40, 2)), reference=np.tile([1, 0], (40, 1)), record=["plan"])
    np.testing.assert_allclose(run.x[:8, 0], [0.3, 0.6, 0.9, 1, 1, 0.7, 0.4, 0.1], atol=1e-9)
    assert run.y.values[30, 0] == pytest.approx(1.01508, abs=1e-5)
    assert abs(run.x).max() <= 1 and run.y[:, 1].max() < 0.5 + 1e-9 and run.attrs["infeasible"] == 0
    np.testing.assert_allclose(run.plan[0, :8], run.x[:8], atol=1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("delay", "seeds"),
    [(1, range(4)), *(pytest.param(delay, range(4, 14), marks=pytest.mark.exhaustive) for delay in (0, 3))],
)
def test_the_moves_on_random_plants_are_those_of_cvxpy(delay, seeds):
    limited = 0
    for seed in seeds:
        rng = np.random.default_rng(seed)
        plant, horizon = random_plant(rng, (0.7, 0.95, 1.05)[seed % 3], feedthrough=0.3), 8
        start, holding = 0.2 * rng.normal(size=3), rng.uniform(-0.3, 0.3, 2)
        weights = {"Q": definite(rng, 2, 1), "R": definite(rng, 2, 0.02), "R_rate": definite(rng, 2, 0.02)}
        reference = plant.dcgain() @ holding
        highest = max(reference.max(), 0) + 0.1
        limits = {"input_limits": (-0.35, 0.35), "rate_limit": 0.2, "output_limits": (None, highest)}
        loop = tvsim.mpc(plant, horizon, delay=delay, initial_state=start, **weights, **limits)
        x = moves_of(loop, reference)
        expected, passed = textbook(
            plant, 12, horizon, start, holding, most=0.35, rate=0.2, highest=highest, delay=delay, **weights
        )
        # Where limits gave way, the oracle's own room of 1e-9 is amplified.
        np.testing.assert_allclose(x, expected, atol=1e-4 if passed.any() else 1e-6, rtol=0)
        limited += not passed.any() and abs(np.diff(expected, axis=0, prepend=0)).max() > 0.2 - 1e-7
    assert limited >= len(seeds) / 4


@pytest.mark.parametrize(("horizon", "terminal"), [(200, None), (1, "lqr"), (2, "matrix")])
def test_without_limits_the_moves_are_those_of_lqr(horizon, terminal):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        plant, start = random_plant(rng, (0.8, 1.5, 3.0)[seed % 3]), rng.normal(size=3)
        Q, R = definite(rng, 2, 1), definite(rng, 2, 0.3)
        weight = plant.C.T @ Q @ plant.C
        K, P, _ = control.dlqr(plant, (weight + weight.T) / 2, R)
        loop = tvsim.mpc(
            plant, horizon, Q=Q, R=R, terminal=P if terminal == "matrix" else terminal, initial_state=start
        )
        x = moves_of(loop, [0, 0])
        expected = [-K @ np.linalg.matrix_power(plant.A - plant.B @ K, k) @ start for k in range(12)]
        np.testing.assert_allclose(x, expected, atol=1e-8)


def test_a_long_horizon_on_an_unstable_plant_stays_accurate_at_its_limits():
    """The open loop grows by 1e35. The plan is at rest within 40 steps, which makes that horizon the oracle."""
    plant, start = control.ss([[1.5, 1], [0, 0.7]], [[0, 0.2], [1, 0]], np.eye(2), 0, 1), [0.9, 0.1]
    weights = {"Q": np.eye(2), "R": 0.1 * np.eye(2), "R_rate": 0.01 * np.eye(2)}
    loop = tvsim.mpc(plant, 200, input_limits=(-0.5, 0.5), rate_limit=0.4, initial_state=start, **weights)
    x = moves_of(loop, [0, 0])
    expected, _ = textbook(plant, 12, 40, start, np.zeros(2), most=0.5, rate=0.4, highest=100, **weights)
    assert (abs(expected[:, 0]) > 0.5 - 1e-7).sum() >= 2
    np.testing.assert_allclose(x, expected, atol=1e-6, rtol=0)


def test_units_of_states_inputs_and_outputs_change_no_move():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        plant, start = (
            random_plant(rng, (0.7, 0.95, 1.05)[seed % 3], feedthrough=0.3),
            0.1 * rng.normal(size=3),
        )
        reference, noise = plant.dcgain() @ rng.uniform(-0.5, 0.5, 2), 0.01 * rng.normal(size=(12, 2))

        def moves(s, u, y, cost, plant=plant, start=start, reference=reference, noise=noise):
            A, B, C, D = control.ssdata(plant)
            rows, outputs = s[:, None], y[:, None]
            loop = tvsim.mpc(
                control.ss(rows * A / s, rows * B / u, outputs * C / s, outputs * D / u, 1),
                8,
                Q=cost / y**2,
                R_rate=0.1 * cost / u**2,
                input_limits=(-0.35 * u, 0.35 * u),
                rate_limit=0.2 * u,
                output_limits=(None, 100 * y),
                delay=1,
                initial_state=s * start,
            )
            return moves_of(loop, reference * y, noise * y) / u

        units = [10 ** rng.uniform(-6, 6, size) for size in (3, 2, 2, None)]
        np.testing.assert_allclose(moves(*units), moves(np.ones(3), np.ones(2), np.ones(2), 1), atol=1e-7)
