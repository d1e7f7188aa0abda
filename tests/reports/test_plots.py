import subprocess
import sys

import control
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.text import Text
from scipy.optimize import root

import tvsim
from tvsim import reports
from tvsim.errors import InputError
from tvsim.reports.timeline import Timeline

ONLINE, POINTWISE = "online_gradient C=1", "tv_contract_pointwise P=1 C=1"
LOOP = {"zeta_p": 0.3, "zeta_c": 0.3, "drift": 20}
OF_A_STUDY = ["decisions", "error", "gain", "comparison", "schedule", "bound_vs_rho"]


def words(drawing):
    drawing.figure.canvas.draw()
    return " ".join(text.get_text() for text in drawing.figure.findobj(Text))


def heights(drawing, label):
    return np.asarray(drawing.artists[label].get_ydata())


def run_of(values, **attrs):
    time = pd.date_range("2024-01-01", periods=len(values), freq="h")
    return xr.Dataset(
        {"x": (("time", "state"), np.reshape(values, (len(values), -1)))}, {"time": time}, attrs
    )


@pytest.mark.parametrize("name", OF_A_STUDY)
def test_plot_uses_given_axes_labels_them_and_keeps_names_as_text(name, study, markup):
    ax = plt.subplots(figsize=(10, 5))[1]
    before = dict(matplotlib.rcParams)
    drawing = getattr(reports, f"plot_{name}")(study.isel(regime=1), ax=ax)
    assert drawing.ax is ax and len(plt.get_fignums()) == 1
    assert ax.get_xlabel() and ax.get_ylabel()
    assert all(artist in ax.lines for artist in drawing.artists.values())
    assert "synthetic" in words(drawing)  # as mathtext, the name would not draw
    assert any(markup in text.get_text() for text in ax.get_legend().get_texts())
    assert dict(matplotlib.rcParams) == before


def test_an_interval_is_drawn_at_the_sample_that_it_is_for(with_interval):
    drawing = reports.plot_decisions(with_interval)
    days, corners = drawing.artists["80% interval, a sample ahead"].get_paths()[0].vertices.T
    assert set(corners[days == days.min()]) == {with_interval[end][20].item() for end in ("lower", "upper")}
    assert days.min() == drawing.ax.convert_xunits(drawing.artists["tuned filter"].get_xdata()[21])
    assert "not a certificate" in " ".join(words(drawing).split())


def test_an_outlier_is_marked_and_does_not_flatten_the_plot(with_interval):
    drawing = reports.plot_decisions(with_interval)
    assert heights(drawing, "outlier in the data").tolist() == [with_interval["x"][150].item()]
    assert 1 < drawing.ax.get_ylim()[1] < 3


def test_real_data_are_not_called_synthetic(study):
    assert "synthetic" not in words(reports.plot_comparison(study.assign_attrs(synthetic=0)))


def test_decisions_show_the_window_and_the_optimizer_of_each_sample(study_file, study):
    drawing = reports.plot_decisions(study_file, window=("2024-01-02 08:00", "2024-01-02 09:00"), state=1)
    cell = study.isel(regime=0, method=0, seed=0, time=slice(384, 397))
    np.testing.assert_array_equal(drawing.artists[ONLINE].get_xdata(), cell["time"])
    np.testing.assert_array_equal(heights(drawing, ONLINE), cell["x"][:, 1])
    np.testing.assert_array_equal(heights(drawing, "reference (uses later data)"), cell["reference"][:, 1])

    def gradient(x, y):
        return x - y + 1 / (1 + np.exp(-x) / 0.02) + 0.1 * (2 * x - x.sum())

    solved = [root(gradient, y, args=(y,)).x[1] for y in cell["y"].values]
    np.testing.assert_allclose(heights(drawing, "noisy optimizer"), solved, rtol=1e-6)
    assert "no result from _wild" in words(drawing)
    assert "with hindsight: tv_contract" in words(drawing)


def test_error_lies_under_its_envelope(study):
    drawing = reports.plot_error(study, window=("2024-01-02", None))
    assert len(heights(drawing, ONLINE)) == 288
    assert (heights(drawing, ONLINE) <= heights(drawing, f"{ONLINE}: envelope")).all()


