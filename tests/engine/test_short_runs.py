"""Short runs do without compiling, or with less of it, and give the same results."""

import control
import jax.numpy as jnp
import numpy as np
import pytest

import tvsim
from tvsim.analysis.jacobians import Jacobian
from tvsim.compiler import effort

SCALAR = tvsim.load_model("tracking", n=1)
RIDES = tvsim.load_model("ride_hailing")
UNITS = tvsim.build_model(
    "sum(slope*x**2/2)",
    d=1,
    parameters={"slope": [1, 2, 4]},
    constraints=["sum(x) == y[0]", "0 <= x <= 5", "abs(x - x_last) <= 1"],
)


def lagging():
    plant = control.tf(4, [1, 1.2, 4])
    problem = tvsim.build_model("sum(x**2)/20 + sum((y - 0.5)**2)/2", n=1, d=1, sensitivity=plant)
    return tvsim.feedback_loop(problem, plant, dt=0.1, delay=3, beta=0.02, check=False)


DIAGRAMS = {
    "kalman": lambda: tvsim.tv_ekf(RIDES.with_regularizer(tvsim.Box(0, 9)), P=2, C=2, Q=1, R=2),
    "dispatch": lambda: tvsim.online_gradient(UNITS),
    "plant": lagging,
    "refresh": lambda: tvsim.tv_ekf(RIDES, Q=1, R=2, refresh=5),
    "agt": lambda: tvsim.agt(RIDES),
    "windowed": lambda: tvsim.windowed(RIDES, m=3, p=4, eta=0.1),
    "average": lambda: tvsim.online_gradient(RIDES.with_regularizer(tvsim.Simplex(7)), average=True),
    "admm": lambda: tvsim.tv_contract(UNITS, P=2, C=2, K=0.5, solver="admm"),
    "accelerated": lambda: tvsim.prediction_correction(
        RIDES.with_regularizer(tvsim.L1(1)), C=3, solver="accelerated"
    ),
}
EVERYDAY = ("kalman", "dispatch", "plant")


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[] if name in EVERYDAY else pytest.mark.exhaustive) for name in DIAGRAMS],
)
def test_a_short_run_compiles_nothing_and_agrees_with_compiled_code(name, compilations):
    system = DIAGRAMS[name]()
    y = np.random.default_rng(0).uniform(4, 14, (60, 1 if name in ("dispatch", "plant", "admm") else 5))
    y[20] = np.nan if name != "plant" else 0
    given, _ = y.copy(), compilations.clear()
    short = tvsim.simulate(system, y)
    assert not compilations and np.array_equal(y, given, equal_nan=True)
    stepper = tvsim.Stepper(system)
    np.testing.assert_allclose(short.x, stepper.run(y)["x"], rtol=1e-9, atol=1e-9)
    assert (short.attrs["missing"], short.attrs.get("infeasible", 0)) == (
        stepper.missing,
        stepper.tally.infeasible,
    )


def halving(n):
    """A diagram for which no other test has compiled code."""
    return tvsim.online_gradient(tvsim.build_model("sum((x - y)**2)/2 + 0*y[0]", n=n, d=n), beta=0.5)


def test_a_diagram_that_is_run_again_and_again_is_compiled_once(compilations):
    system, counts = halving(13), []
    for length in (3, 4, 5, 6, 5000):
        np.testing.assert_allclose(tvsim.simulate(system, np.full((length, 13), 8.0)).x[:3, 0], [4, 6, 7])
        counts.append(len(compilations))
    assert counts == [0, 0, 1, 1, 1]


@pytest.mark.parametrize(("engine", "n", "compiled"), [("numpy", 14, 1), ("quick", 15, 2)])
def test_a_run_that_proves_slow_is_compiled_on_the_way(engine, n, compiled, compilations, monkeypatch):
    monkeypatch.setattr(effort, "thread_time", iter(np.arange(0, 9, 0.1)).__next__)
    x = tvsim.Stepper(halving(n), engine=engine).run(np.full((1000, n), 1.0))["x"]
    np.testing.assert_allclose(x[:, 0], 1 - 0.5 ** np.arange(1, 1001))
    assert len(compilations) == compiled


def test_a_user_s_subclass_gets_jax_s_arrays():
    class Doubled(tvsim.StaticGain):
        def emit(self, w, u):
            return {"x": jnp.asarray(w) * 0 + u.at[0].multiply(2)}

    blocks = [tvsim.Prediction(SCALAR, 0), tvsim.Correction(SCALAR), Doubled(SCALAR, 1)]
    assert not Doubled.runs_in_numpy and tvsim.simulate(tvsim.interconnect(blocks), [3.0]).x.item() == 6


def test_python_control_calls_each_block_once_a_sample_and_sees_a_changed_setting(compilations, monkeypatch):
    loop, calls, emit = lagging().without_missing(), [], tvsim.Correction.emitted
    y = np.random.default_rng(0).normal(size=30)
    expected = tvsim.simulate(loop, y).x[:, 0]
    monkeypatch.setattr(tvsim.Correction, "emitted", lambda *given: calls.append(1) or emit(*given))
    compilations.clear()
    response = control.input_output_response(loop, 0.1 * np.arange(30), y, loop.initial_state)
    np.testing.assert_allclose(response.outputs[0], expected, atol=1e-12)
    assert not compilations and len(calls) <= 31

    gain = tvsim.StaticGain(SCALAR, 0.5)
    assert gain.output(0, [], [0, 8]) == 4
    gain.K = np.array(0.25)
    assert gain.output(0, [], [0, 8]) == 2


@pytest.mark.parametrize(("steps", "compiles"), [(3, False), (3000, True)])
def test_a_jacobian_is_compiled_only_for_long_loops(steps, compiles, compilations):
    problem = tvsim.build_model("sum((x - y)**2)/2 + 0*y[1]", n=2, d=2)
    step = tvsim.Correction(problem, steps, 0.001)
    slopes = Jacobian(step, None)(0, np.zeros(0), np.ones(4))
    np.testing.assert_allclose(slopes, np.kron([0.999**steps, 1 - 0.999**steps], np.eye(2)))
    assert bool(compilations) == compiles
