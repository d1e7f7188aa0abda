"""The step, the model and the margins that a loop takes by default, and what its runs note."""

import math

import control
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import tvsim
from tvsim.engine.loop import Loop
from tvsim.feedback.cases import all_cases
from tvsim.feedback.margins import Margins
from tvsim.feedback.plants import Plant
from tvsim.feedback.slopes import LinearMethod
from tvsim.feedback.steps import describe

pytestmark = pytest.mark.usefixtures("always_compiled")  # runs this long are slower in NumPy
s = control.tf("s")
RESONANT, LAG = 4 / (s**2 + 1.2 * s + 4), control.c2d(1 / (60 * s + 1), 1)
JOLTED = control.tf([[[1], [10, 0]], [[0], [1]]], [[[1, 1], [1, 2, 1]], [[1], [1, 1]]])  # at rest it is I


def problem_for(S=1.0, r=0.1, target=1.0, **others):
    d, n = np.atleast_2d(S).shape
    cost, parameters = "r*sum(x**2)/2 + sum((y - target)**2)/2", {"r": r, "target": target}
    return tvsim.build_model(cost, n=n, d=d, parameters=parameters, sensitivity=S, **others)


def notes_of(run):
    return run.attrs.get("notes", "")


@pytest.mark.parametrize(
    ("plant", "dt", "delay", "r", "beta", "overshoot"),
    [
        (RESONANT, 0.1, 3, 0.1, 0.0326, 0),
        (1 / (60 * s + 1), 1, 0, 0.002, 0.0183, 18),
        (1 / (s + 1) ** 3, 1 / 6, 0, 0.1, 0.0333, 10),
        ((1 - s) / (s + 1) ** 5, 1 / 6, 0, 0.1, 0.0139, 5),
        (1 / (5 * s + 1), 1, 20, 0.01, 0.0183, 2),
    ],
)
def test_default_step_is_the_largest_with_a_sensitivity_peak_of_one_and_a_half(
    plant, dt, delay, r, beta, overshoot
):
    loop = tvsim.feedback_loop(problem_for(r=r), plant, dt=dt, delay=delay)
    step, margins = loop.settings["beta"], loop.margins
    assert step == pytest.approx(beta, abs=5e-5) and "gain margin of" in loop.notes[0]
    run = tvsim.simulate(loop, np.zeros(2000))
    assert 100 * (run.y.max() / run.y[-1] - 1) == pytest.approx(overshoot, abs=0.5) and not notes_of(run)

    w = np.geomspace(1e-4, np.pi, 1500)
    z = np.exp(1j * w)
    L = step * z / (z - 1 + step * r) * control.c2d(control.ss(plant), dt)(z) / z**delay
    gain, phase, _, crossover = control.margin(abs(L), np.degrees(np.unwrap(np.angle(L))), w / dt)
    gain = gain if gain < math.inf else -1 / L[-1].real  # a lag crosses only at the last frequency
    expected = abs(1 / (1 + L)).max(), gain, phase, np.radians(phase) / crossover
    assert (margins.peak, margins.gain, margins.phase, margins.delay) == pytest.approx(expected, rel=2e-3)


def test_method_s_own_default_is_the_cap_and_only_a_shown_margin_is_without_limit():
    loop = tvsim.feedback_loop(problem_for(r=100), LAG)
    assert loop.settings == {"beta": 1 / 202} and "phase margin without limit" in loop.notes[0]
    smooth = tvsim.build_model("50*sum(x**2) + sum(softplus(y))", n=1, d=1, sensitivity=1.0)
    assert "without limit" not in tvsim.feedback_loop(smooth, LAG).notes[0]


def test_loop_gain_above_one_at_the_highest_frequency_leaves_no_delay_margin():
    plant = control.tf([0.2, 0.8], [1, 0, 0], 1)
    loop = tvsim.feedback_loop(problem_for(r=0), plant, solver="newton", model=True)
    assert abs(np.roots([1, -0.2, -0.6, 0.8])).max() > 1  # 1 + G/z − G, for one more sample
    assert loop.margins.delay == 0 and "less than one sample" in loop.notes[0]


