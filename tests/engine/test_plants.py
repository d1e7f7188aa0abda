"""python-control's own systems on the compiled engine."""

import math
import pickle
import re

import control
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import tvsim
from tvsim.engine.banded import Banded

SCALAR = tvsim.load_model("tracking", n=1)
DATA = np.random.default_rng(0).normal(size=(30, 1))


def closed(plant, **options):
    method = tvsim.online_gradient(SCALAR, beta=0.4, dt=plant.dt or 0.1)
    return tvsim.interconnect([method, plant], inputs="d", **options)


def by_hand(update, output):
    state, x, decisions = np.zeros(1), 0.0, []
    for k, d in enumerate(DATA[:, 0]):
        x += 0.4 * (output(k, state, [np.nan, d])[0] - x)
        state = np.ravel(update(k, state, [x, d]))
        decisions.append(x)
    return decisions


def nonlinear(update, output, **options):
    functions = (lambda t, x, u, p, f=f: f(t, x, u) for f in (update, output))
    labels = {"inputs": ["x[0]", "d"], "outputs": "y[0]", "states": 1}
    return control.nlsys(*functions, **labels, **{"dt": 1, "name": "tank"} | options)


def test_banded_products_equal_dense_ones():
    rng = np.random.default_rng(1)
    for _ in range(200):
        rows, columns = rng.integers(1, 14, 2)
        matrix = sum(np.eye(rows, columns, k) for k in rng.integers(-13, 14, rng.integers(1, 5)))
        matrix, vector = matrix * rng.normal(size=(rows, columns)), rng.normal(size=columns)
        np.testing.assert_allclose(Banded.of(matrix).times(vector), matrix @ vector, atol=1e-12)


@pytest.mark.quick
def test_output_that_feeds_through_elsewhere_does_not_make_an_algebraic_loop():
    D = [[0, 1], [2, 0]]  # y takes d at once, and z takes x
    plant = control.ss(0.5, [[0.5, 0]], [[-1], [1]], D, 1, inputs=["x[0]", "d"], outputs=["y[0]", "z"])
    result = tvsim.simulate(closed(plant, outputs=["x", "z"]), DATA)
    x = by_hand(lambda k, s, u: 0.5 * s + 0.5 * u[0], lambda k, s, u: u[1] - s)
    assert result.attrs["engine"] == "compiled"
    np.testing.assert_allclose(result.x[:, 0], x, atol=1e-12)
    np.testing.assert_allclose(result.z, scipy.signal.lfilter([2, -0.5], [1, -0.5], x), atol=1e-12)


def test_junctions_delays_and_transfer_matrices_compile():
    pair = control.tf([[[1], [2]]], [[[1, -0.5], [1] + [0] * 20]], 1, inputs=["a", "b"], outputs="c")
    junction = control.summing_junction(["c", "-a"], "e")
    a, b = DATA[:, 0], DATA[::-1, 0]
    result = tvsim.simulate(tvsim.interconnect([pair, junction], inputs=["a", "b"]), a, b=b)
    expected = scipy.signal.lfilter([0, 1], [1, -0.5], a) + 2 * np.r_[np.zeros(20), b[:-20]] - a
    assert result.attrs["engine"] == "compiled"
    np.testing.assert_allclose(result.e, expected, atol=1e-12)


def test_traceable_nlsys_compiles_reads_the_time_and_sees_a_changed_setting():
    setting = {"leak": 0.5}

    def update(t, x, u, xp=jnp):
        return [setting["leak"] * x[0] + xp.tanh(u[0]) + t / 100]

    def output(t, x, u):
        return np.array([[0.0, 1.0]]) @ (u if hasattr(u, "shape") else np.nan_to_num(u)) - x

    loop = closed(nonlinear(update, output))
    for setting["leak"] in (0.5, 0.2):
        expected, live = by_hand(lambda *point: update(*point, np), output), tvsim.Stepper(loop)
        first = live.run(DATA[:15])["x"]
        rest = pickle.loads(pickle.dumps(live)).run(DATA[15:])["x"]
        assert live.engine == "compiled" and len(live.state) == loop.nstates
        np.testing.assert_allclose(np.r_[first, rest][:, 0], expected, atol=1e-12)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("update", "note"),
    [
        (lambda t, x, u: math.tanh(u[0]), r"cannot compile 'tank' .*To compile it, .*jax.numpy"),
        (lambda t, x, u, rng=np.random.default_rng(0): x / 2 + rng.normal(), "'tank' .*draw any noise"),  # noqa: B008
        (lambda t, x, u, seen=[]: seen.append(u) or x, "'tank' .*without side effects"),
    ],
)
def test_any_other_nlsys_keeps_the_slow_path_and_the_note_gives_the_remedy(update, note):
    live = tvsim.Stepper(closed(nonlinear(update, lambda t, x, u: u[1] - x)))
    assert live.engine == "python-control" and re.search(note, live.note)


def test_continuous_plant_is_sampled_with_a_hold_and_a_note(caplog):
    labels = {"inputs": ["x[0]", "d"], "outputs": "y[0]", "name": "tank"}
    pole = math.exp(-3)
    expected = by_hand(lambda k, s, u: pole * s + (1 - pole) * u[0], lambda k, s, u: u[1] - s)
    for plant, engine in (
        (control.ss(-30, [[30, 0]], -1, [[0, 1]], **labels), "compiled"),
        (nonlinear(lambda t, x, u: 30 * (u[0] - x), lambda t, x, u: u[1] - x, dt=0), "compiled"),
        (nonlinear(lambda t, x, u: 30 * (float(u[0]) - x), lambda t, x, u: u[1] - x, dt=0), "python-control"),
    ):
        caplog.clear()
        result = tvsim.simulate(closed(plant), DATA)
        assert result.attrs["engine"] == engine and "zero-order hold at dt = 0.1" in caplog.text
        np.testing.assert_allclose(result.x[:, 0], expected, atol=1e-8)


def test_continuous_systems_in_a_row_are_not_sampled_apart():
    lags = [control.tf(1, [1, 1], inputs=a, outputs=b, name=b) for a, b in ("ab", "bc")]
    with pytest.raises(tvsim.InputError, match="'b' feeds 'c' in continuous time"):
        tvsim.interconnect(lags, inputs="a", dt=0.1)


@pytest.mark.parametrize("order", [1, -1])
def test_algebraic_loop_s_message_names_every_block_on_it_and_no_other(order):
    plant = control.ss([], [], [], [[0.3, 1]], 1, inputs=["x[0]", "d"], outputs="y[0]", name="plant")
    meter = control.ss([], [], [], 2, 1, inputs="x[0]", outputs="z", name="meter")
    loop = tvsim.interconnect([plant, tvsim.online_gradient(SCALAR), meter][::order], inputs="d")
    with pytest.raises(tvsim.InputError, match="algebraic loop") as caught:
        tvsim.simulate(loop, DATA)
    assert set(str(caught.value).split("'")[1::2]) == {"plant", "correction", "static_gain"}
