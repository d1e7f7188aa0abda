import numpy as np
import pandas as pd
import pytest
from scipy.optimize import fsolve

import tvsim


def random_lines(size, seed=0):
    """A synthetic tree, in shuffled rows."""
    rng = np.random.default_rng(seed)
    table = {"bus": np.arange(2, size + 2), "parent": [rng.integers(1, bus) for bus in range(2, size + 2)]}
    table |= {name: rng.uniform(0.1, 1.5, size) for name in ("r_ohm", "x_ohm")}
    table |= {name: rng.uniform(0, 0.4, size) for name in ("p_mw", "q_mvar")}
    return pd.DataFrame(table).sample(frac=1, random_state=seed)


def newton_flow(lines, kv, injected, source):
    """The power balance at each bus, from the admittance matrix, in polar form."""
    size = len(lines)
    Y = np.zeros((size + 1,) * 2, complex)
    for line in lines.itertuples():
        ends = np.ix_(*[[line.bus - 1, line.parent - 1]] * 2)
        Y[ends] += kv**2 / complex(line.r_ohm, line.x_ohm) * np.array([[1, -1], [-1, 1]])

    def mismatch(unknown):
        V = np.r_[source, unknown[:size] * np.exp(1j * unknown[size:])]
        excess = (V * (Y @ V).conj())[lines.bus - 1] - injected
        return np.r_[excess.real, excess.imag]

    return fsolve(mismatch, np.r_[np.ones(size), np.zeros(size)], xtol=1e-12)[lines.bus - 2]


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(2))
def test_power_flow_and_its_slopes_agree_with_newton_s_method(seed):
    lines, rng = random_lines(9, seed), np.random.default_rng(seed)
    feeder = tvsim.RadialFeeder(lines, kv=11, control=[9, 4], solar={10: 3.0}, source_voltage=1.02)
    x, profiles = rng.normal(size=(5, 2)), rng.uniform(0, 1.5, (5, 2))

    def expected(x, load, solar):
        at = [(lines.bus == bus).to_numpy() for bus in (9, 4, 10)]
        injected = 1j * (x[0] * at[0] + x[1] * at[1]) + 3 * solar * at[2]
        return newton_flow(lines, 11, injected - load * (lines.p_mw + 1j * lines.q_mvar).to_numpy(), 1.02)

    voltages = [expected(row, *profile) for row, profile in zip(x, profiles, strict=True)]
    np.testing.assert_allclose(tvsim.simulate(feeder, x, disturbance=profiles).y, voltages, atol=1e-9)
    slopes = [expected(x[0] + h, *profiles[0]) - expected(x[0] - h, *profiles[0]) for h in 1e-3 * np.eye(2)]
    linear = tvsim.linearize(feeder, x[0], disturbance=profiles[0])
    np.testing.assert_allclose(linear.D[:, :2].T, np.array(slopes) / 2e-3, atol=1e-7)
    idle = tvsim.linearize(feeder, 0, disturbance=0)
    np.testing.assert_allclose(1.02 * idle.D[:, :2], feeder.sensitivity, atol=1e-12)


def test_load_that_cannot_be_carried_ends_the_run():
    feeder = tvsim.RadialFeeder(random_lines(9), kv=11, control=[9, 4], name="grid")
    with pytest.raises(tvsim.DivergenceError, match="'grid' at sample 3"):
        tvsim.simulate(feeder, np.zeros((5, 2)), disturbance=[[1, 0]] * 3 + [[500, 0]] * 2)


def test_lines_read_as_a_spreadsheet_saves_them(tmp_path):
    lines = random_lines(4).assign(
        bus=lambda t: "N" + t.bus.astype(str), parent=lambda t: "N" + t.parent.astype(str)
    )
    lines.rename(columns=str.upper).to_csv(tmp_path / "a.csv", sep=";", decimal=",", encoding="utf-8-sig")
    read, given = (tvsim.RadialFeeder(each, kv=11, control=["N3"]) for each in (tmp_path / "a.csv", lines))
    assert read.buses == given.buses
    np.testing.assert_allclose(read.sensitivity, given.sensitivity, rtol=1e-12)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bus": [2, 3, 3]}, "two lines lead to bus 3"),
        ({"parent": [1, 2, 7]}, "one source.*has 2: 1, 7"),
        ({"parent": [1, 4, 3]}, "ring"),
        ({"bus": [2, 5, 6], "parent": [1, 2, 2]}, "control: no line leads to a bus 3"),
        ({"r_ohm": [1, -1, 1]}, "bus 3 has a negative resistance"),
        ({"p_mw": [1, np.nan, 1]}, "'p_mw' must be finite"),
    ],
)
def test_what_is_no_radial_feeder_is_refused(changes, message):
    with pytest.raises(tvsim.InputError, match=message):
        tvsim.RadialFeeder(random_lines(3).sort_index().assign(**changes), kv=11, control=[3])


def test_33_bus_feeder_has_its_published_least_voltage(real_data):
    feeder = tvsim.RadialFeeder(real_data / "feeder33.csv", kv=12.66, control=[18])
    assert feeder.voltages([0], [1, 0]).min() == pytest.approx(0.9131, abs=5e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("factor", "expected"), [(0.7, 0.8e-6), (1.5, 1.7e-6)])
def test_exact_step_with_a_wrong_sensitivity_has_a_third_of_the_classical_violation(
    real_data, factor, expected
):
    buses = [14, 18, 25, 33]
    feeder = tvsim.RadialFeeder(
        real_data / "feeder33.csv", kv=12.66, control=buses, solar=dict.fromkeys(buses, 1)
    )
    rows = tvsim.read_series(real_data / "feeder_profiles_2016-06_15min.csv").values
    week = np.transpose(
        [np.interp(np.arange(60_480) / 90, np.arange(len(rows)), column) for column in rows.T]
    )
    problem = tvsim.load_model("voltage_control", sensitivity=factor * feeder.sensitivity)
    result = tvsim.simulate(tvsim.feedback_loop(problem, feeder, solver="newton"), week)
    violation = (abs(result.y.values - 1) - 0.05).clip(0).max(axis=1).mean()
    assert violation == pytest.approx(expected, rel=0.06) and violation < 6.4e-6 / 3
    assert (result.x**2).sum("state").mean() / 2 == pytest.approx(0.00127, abs=5e-6)


@pytest.mark.parametrize("buses", [[-2.0, 3.0], ["-2.0", "3,0"]])
def test_a_whole_number_names_a_bus_however_it_is_written(buses):
    lines = {"bus": buses, "parent": [1, -2], "r_ohm": 1, "x_ohm": [2, 3], "p_mw": 0, "q_mvar": 0}
    feeder = tvsim.RadialFeeder(lines, kv=10, control=[3])
    np.testing.assert_allclose(feeder.sensitivity, [[0.02], [0.05]])
