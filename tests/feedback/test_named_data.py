"""Set points, limits that move, a sensitivity that varies, and a safety filter in a loop."""

import pickle

import control
import jax.numpy as jnp
import numpy as np
import pytest

import tvsim

PLANT = control.ss(0.8, 0.4, 1, 0, 1)  # its gain is 2
ROOT = control.nlsys(None, lambda t, state, u, params: jnp.sqrt(u), inputs=1, outputs=1, dt=1)


def test_set_point_and_price_are_inputs_of_the_loop_and_of_its_controller():
    text, data = "price*x + x**2/20 + (y - r)**2/2", {"r": 1, "y": 1, "price": 1}
    loop = tvsim.feedback_loop(tvsim.build_model(text, n=1, data=data, sensitivity=PLANT), PLANT)
    plain = tvsim.build_model("x**2/20 + y**2/2", n=1, d=1, sensitivity=PLANT)
    assert loop.settings == tvsim.feedback_loop(plain, PLANT).settings

    d, r, price = np.random.default_rng(0).normal(size=(3, 60))
    lost, beta = np.arange(60) == 30, loop.settings["beta"]
    state, x, d_hat, rows = 0.0, 0.0, 0.0, []
    for k in range(60):
        y = state + d[k]
        d_hat = d_hat if lost[k] else y - 2 * x
        x -= beta * (price[k] + x / 10 + 2 * (2 * x + d_hat - r[k]))
        state = 0.8 * state + 0.4 * x
        rows.append((x, y))
    (x, y), run = np.transpose(rows), tvsim.simulate(loop, d, r=r, price=price, missing=lost)
    np.testing.assert_allclose([run.x[:, 0], run.y, run.set_point], [x, y, r], atol=1e-12)
    live = tvsim.Stepper(pickle.loads(pickle.dumps(loop)).controller)
    np.testing.assert_allclose(
        live.run(np.where(lost, np.nan, y), r=r, price=price)["x"][:, 0], x, atol=1e-12
    )
    with pytest.raises(tvsim.InputError, match="needs the input 'price'"):
        tvsim.simulate(loop, d, r=r)


def test_limit_on_y_that_moves_is_followed():
    data, limits = {"y": 1, "cap": 1}, ["y <= cap"]
    problem = tvsim.build_model("(y - 5)**2", n=1, data=data, constraints=limits, sensitivity=PLANT)
    cap = np.repeat([3.0, 1.0], 100)
    run = tvsim.simulate(tvsim.feedback_loop(problem, PLANT), np.zeros(200), cap=cap)
    np.testing.assert_allclose([run.y[[99, 199]], run.y_upper[[99, 199]]], [[3, 1], [3, 1]], atol=1e-8)
    assert "at sample 100 by 2 " in run.notes


def test_price_on_moves_enters_the_margins():
    problem = tvsim.build_model("(y - 1)**2 + 30*(x - x_last)**2", n=1, d=1, sensitivity=PLANT)
    loop = tvsim.feedback_loop(problem, PLANT, delay=2, solver="newton", model=False)
    z = np.exp(1j * np.geomspace(1e-4, np.pi, 2000))
    L = 2 / 34 * z / (z - 1) * PLANT(z) / z**2  # x = x_last − 2(y − 1)/34
    assert loop.margins.peak == pytest.approx(abs(1 / (1 + L)).max(), rel=1e-3)


def test_sensitivity_that_varies_brings_a_nonlinear_plant_to_its_true_optimum():
    problem = tvsim.build_model(
        "sum(x**2)/20 + sum((y - 3)**2)/2",
        n=1,
        d=1,
        sensitivity=lambda x: 0.5 / jnp.sqrt(x)[:, None],
        regularizer=tvsim.Box(0.01, 20),
    )
    run = tvsim.simulate(tvsim.feedback_loop(problem, ROOT, x0=[1.0]), np.zeros(40))
    np.testing.assert_allclose(run.x[[0, 1, 2, -1], 0], [3.57143, 3.19838, 3.30446, 3.281045], atol=5e-6)
    assert "notes" not in run.attrs
    with pytest.raises(tvsim.InputError, match="Leave model= out"):
        tvsim.feedback_loop(problem, ROOT, model=True)


def test_safety_filter_sits_between_a_controller_and_its_plant():
    barrier = ["2*dot(p, x) >= 1 - dot(p, p)"]
    problem = tvsim.build_model("sum((x - wish)**2)", n=2, data={"wish": 2, "p": 2}, constraints=barrier)
    eye, (p, goal, wish, x) = np.eye(2), ([f"{name}[0]", f"{name}[1]"] for name in ("p", "goal", "wish", "x"))
    plant = control.ss(eye, 0.05 * eye, eye, 0, 1, inputs=x, outputs=p)
    plant.initial_state = [-3, 0.2]
    controller = control.ss([], [], [], np.hstack([eye, -eye]), 1, inputs=goal + p, outputs=wish)
    loop = tvsim.interconnect(
        [controller, tvsim.safety_filter(problem), plant], inputs="goal", outputs=["x", "p"]
    )
    run = tvsim.simulate(loop, np.tile([3.0, 0], (61, 1)))
    np.testing.assert_allclose(run.p[60], [1.66984, 0.68826], atol=5e-6)
    assert np.linalg.norm(run.p, axis=1).min() == pytest.approx(1.37901, abs=5e-6)


def test_names_that_cannot_be_wired_are_refused():
    clash = tvsim.build_model("(y - noise)**2", n=1, data={"y": 1, "noise": 1}, sensitivity=1.0)
    with pytest.raises(tvsim.InputError, match="'noise' is the name of a signal"):
        tvsim.feedback_controller(clash)
    with pytest.raises(tvsim.InputError, match="named data"):
        tvsim.safety_filter(tvsim.load_model("tracking", n=1))