def test_comparison_shows_the_means_and_quartiles_of_the_errors(study):
    drawing = reports.plot_comparison(study)
    errors = study["error"].values[:, 0, 0, 50:]
    np.testing.assert_allclose(heights(drawing, ONLINE), errors.mean(1))
    bars = np.array(drawing.ax.collections[0].get_segments())[..., 1]
    np.testing.assert_allclose(bars, np.percentile(errors, [25, 75], axis=1).T)


def test_gain_over_time_follows_the_schedule_at_theta(study):
    over_time, schedule = reports.plot_gain(study), heights(reports.plot_schedule(study), POINTWISE)
    theta = heights(over_time, "θ, the data's rate of change")
    np.testing.assert_allclose(
        heights(over_time, POINTWISE), np.where(theta < 0.5, schedule[0], schedule[-1])
    )
    assert (heights(over_time, ONLINE) == 1).all()


def test_a_method_keeps_its_colour(study):
    alone, together = reports.plot_error(study, methods=POINTWISE), reports.plot_comparison(study)
    assert alone.artists[POINTWISE].get_color() == together.artists[POINTWISE].get_color()


def test_bound_against_rho_has_the_known_least_value():
    drawing = reports.plot_bound_vs_rho(tvsim.design_static_gain(67, 50, **LOOP))
    for label in ("reduced", "best gain for each ρ"):
        assert np.nanmin(heights(drawing, label)) == pytest.approx(72.709, abs=1e-3)


def test_a_tuning_rule_is_not_drawn_as_a_bound():
    drawing = reports.plot_bound_vs_rho(tvsim.design_static_gain(67, 50, "data", **LOOP))
    assert drawing.ax.get_ylabel() == "design objective"


def test_schedules_are_named_by_their_method():
    design = tvsim.design_lpv_gain(13.4, 53.6, 50, **LOOP, nu=0.4, method="pointwise")
    drawing = reports.plot_schedule([design, tvsim.Schedule.affine(0.2, 0.5)])
    np.testing.assert_allclose(heights(drawing, "pointwise")[[0, -1]], [0.245, 0.83], atol=0.005)
    theta, K = drawing.artists["schedule"].get_data()
    np.testing.assert_allclose(K, 0.2 + 0.5 * theta)
    assert "pointwise: best gain at θ = 1" in reports.plot_bound_vs_rho(design).artists


def test_bound_against_chi_matches_the_theorem():
    factors = tvsim.contraction_factors(1, 1, P=1, C=1, alpha=0.5, beta=0.5)
    drawing = reports.plot_bound_vs_chi(factors, tvsim.ErrorBounds(tau=2, sigma=3, drift=4))
    chi, bound = drawing.artists["bound for K = χI"].get_data()
    np.testing.assert_allclose(bound, ((1 - chi) * 5 + chi * (2.5 + 3)) / (1 - (1 - chi) / 2 - chi / 4))


@pytest.mark.quick
def test_pole_and_response_of_a_gradient_step():
    """x ← x − β(x − y) has the pole 1 − β and the gain β/|z − (1 − β)|."""
    system = tvsim.online_gradient(tvsim.load_model("tracking", n=1), beta=0.25)
    poles = reports.plot_poles({"step": system}, 1.0).artists["step"].get_xdata()
    assert max(poles) == pytest.approx(0.75)
    cycles, gain = reports.plot_frequency_response({"step": system}, 1.0).artists["step"].get_data()
    np.testing.assert_allclose(gain, 0.25 / abs(np.exp(2j * np.pi * cycles) - 0.75))
    with pytest.raises(InputError, match="constant sample"):
        reports.plot_poles(system)
    with pytest.raises(InputError, match="continuous time"):
        reports.plot_poles(control.tf(1, [1, 1]))


def test_results_of_simulate_and_certify_run():
    problem = tvsim.load_model("tracking", n=1)
    system, mean = tvsim.tv_contract(problem, K=0.4, alpha=0.5, beta=0.5), np.linspace(0, 5, 80)[:, None]
    y = np.random.default_rng(0).normal(mean)
    result = tvsim.simulate(system, y, record=["K", "w", "u"])
    error = abs(result["x"].values - mean)[:, 0]
    np.testing.assert_allclose(heights(reports.plot_error({"mine": result}, reference=mean), "mine"), error)
    np.testing.assert_allclose(heights(reports.plot_gain(result, window=(10, 19)), "filter"), [0.4] * 10)
    np.testing.assert_allclose(heights(reports.plot_decisions(result, noisy=y), "noisy optimizer"), y[:, 0])
    run = tvsim.certify_run(system, y, mean=mean, result=result)
    np.testing.assert_allclose(heights(reports.plot_error(run), "filter: envelope"), run.envelope)


