import pickle

import control
import numpy as np
import pytest

import tvsim

RIDES = tvsim.load_model("ride_hailing", varsigma=0.05)
Y = np.random.default_rng(0).uniform(50, 100, (25, 5))


def loop(**changes):
    blocks = {
        "predictor": tvsim.Extrapolation(RIDES, 2),
        "prediction": tvsim.Prediction(RIDES, steps=2, step_size=0.3),
        "correction": tvsim.Correction(RIDES, steps=2, step_size=0.2),
        "gain": tvsim.StaticGain(RIDES, 0.6),
    }
    return [block for block in (blocks | changes).values() if block is not None]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"predictor": None}, "nothing feeds the input 'y_hat' of 'prediction'"),
        ({"gain": tvsim.KalmanGain(RIDES, 1, 1)}, "'F' of 'kalman_gain'.*jacobian=True"),
        ({"extra": tvsim.StaticGain(RIDES, 1, name="twin")}, r"'static_gain' and 'twin' both produce x\[0\]"),
        (
            {"gain": tvsim.StaticGain(tvsim.load_model("tracking", n=3), 1)},
            "sizes of 'x'.*3 entries.*takes 5",
        ),
        (
            {"predictor": tvsim.Extrapolation(tvsim.load_model("tracking", n=7))},
            "sizes of 'y_hat'.*7 entries.*takes 5",
        ),
        (
            {"gain": tvsim.StaticGain(RIDES, 1, dt=0.5)},
            "'extrapolation' has dt = 1, but 'static_gain' has dt = 0.5",
        ),
        ({"extra": control.tf(1, [1, 1], inputs="x[0]", outputs="z", name="lag")}, "'lag' has dt = 0"),
        ({"extra": np.eye(2)}, "not a python-control system"),
    ],
)
def test_interconnect_refuses_and_names_a_mistake(changes, message):
    with pytest.raises(tvsim.InputError, match=message):
        tvsim.interconnect(loop(**changes))


def test_diagram_has_python_control_s_own_connection_matrices():
    ours = tvsim.interconnect(loop())
    labels = {"inplist": ours.input_labels, "outlist": ours.output_labels}
    theirs = control.interconnect(loop(), **labels)
    assert isinstance(ours, control.InterconnectedSystem) and ours.state_labels == theirs.state_labels
    for name in ("connect_map", "input_map", "output_map"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name))


def test_inputs_come_in_the_promised_order():
    system = tvsim.tv_ekf(tvsim.load_model("tracking", n=12), Q=1, R=1, predictor="forecast")
    assert system.input_labels == [f"{name}[{i}]" for name in ("y", "forecast", "missing") for i in range(12)]


def test_copies_are_independent_and_blocks_survive_pickling():
    original = tvsim.StaticGain(RIDES, 0.5)
    twin = original.copy()
    twin.K = np.array(0.25)
    u = [0] * 5 + [4] * 5
    assert (original.output(0, [], u)[0], twin.output(0, [], u)[0]) == (2, 1)
    assert pickle.loads(pickle.dumps(original)).output(0, [], u)[0] == 2


def test_python_control_s_integer_state_and_fractional_period_do_no_harm():
    system = tvsim.tv_ekf(RIDES, Q=np.arange(1.0, 26)[:, None, None] * np.eye(5), R=1, dt=0.1)
    inputs = np.vstack([Y.T, 0 * Y.T])
    response = control.input_output_response(
        system, 0.1 * np.arange(25), inputs, np.zeros(system.nstates, int)
    )
    np.testing.assert_allclose(response.outputs.T, tvsim.simulate(system, Y).x, atol=1e-9)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: tvsim.online_gradient(RIDES, beta=1.2),
            "beta = 1.2 does not contract.*L = 1.75.*below 1.14",
        ),
        (lambda: tvsim.prediction_correction(RIDES, alpha=-1), "alpha = -1 must be positive"),
        (lambda: tvsim.prediction_correction(RIDES, P=1.5), "P = 1.5 must be a whole number"),
        (lambda: tvsim.prediction_correction(RIDES, predictor="forcast"), "'forecast' or a block"),
        (lambda: tvsim.tv_contract(RIDES, K=np.ones((5, 1))), r"K has shape \(5, 1\)"),
        (lambda: tvsim.tv_ekf(RIDES, Q=np.triu(np.ones((5, 5))), R=1), "Q must be symmetric"),
        (lambda: tvsim.tv_ekf(RIDES, Q=1, R=-1), "R .* negative eigenvalue"),
        (lambda: tvsim.agt(RIDES.with_regularizer(tvsim.Box(0, 1))), "AGT needs g = 0"),
        (lambda: tvsim.windowed(RIDES), "m, p and eta must be given"),
    ],
)
def test_bad_settings_are_named(build, message):
    with pytest.raises(tvsim.InputError, match=message):
        build()