def test_shared_limit_shortens_the_step_though_the_free_loop_needs_no_shorter():
    free = tvsim.feedback_loop(problem_for(np.eye(2)), JOLTED, dt=0.1, beta=0.2)
    shared = problem_for(np.eye(2)).with_regularizer(tvsim.Halfspace([1, 1], 0.5))
    assert not free.notes and "unstable" in tvsim.feedback_loop(shared, JOLTED, dt=0.1, beta=0.2).notes[0]
    run = tvsim.simulate(tvsim.feedback_loop(shared, JOLTED, dt=0.1), np.tile([0.1, 0], (4000, 1)))
    np.testing.assert_allclose(run.x[-500:], np.tile(shared.solve([0.1, 0]), (500, 1)), atol=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 3e5])
@pytest.mark.parametrize("penalty", ["10*relu(y/b - 300)**2", "softplus(50*(y/b - 300))*20/625"])
def test_step_covers_a_penalty_that_is_idle_at_the_start(penalty, unit):
    text = f"sum(x**2)/2 + sum({penalty})"
    problem = tvsim.build_model(text, n=1, d=1, parameters={"b": unit}, sensitivity=unit)
    acting = tvsim.build_model("sum(x**2)/2 + 10*sum(y**2)", n=1, d=1, sensitivity=1.0)
    loop = tvsim.feedback_loop(problem, unit * RESONANT, dt=0.1, delay=3)
    expected = tvsim.feedback_loop(acting, RESONANT, dt=0.1, delay=3).settings
    assert loop.settings == pytest.approx(expected, rel=0.01) and "curvatures" in loop.notes[0]


def test_too_many_sets_of_limits_are_sampled_and_the_note_says_so():
    plant = control.ss(0.5 * np.eye(7), 0.5 * np.eye(7), np.eye(7) + 0.1, 0, 1)
    problem = problem_for(plant.dcgain()).with_regularizer(tvsim.Box(-1, 1))
    assert "a sample of 64 sets" in tvsim.feedback_loop(problem, plant, beta=0.1).margins.covered


def test_peak_that_no_step_lowers_is_reported_and_does_not_set_the_step():
    problem = problem_for(r=10, constraints=["y <= 1"])
    loop = tvsim.feedback_loop(problem, 1.0, solver="gradient")
    assert loop.settings["beta"] == 1 / 22 and loop.margins.peak == pytest.approx(2)
    assert "has no dynamics, so S alone is kept" in loop.notes[0] and "no shorter step" in loop.notes[1]


