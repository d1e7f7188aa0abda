"""A plant runs the same in any units of time, input and output."""

import control
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import tvsim
from tvsim.blocks.sampling import as_state_space, sampled
from tvsim.feedback.plants import steady_gain

s = control.tf("s")
COST = "sum((x/a)**2)/20 + sum((y/b - 0.5)**2)/2"


def problem_for(plant, a=1.0, b=1.0):
    return tvsim.build_model(COST, n=1, d=1, parameters={"a": a, "b": b}, sensitivity=plant)


def step_response(plant, dt, samples=40):
    A, B, C, D = control.ssdata(sampled(as_state_space(plant), dt))
    state, rows = np.zeros(B.shape), []
    for _ in range(samples):
        rows.append(C @ state + D)
        state = A @ state + B
    return np.array(rows)


def by_residues(gain, zeros, poles, times):
    """The step response of gain·Π(1 − s/zero)/Π(1 − s/pole), for distinct poles."""
    terms = [
        np.prod(1 - pole / zeros) / np.prod(1 - pole / np.delete(poles, i)) * np.exp(pole * times)
        for i, pole in enumerate(poles)
    ]
    return gain * (1 - sum(terms)).real


@pytest.mark.parametrize("seed", range(30))
def test_transfer_function_with_time_constants_from_microseconds_to_days_has_its_closed_form_response(seed):
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.permutation(np.arange(-5.5, 6.1, 0.5))[: rng.integers(2, 7)]
    poles = np.r_[-rates[1:], rates[0] * np.exp([1.9j, -1.9j])]
    zeros, gain = rng.choice([-3, 3]) * rates[:1], 10 ** rng.uniform(-6, 6)
    numerator, denominator = (np.poly(roots).real / np.prod(-roots).real for roots in (zeros, poles))
    plant = control.tf(gain * numerator, denominator)
    assert steady_gain(as_state_space(plant), "plant").item() == pytest.approx(gain, rel=1e-12)
    for dt in 0.2 / rates:
        expected = by_residues(gain, zeros, poles, dt * np.arange(40))
        np.testing.assert_allclose(step_response(plant, dt).ravel(), expected, atol=1e-9 * gain, rtol=0)


@pytest.mark.parametrize("seed", range(20))
def test_state_space_responds_alike_in_any_units_of_time_states_inputs_and_outputs(seed):
    rng = np.random.default_rng(seed)
    A, B, C = rng.normal(size=(4, 4)), rng.normal(size=(4, 2)), rng.normal(size=(3, 4))
    A -= (np.linalg.eigvals(A).real.max() + 0.1) * np.eye(4)
    (time,), states, inputs, outputs = (10 ** rng.uniform(-6, 6, size) for size in (1, 4, 2, 3))
    into, out = states[:, None] / time, outputs[:, None]
    plant = control.ss(into * A / states, into * B / inputs, out * C / states, 0)
    expected = [C @ np.linalg.solve(A, expm(A * 0.3 * k) - np.eye(4)) @ B for k in range(40)]
    np.testing.assert_allclose(step_response(plant, 0.3 * time) * inputs / out, expected, atol=1e-9)
    np.testing.assert_allclose(steady_gain(plant, "plant") * inputs / out, -C @ np.linalg.solve(A, B))


@pytest.mark.parametrize("time", [1e-6, 1.0, 1e6])
def test_what_integrates_or_is_unstable_is_refused_in_any_unit_of_time(time):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    hidden = control.ss(rotation @ np.diag([0, -1, -30]) @ rotation.T / time, np.ones((3, 1)), np.ones(3), 0)
    for plant, message in [
        (hidden, "it integrates"),
        (sampled(hidden, time / 100), "it integrates"),
        (1 / ((time * s - 1e-5) * (time * s + 1e6)), "unstable"),
        (1 / (((time * s) ** 2 + 1e-8) * (time * s + 1e6)), "unstable"),
        (time * s / (time * s + 1) ** 2, "does not depend on the decision"),
    ]:
        with pytest.raises(tvsim.InputError, match=message):
            steady_gain(as_state_space(plant), "plant")


def test_loop_takes_the_same_step_and_makes_the_same_moves_in_any_units():
    def run(time, a, b, **settings):
        plant = b / a * (1 - time * s) / (time * s + 1) ** 5
        settings |= {"model": plant} if settings else {}
        loop = tvsim.feedback_loop(problem_for(plant, a, b), plant, dt=time / 6, **settings)
        return loop.settings.get("beta", 0) / a**2, tvsim.simulate(loop, np.full(100, 0.1 * b)).y.values / b

    for settings, units in [
        ({}, [(3600, 1, 1), (1e-6, 3e5, 3e-6), (1e6, 7e-6, 7e5)]),
        ({"solver": "newton"}, [(86400, 1, 1)]),
    ]:
        step, y = run(1, 1, 1, **settings)
        for each in units:
            other_step, other_y = run(*each, **settings)
            assert other_step == pytest.approx(step, rel=1e-9)
            np.testing.assert_allclose(other_y, y, atol=1e-9)


