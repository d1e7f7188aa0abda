"""python-control's block algebra, trimming and linearization on named methods."""

import control
import numpy as np
import pytest

import tvsim

SCALAR, PAIR = (tvsim.load_model("tracking", n=n) for n in (1, 2))
METHOD, G = tvsim.online_gradient(SCALAR, beta=0.25), control.tf([0.3], [1, -0.7], 1)
LAG = control.tf([0.25, 0], [1, -0.75], 1)  # the method, for this quadratic cost
DATA = np.random.default_rng(0).normal(size=12)
JOINS = {
    "series": lambda S: control.series(S, G),
    "three in series": lambda S: control.series(G, S, S),
    "parallel": lambda S: control.parallel(G, S),
    "feedback": lambda S: control.feedback(S, G),
    "positive feedback": lambda S: control.feedback(S * control.ss(G), 1, sign=1, name="named"),
    "scaled": lambda S: 2 * S * 3 / 4 - G,
    "subtracted": lambda S: 1 - S,
    "negated": lambda S: G * -(S + S),
}


@pytest.mark.parametrize("name", JOINS)
def test_method_joins_like_its_transfer_function(name):
    joined, expected = JOINS[name](METHOD), control.forced_response(JOINS[name](LAG), U=DATA).outputs
    assert joined.ninputs == 1
    response = control.input_output_response(joined, np.arange(12), DATA)
    np.testing.assert_allclose(response.outputs, expected, atol=1e-12)


def test_joined_diagram_compiles_and_keeps_its_start():
    start = tvsim.online_gradient(PAIR, beta=0.25, x0=[4, 8])
    result = tvsim.simulate(np.array([[1.0, 1.0]]) * (2 * start), np.zeros((2, 2)))
    assert result.attrs["engine"] == "compiled"
    np.testing.assert_allclose(result.y, [18, 13.5])


def test_method_in_the_return_path():
    loop = control.feedback(control.ss(G), METHOD.without_missing())
    expected = control.forced_response(control.feedback(G, LAG), U=DATA).outputs
    np.testing.assert_allclose(control.input_output_response(loop, np.arange(12), DATA).outputs, expected)


def test_scripts_may_still_feed_missing():
    flags = np.arange(12) % 3 == 1
    expected = tvsim.simulate(METHOD, np.where(flags, np.nan, DATA)).x[:, 0]
    split = control.ss([], [], [], np.eye(2), 1)
    for system, gain in ((METHOD, 1), (-METHOD, -1), (METHOD + METHOD, 2), (METHOD * split, 1)):
        response = control.input_output_response(system, np.arange(12), [DATA, 1.0 * flags], squeeze=True)
        np.testing.assert_allclose(response.outputs, gain * expected, atol=1e-12)
    assert control.linearize(METHOD, METHOD.initial_state, [2, 0]).ninputs == 2


@pytest.mark.parametrize("y", [2.0, 700.0])
def test_operating_point_is_found_from_the_initial_state(y):
    for method in (
        tvsim.prediction_correction(SCALAR),
        tvsim.tv_ekf(SCALAR, Q=1, R=4),
        tvsim.online_gradient(SCALAR, average=True),
    ):
        point = control.find_operating_point(method, method.initial_state, [y, 0])
        assert point.outputs == pytest.approx([y])
        assert control.linearize(method, point).dcgain() == pytest.approx(1)


def test_python_control_s_linearize_is_exact_at_any_size():
    linear = control.linearize(METHOD, [1e9, 1, 1e9], 1e9, copy_names=True)
    assert linear.input_labels == ["y[0]"] and linear(2j) == pytest.approx(LAG(2j), rel=1e-14)


def test_sizes_that_do_not_fit_are_named():
    with pytest.raises(tvsim.InputError, match="'online_gradient' takes 2 inputs, but 1 are needed"):
        control.series(G, tvsim.online_gradient(PAIR))


@pytest.mark.parametrize(
    ("join", "gain"),
    [
        (lambda S: -S, -1),
        (lambda S: -1 * S, -1),
        (lambda S: S + S, 2),
        (lambda S: 3 * S - S, 2),
        (lambda S: -(2 * (S / 4 + S)), -2.5),
        (lambda S: S * np.array([[3.0]]), 3),
        (lambda S: 1 - S, None),
        (lambda S: control.series(S, control.tf(2, 1, 1), name="named"), 2),
        (lambda S: control.feedback(S, 0), 1),
    ],
)
def test_every_operation_keeps_the_gaps_until_without_missing_drops_them(join, gain):
    y, joined = np.where(np.arange(12) % 3 == 1, np.nan, DATA), join(METHOD)
    if gain is None:  # y − S(y) has no value where y has none
        with pytest.raises(tvsim.InputError, match=r"takes no gap.*'gain' reads the data.*let a method"):
            tvsim.simulate(joined, y)
        return
    (shown,) = tvsim.simulate(joined, y).data_vars.values()
    np.testing.assert_allclose(shown.values.ravel(), gain * tvsim.simulate(METHOD, y).x[:, 0])
    with pytest.raises(tvsim.InputError, match="takes no gap"):
        tvsim.simulate(joined.without_missing(), y)


@pytest.mark.parametrize(
    "join", [lambda S: S * 2, lambda S: 2 * S, lambda S: S / 2 + 3 * S / 2, lambda S: -S * -2]
)
def test_named_data_are_matched_by_name_behind_any_factor(join):
    problem = tvsim.build_model("(x - level)**2 + 3*(x - goal)**2", n=1, data={"level": 1, "goal": 1})
    (shown,) = tvsim.simulate(join(tvsim.solve_each_sample(problem)), {"goal": [1], "level": [5]}).values()
    assert shown.item() == pytest.approx(2 * (5 + 3 * 1) / 4)


def test_a_transfer_function_s_feedback_shows_the_remedy():
    with pytest.raises(TypeError) as failure:
        control.feedback(G, METHOD)
    assert "control.feedback(control.ss(plant), method.without_missing())" in str(failure.value.__context__)
    assert np.array([METHOD, METHOD], object)[1] is METHOD
