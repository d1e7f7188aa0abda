"""Constraints in compiled diagrams. Each kind of diagram takes seconds to compile, so tests share them."""

import control
import numpy as np
import pytest

import tvsim
from tvsim.solvers import Newton

ROWS = {
    "balance": "sum(x) == y[0]",
    "size": "0 <= x <= 5",
    "wind": "x[0] <= y[1]",
    "ramp": "abs(x - x_last) <= 1",
}
UNITS = tvsim.build_model("sum(slope*x**2/2)", d=2, parameters={"slope": [1, 2, 4]}, constraints=ROWS)
EXACT = tvsim.online_gradient(UNITS)
Y = np.column_stack([[3.5, 4.2, 5, 12, 7, 7, 6], np.full(7, 2.0)])


def run(y, **options):
    return tvsim.simulate(EXACT, y, record=["multiplier"], **options)


@pytest.mark.quick
def test_a_run_gives_the_optimizers_their_prices_and_the_rows_that_gave_way():
    result = run(Y)
    np.testing.assert_allclose(result.x[:4], [[2, 1, 0.5], [2, 4.4 / 3, 2.2 / 3], [2, 2, 1], [3, 3, 2]])
    np.testing.assert_allclose(result.x, UNITS.solve(Y))
    np.testing.assert_allclose(result.multiplier.sel(constraint=["balance", "wind"])[2], [4, 2])
    assert (result.engine, result.infeasible, result.unconverged) == ("compiled", 1, 0)
    assert result.gave_way == "balance: 1\nwind: 1"


def test_ramps_hold_from_the_first_sample_if_there_is_a_start():
    np.testing.assert_allclose(run(Y, x0=[1, 2, 2]).x[0], [1.5, 1, 1])
    built = tvsim.online_gradient(UNITS, x0=[1, 2, 2])
    np.testing.assert_allclose(tvsim.simulate(built, Y, record=["multiplier"]).x[0], [1.5, 1, 1])


def test_a_missing_sample_keeps_the_decision_and_a_missing_entry_its_last_value():
    y = Y.copy()
    y[3], y[5, 1] = np.nan, np.nan
    result, held = run(y), Y.copy()
    held[3] = Y[2]
    np.testing.assert_allclose(result.x, UNITS.solve(held))
    assert result.infeasible == 0
    y[0] = np.nan
    np.testing.assert_allclose(run(y, x0=[-0.5, 1, 9]).x[0], [0, 1, 5])


@pytest.mark.exhaustive
def test_live_steps_resume_from_a_stored_state():
    first, second = tvsim.Stepper(EXACT), tvsim.Stepper(EXACT)
    early = [first.step(sample) for sample in Y[:3]]
    second.state = first.state.tolist()
    np.testing.assert_allclose([*early, *map(second.step, Y[3:])], UNITS.solve(Y))
    assert (first.tally.infeasible, second.tally.gave_way) == (0, {"balance": 1, "wind": 1})
    assert list(second.signals) == ["x"]


def test_python_controls_simulator_agrees():
    inputs = np.hstack([Y, 0 * Y]).T
    response = control.input_output_response(EXACT, np.arange(len(Y)), inputs, EXACT.initial_state)
    np.testing.assert_allclose(response.outputs.T, UNITS.solve(Y))


def test_the_papers_certificates_refuse_a_moving_set_and_other_solvers():
    plain = tvsim.load_model("tracking", n=2)
    for loop, reason in (
        (tvsim.prediction_correction(UNITS, solver="gradient"), "the constraints move"),
        (tvsim.prediction_correction(plain, solver="admm"), "solver 'admm'"),
    ):
        with pytest.raises(tvsim.CertificateError, match=reason):
            tvsim.certify_run(loop, Y, mean=Y)


@pytest.mark.exhaustive
def test_a_search_that_stops_at_its_limit_says_so(caplog):
    problem = UNITS.with_constraints(["sum(x) == y[0]", "x[0] - x[1] <= 0"])
    result = tvsim.simulate(tvsim.online_gradient(problem, solver=Newton(max_iterations=3)), Y)
    assert (
        result.unconverged == 1
    )  # later samples go on from its multipliers, also for a row through the origin
    assert "short of its tolerance at sample 0" in caplog.text
    assert problem.slack(result.x, Y).min() > -1e-9


@pytest.mark.exhaustive
def test_the_kalman_gain_sees_the_projector_onto_the_active_rows():
    problem = UNITS.with_constraints(["sum(x) == y[0]", "3*sum(x) == 3*y[0]", "x[0] <= 5"])
    ekf = tvsim.tv_ekf(problem, P=0, Q=1, R=1, beta=0.2)
    result = tvsim.simulate(ekf, Y[:2], record=["H"])
    np.testing.assert_allclose(result.H[1], np.eye(3) - (np.eye(3) - 1 / 3) * (1 - 0.2 * np.array([1, 2, 4])))
    np.testing.assert_allclose(result.x.sum("state"), Y[:2, 0])


@pytest.mark.exhaustive
def test_a_long_series_is_solved_by_compiled_code_as_a_short_one_is_in_numpy():
    y = np.tile(Y, (200, 1))
    x = UNITS.solve(y)
    np.testing.assert_allclose(x, run(y).x, atol=1e-12)
    np.testing.assert_allclose(UNITS.multipliers(x, y)[:3], UNITS.multipliers(x[:3], y[:3]), atol=1e-12)


@pytest.mark.exhaustive
def test_a_linear_model_holds_on_the_active_rows():
    y = np.array([5.0, 2.0])
    slopes = (UNITS.solve(y + 1e-3 * np.eye(2), x_last=[[2, 2, 1]] * 2) - UNITS.solve(y)).T / 1e-3
    np.testing.assert_allclose(tvsim.linearize(EXACT, y).dcgain(), slopes, atol=1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize("solver", ["accelerated", "admm"])
def test_a_blended_decision_meets_the_samples_constraints_and_settles(solver):
    y = np.vstack([Y, np.tile(Y[-1], (150, 1))])
    x = tvsim.simulate(tvsim.tv_contract(UNITS, P=2, C=2, K=0.6, solver=solver), y).x.values
    slack = UNITS.slack(x, y)
    assert np.delete(slack, 3, 0).min() > -1e-9 < slack[3, [1, 2, 3, 5, 6, 7]].min()
    np.testing.assert_allclose(x[-1], UNITS.solve(y[-1]), atol=1e-7)