def test_stiff_plant_runs_in_a_diagram_and_in_a_scenario():
    plant, times = 100 / ((s + 1e6) * (s + 1e-4)), 1e3 * np.arange(20)
    wired = tvsim.interconnect([control.tf(plant, inputs="y", outputs="level")], dt=1e3)
    expected = by_residues(1.0, np.zeros(0), np.array([-1e6, -1e-4]), times)
    np.testing.assert_allclose(tvsim.simulate(wired, np.ones(20)).level, expected, atol=1e-12)

    def study(time):
        lags = ((time * s + 1) ** 5).num[0][0].tolist()
        scenario = {
            "model": {"name": "tracking", "cost": "sum(x**2)/20 + sum((y - 0.5)**2)/2"},
            "plant": {"numerator": [-time, 1], "denominator": lags, "continuous": True},
            "dt": time / 6,
            "data": {"source": "waves", "samples": 100, "period": 30 * time},
            "regimes": {"nominal": {}},
            "methods": [{"algorithm": "online_gradient"}],
        }
        result = tvsim.run_study("tracking", overrides=scenario)
        return result[["mean_error", "gain_margin", "phase_margin"]].to_dataarray()

    np.testing.assert_allclose(study(86400), study(1), rtol=1e-6)


@pytest.mark.parametrize(("fast", "engine"), [(3.0, "compiled"), (1e10, "python-control")])
def test_each_state_of_a_nonlinear_plant_is_integrated_in_its_own_units(fast, engine):
    def rate(t, state, u, params):
        xp = np if isinstance(state, np.ndarray) else jnp
        return xp.array([fast * (1e6 * u[0] - state[0]), 1e-6 * 40 * xp.cos(40 * t), -1e6 * state[2] ** 2])

    plant = control.nlsys(rate, None, inputs="y", outputs=["big", "wave", "decay"], states=3)
    plant.initial_state, times = [0, 0, 1e-6], 0.5 * np.arange(4)
    result = tvsim.simulate(tvsim.interconnect([plant], dt=0.5), np.ones(4))
    assert result.attrs["engine"] == engine
    found = [result.big / 1e6, result.wave * 1e6, result.decay * 1e6]
    np.testing.assert_allclose(
        found, [1 - np.exp(-fast * times), np.sin(40 * times), 1 / (1 + times)], atol=1e-7
    )


def with_friction(sign, start):
    plant = control.nlsys(lambda t, v, u, params: u - 0.5 * sign(v), None, inputs="y", outputs="v", states=1)
    plant.initial_state = [start]
    return tvsim.interconnect([plant], dt=1.0)


def test_dry_friction_slips_and_sticks_as_its_closed_form_says_with_a_note_on_the_accuracy(caplog):
    result = tvsim.simulate(with_friction(jnp.sign, 0.0), [1, 1, -1.3, -1.3, 0.2, 0.2, 0.2, 0.2, 0.49, 0, 0])
    back = -0.8 * (1 - 1 / 1.8)  # it stops after 1/1.8 of the sample, and the friction changes sides
    assert result.attrs["engine"] == "compiled" and "1e-04 where its rate jumps" in caplog.text
    np.testing.assert_allclose(result.v, [0, 0.5, 1, back, back - 0.8, back - 0.1, 0, 0, 0, 0, 0], atol=2e-4)


def test_state_that_friction_holds_ends_a_run_on_the_slow_path(monkeypatch):
    monkeypatch.setattr("tvsim.blocks.integration._MOST_STEPS", 500)
    with pytest.raises(tvsim.DivergenceError):
        tvsim.simulate(with_friction(lambda v: float(np.sign(v[0])), 0.1), np.full(3, 0.2))


def test_step_does_not_depend_on_the_name_of_a_plant_s_input():
    def settings(name):
        plant = control.ss(0.9, [[0.1, 0.1]], 1, [[0, 0]], 1, inputs=["valve", name])
        return tvsim.feedback_loop(problem_for(1.0), plant, delay=3).settings

    expected = tvsim.feedback_loop(problem_for(1.0), control.ss(0.9, 0.1, 1, 0, 1), delay=3).settings
    assert expected["beta"] < 0.4
    assert all(settings(name) == expected for name in ("load", "theta", "input", "at", "loop"))


@pytest.mark.parametrize(("dt", "gain"), [(None, 1 / 3), (0, 1.0)])
def test_sensitivity_is_the_gain_of_the_plant_as_it_runs(dt, gain):
    plant = control.tf(0.5, [1, 0.5], dt)
    loop = tvsim.feedback_loop(problem_for(plant), plant, dt=0.1, beta=0.1, check=False)
    end = tvsim.simulate(loop, np.zeros(2000)).isel(time=-1)
    assert [problem_for(plant).sensitivity.item(), end.y.item() / end.x.item()] == pytest.approx([gain, gain])