def test_peak_does_not_depend_on_the_units_of_the_entries():
    def margins(a, b):
        plant = control.ss(np.diag([0.9, 0.5]), np.array([[0.1, 0.2], [0, 0.5]]) / a, np.diag(b), 0, 1)
        text, parameters = "sum((x/a)**2)/20 + sum((y/b)**2)/2", {"a": a, "b": b}
        limits = ["sum(x/a) <= 1", "y[0]/b[0] <= 1"]
        problem = tvsim.build_model(
            text, n=2, d=2, parameters=parameters, sensitivity=plant, constraints=limits
        )
        return tvsim.feedback_loop(problem, plant).margins[:5]

    expected = margins(np.ones(2), np.ones(2))
    assert margins(np.array([1e-6, 1e5]), np.array([3e5, 2e-6])) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("online_gradient", {"C": 2, "beta": 0.2, "average": True}),
        *(
            pytest.param(*case, marks=pytest.mark.exhaustive)
            for case in [
                ("tv_ekf", {"Q": 0.1, "R": 1, "alpha": 0.1, "beta": 0.2}),
                ("tv_contract", {"K": 0.5, "solver": "accelerated", "C": 2}),
                ("prediction_correction", {"solver": "admm", "predictor": 3}),
                ("smooth_then_solve", {"weight": 0.3}),
            ]
        ),
    ],
)
def test_method_s_form_in_a_case_is_its_linearization_where_that_case_holds(method, settings):
    problem = problem_for(np.array([[1.0, 0.4], [-0.2, 0.8]])).with_regularizer(tvsim.Halfspace([1, 2], 0.5))
    diagram, w = getattr(tvsim, method)(problem, **settings), np.array([0, 0.05, 1, 3])
    form = LinearMethod(Loop.of(diagram))
    for case, d in zip(all_cases(problem, np.zeros(2), np.zeros(2)).each, (9.0, -9.0), strict=True):
        linear = tvsim.linearize(diagram, d)
        assert form.follows_limits and bool(linear.active) == bool(case.active)
        # A Kalman gain rests on the kink of its projection, where `linearize` takes the free side.
        tolerance = 1e-3 if case.active and method == "tv_ekf" else 1e-6
        np.testing.assert_allclose(form(case)(w), np.moveaxis(linear(np.exp(1j * w)), 2, 0), atol=tolerance)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("prediction_correction", {}),
        ("tv_ekf", {"Q": 1e-4, "R": 1}),
        ("online_gradient", {"solver": "accelerated", "C": 3, "extrapolate": 2}),
    ],
)
def test_other_methods_get_the_same_peak_and_their_phase_margin_holds(method, settings):
    loop = tvsim.feedback_loop(problem_for(), RESONANT, method, dt=0.1, delay=3, **settings)
    L = tvsim.loop_transfer(loop, 0.0)
    peak = abs(1 / (1 + L(np.exp(1j * np.geomspace(1e-5, 3.14, 3000))))).max()
    assert peak == pytest.approx(loop.margins.peak, rel=2e-3) and 1.49 < peak < 1.505
    for share, stable in ((0.98, True), (1.02, False)):
        turned = L.A - np.exp(-1j * share * math.radians(loop.margins.phase)) * L.B @ L.C
        assert (abs(np.linalg.eigvals(turned)).max() < 1) == stable


@pytest.mark.exhaustive
def test_exact_prediction_takes_the_plant_as_its_model():
    loop = tvsim.feedback_loop(problem_for(), RESONANT, "agt", dt=0.1, delay=3)
    assert "takes the plant as its model" in loop.notes[0]
    assert tvsim.simulate(loop, np.zeros(3000)).x[-1] == pytest.approx(1 / 1.1)


def test_limit_on_y_takes_the_plant_as_its_model_or_else_the_run_says_how_far_it_was_passed():
    capped = problem_for(target=2.0, constraints=["y <= 1"])
    loop = tvsim.feedback_loop(capped, LAG)
    assert "takes the plant as its model" in loop.notes[0] and "0 to 121 times" in loop.notes[0]
    run = tvsim.simulate(loop, np.zeros(1500))
    assert 0.999 < run.y.max() < 1 + 1e-9 and not notes_of(run) and (run.y_upper == 1).all()
    run = tvsim.simulate(tvsim.feedback_loop(capped, LAG, model=False), np.zeros(1500))
    assert f"y <= 1 was passed at {(run.y > 1 + 1e-6 * run.y.max()).sum().item()} samples" in notes_of(run)
    assert f"by {run.y.max().item() - 1:.3g} (82% of it)" in notes_of(run)


@pytest.mark.exhaustive
def test_model_that_is_taken_keeps_a_limit_on_y_though_the_sensitivity_is_wrong():
    loop = tvsim.feedback_loop(problem_for(1.3, target=2.0, constraints=["y <= 1"]), LAG)
    assert "as its model" in loop.notes[0] and "not the steady gain" in loop.notes[-1]
    assert tvsim.simulate(loop, np.zeros(1500)).y[-1] == pytest.approx(1, abs=1e-6)