def test_result_of_track_is_drawn_on_its_own_clock(tracked, markup):
    drawing = reports.plot_decisions(tracked, state=markup, window=("2024-07-02", "2024-07-02"))
    time, x = drawing.artists["tuned filter"].get_data()
    assert time[0] == np.datetime64("2024-07-02T00:00")
    np.testing.assert_array_equal(x, tracked.x[28:52, 0])  # New York is four hours behind
    assert all(word in words(drawing) for word in ("synthetic", "America/New_York", markup))
    scores = tracked.comparison["score"]
    total = 120 * (scores.sel(approach="solve_each_sample") - scores.sel(approach="tuned")).item()
    assert heights(reports.plot_error(tracked), "solve each sample")[-1] == pytest.approx(total)


@pytest.mark.parametrize("seed", range(5))
def test_thinning_keeps_every_peak_and_keeps_a_bound_above(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=rng.integers(101, 5000))
    bound = values + rng.exponential(size=len(values))
    line = Timeline(pd.RangeIndex(len(values)), most=100)
    thinned = line.thin(values)
    assert len(thinned) == len(line.time) <= 100
    assert (thinned.min(), thinned.max()) == (values.min(), values.max())
    assert (line.thin(bound, upper=True) >= thinned).all()


def test_a_long_run_says_that_it_is_thinned():
    assert "thinned" in words(reports.plot_decisions(run_of(np.arange(60_000.0))))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regime": "goood"}, "Did you mean 'good'"),
        ({"methods": "online_gradient"}, f"Did you mean '{ONLINE}'"),
        ({"methods": []}, "methods is empty"),
        ({"seed": 7}, "no seed '7'"),
        ({"state": 2}, "from 0 to 1"),
        ({"window": ("2019-11-25", "2019-11-30")}, "holds no sample. The run goes from 2024-01-01"),
        ({"window": (0, 100)}, "two dates"),
        ({"window": ("soon", "later")}, "two dates"),
        ({"reference": np.zeros(3)}, r"one row for each sample: \(576, 2\)"),
        ({"ax": [1, 2]}, "one Matplotlib Axes"),
    ],
)
def test_a_wrong_choice_names_the_remedy(study, options, message):
    with pytest.raises(InputError, match=message):
        reports.plot_decisions(study, **options)


def test_what_a_result_lacks_is_named(study):
    for plot, source, message in [
        (reports.plot_decisions, study.drop_dims("time"), 'keep = "all"'),
        (reports.plot_decisions, np.zeros((9, 2)), "cannot be plotted"),
        (reports.plot_error, run_of(np.zeros(9)), "reference="),
        (reports.plot_gain, run_of(np.zeros(9)), "record="),
        (reports.plot_schedule, study.isel(method=0), "none of these methods has a design"),
        (reports.plot_comparison, run_of(np.zeros(9)), "neither a study"),
    ]:
        with pytest.raises(InputError, match=message):
            plot(source)


def test_importing_the_package_loads_no_plotting_library():
    code = "import sys, tvsim.reports; sys.exit(bool({'plotly', 'jinja2', 'matplotlib'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_certified_run_keeps_its_zone_and_a_window_may_start_in_the_repeated_hour():
    times = pd.date_range("2019-11-02 20:00", periods=24, freq="30min", tz="America/New_York")
    loop, y = tvsim.online_gradient(tvsim.load_model("tracking", n=1)), pd.Series(np.arange(24.0), times)
    run = tvsim.certify_run(loop, y, mean=y, burn_in=1)
    drawing = tvsim.plot_error(run, window=("2019-11-03 01:00", "2019-11-03 02:00"))
    assert "America/New_York" in drawing.ax.get_xlabel()
    assert len(drawing.ax.lines[0].get_xdata()) == 5
