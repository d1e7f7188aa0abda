"""The engine and python-control's simulator, for every method on every model."""

import control
import numpy as np
import pytest

import tvsim

MODELS = {
    "ride_hailing": lambda: tvsim.load_model("ride_hailing"),
    "boxed": lambda: tvsim.load_model("ride_hailing").with_regularizer(tvsim.Box(100, 250)),
    "tracking": lambda: tvsim.load_model("tracking", n=2),
    **{
        name: lambda name=name: tvsim.load_model(name)
        for name in ("scalar_benchmark", "power_dispatch", "portfolio", "sparse_regression")
    },
}
LEVELS = {"ride_hailing": 400, "boxed": 400, "power_dispatch": 700}
UNREGULARIZED = ["ride_hailing", "tracking", "scalar_benchmark"]


def schedule():
    return tvsim.design_lpv_gain(13.4, 53.6, 50, zeta_p=0.3, zeta_c=0.3, drift=20, method="pointwise")


METHODS = {
    "tv_ekf": lambda p: tvsim.tv_ekf(p, P=3, C=2, Q=2, R=1, predictor=3, x0=0.2),
    "tv_contract": lambda p: tvsim.tv_contract(p, P=2, K=0.4 * np.eye(p.n) + 0.05, predictor="forecast"),
    "scheduled": lambda p: tvsim.tv_contract(p, K=schedule(), theta_scale=300, predictor="forecast"),
    "prediction_correction": lambda p: tvsim.prediction_correction(p, P=2, C=3, predictor=3),
    "online_gradient": lambda p: tvsim.online_gradient(p, C=2, average=True),
    "smooth_then_solve": lambda p: tvsim.smooth_then_solve(p, weight=0.3),
    "solve_each_sample": tvsim.solve_each_sample,
}
NEED_NO_REGULARIZER = {
    "agt": lambda p: tvsim.agt(p, C=2),
    "agt_kalman": lambda p: tvsim.agt(p, C=2, Q=1, R=2),
    "windowed": lambda p: tvsim.windowed(p, m=3, p=4, eta=0.1),
}
CASES = [(model, method) for model in MODELS for method in METHODS]
CASES += [(model, method) for model in UNREGULARIZED for method in NEED_NO_REGULARIZER]


# These take thousands of steps a sample.
SLOW = [(model, method) for model, method in CASES if "solve" in method and model not in UNREGULARIZED]
SLOW.remove(("boxed", "smooth_then_solve"))


@pytest.mark.parametrize(
    ("model", "method"),
    [pytest.param(*case, marks=[pytest.mark.exhaustive] if case in SLOW else []) for case in CASES],
)
def test_engine_agrees_with_python_control(model, method):
    problem = MODELS[model]()
    system = (METHODS | NEED_NO_REGULARIZER)[method](problem)
    y, forecast = LEVELS.get(model, 1) * np.random.default_rng(0).uniform(size=(2, 16, problem.d))
    uses_forecast = "forecast[0]" in system.input_labels
    result = tvsim.simulate(system, y, forecast=forecast if uses_forecast else None)

    given = np.hstack([y, forecast] if uses_forecast else [y]).T
    inputs = np.vstack([given, np.zeros((system.ninputs - len(given), len(y)))])
    response = control.input_output_response(
        system, np.arange(len(y)), inputs, system.initial_state, squeeze=False
    )
    assert result.attrs["engine"] == "compiled" and result.x.dims == ("time", "state")
    np.testing.assert_allclose(result.x, response.outputs.T, atol=1e-9, rtol=0)