def test_run_notes_a_swing_that_lasts_and_not_one_that_is_driven_or_fades():
    boxed = problem_for(target=0.5).with_regularizer(tvsim.Box(0, 1))
    unstable, stable = (tvsim.feedback_loop(boxed, RESONANT, dt=0.1, delay=3, beta=b) for b in (0.2, 0.08))
    step = np.r_[np.ones(500), np.zeros(1500)]
    assert "keeps swinging" in notes_of(tvsim.simulate(unstable, step))
    assert "Run 1: The loop keeps" in notes_of(
        tvsim.simulate(unstable, np.stack([9 + step, step])[..., None])
    )
    for disturbance in (step, 0.3 * np.sin(np.arange(2000) / 9)):
        assert not notes_of(tvsim.simulate(stable, disturbance))


def test_run_notes_a_rest_away_from_the_optimum():
    run = tvsim.simulate(tvsim.feedback_loop(problem_for(1.3, r=1, target=5), LAG), np.ones(2000))
    assert "at x = 2.261, where the best decision is about 2." in notes_of(run)  # 1.3·4/2.3, and 4/2

    root = control.nlsys(None, lambda t, state, u, params: jnp.sqrt(u), inputs=1, outputs=1, dt=1)
    problem = problem_for(0.5, target=3).with_regularizer(tvsim.Box(0.01, 20))
    best = minimize_scalar(lambda x: x**2 / 20 + (x**0.5 - 3) ** 2 / 2, bounds=(0.01, 20)).x
    loop = tvsim.feedback_loop(problem, root, x0=[1.0])
    assert f"about {best:.4g}" in notes_of(tvsim.simulate(loop, np.zeros(300)))
    assert (
        "is not linear, so S alone" in tvsim.feedback_loop(problem, root, x0=[1.0], solver="newton").notes[0]
    )


def test_model_starts_at_rest_for_the_initial_point():
    plant = control.c2d(control.ss(-0.05, 0.1, 1, 0.5), 1.0)
    problem = problem_for(2.5, r=0, target=12.5)
    built = tvsim.feedback_controller(problem, model=plant, x0=[5.0], beta=0.16)
    chosen = tvsim.feedback_loop(problem, plant, model=True, delay=2, beta=0.16).controller
    for live in (tvsim.Stepper(built), tvsim.Stepper(chosen, x0=[5.0])):
        np.testing.assert_allclose(live.run(np.full(50, 12.5))["x"], 5)


def test_method_with_a_sensitivity_that_is_wired_straight_to_a_plant_gets_a_warning(caplog):
    problem, plant = problem_for(), control.ss(0.5, 0.5, 1, 0, 1, inputs="x[0]", outputs="y[0]")
    method, controller = tvsim.online_gradient(problem), tvsim.feedback_controller(problem)
    for wire in (
        lambda system: control.feedback(system, plant, sign=1),
        lambda system: tvsim.Stepper(control.feedback(plant, system.without_missing(), sign=1)),
        lambda system: tvsim.Stepper(tvsim.interconnect([system, plant])),
    ):
        for system in (method, controller):
            caplog.clear()
            wire(system)
            assert ("feedback_controller" in caplog.text) == (system is method)


def test_exact_steps_that_leave_no_margin_give_way_to_gradient_steps():
    flexible, sampling = 1 / (s**2 + 0.04 * s + 1), {"dt": 0.3, "delay": 1}
    stated = problem_for(constraints=["abs(x) <= 1"])
    loop = tvsim.feedback_loop(stated, flexible, **sampling)
    boxed = tvsim.feedback_loop(problem_for(regularizer=tvsim.Box(-1, 1)), flexible, **sampling)
    assert loop.settings == pytest.approx(boxed.settings) and loop.margins.gain >= 3
    assert "takes gradient steps" in loop.notes[0]
    exact = tvsim.feedback_loop(stated, flexible, solver="newton", **sampling)
    assert exact.margins.gain < 1.2 and "little margin" in exact.notes[-1]


def test_margins_in_words_are_rounded_towards_safety():
    note = describe(Margins(1.4, 3.339, 0.334, 41.99, 2.999, "all"), True, Plant.of(1.0, 1, 1, 1))
    assert all(words in note for words in ("of 3.33 ", "fall to 0.34 ", "41.9 degrees", "2.99 samples"))
