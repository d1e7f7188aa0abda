"""The rules of time, on a diagram that shows every sample: its decision is a running average of them."""

import io
import itertools
import logging
import pickle

import control
import numpy as np
import pandas as pd
import pytest

import tvsim
from tvsim.data.clock import Clock

PROBLEM = tvsim.load_model("tracking", n=1)
LOOP = tvsim.prediction_correction(PROBLEM, alpha=0.3, beta=0.3)
START = pd.Timestamp("2024-03-14 08:15:00.000000007")
KINDS = {
    "number": lambda seconds: seconds,
    "duration": lambda seconds: pd.to_timedelta(seconds, "s"),
    "date": lambda seconds: START + pd.to_timedelta(seconds, "s"),
    "zoned date": lambda seconds: START.tz_localize("Asia/Tokyo") + pd.to_timedelta(seconds, "s"),
}
each_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


def streamed(times, values=None, stepper=None):
    stepper = stepper or tvsim.Stepper(LOOP)
    values = np.sin(np.arange(len(times))) if values is None else values
    return stepper, np.array([stepper.step({"time": t, "a": a}) for t, a in zip(times, values, strict=True)])


def table(times, values):
    return pd.DataFrame({"a": values}, pd.Index(times, name="time"))


def recording(random, rows=120, jitter=0.08):
    """The numbers of the samples that arrived, and their times. The first few show the step."""
    samples = np.cumsum(
        np.where((random.random(rows) < 0.1) & (np.arange(rows) > 8), random.integers(2, 9, rows), 1)
    )
    return samples - 1, 10 ** random.uniform(-3, 3) * (samples + jitter * random.uniform(-1, 1, rows))


@each_kind
@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.exhaustive), 2])
def test_a_stream_a_table_and_its_pieces_put_each_row_where_it_was_made(kind, seed):
    random = np.random.default_rng(seed)
    samples, seconds = recording(random, jitter=0.05 * seed)
    values, times = random.standard_normal(len(samples)), kind(seconds)
    plain = np.full(samples[-1] + 1, np.nan)
    plain[samples] = values
    expected = tvsim.simulate(LOOP, plain).x.values
    np.testing.assert_allclose(tvsim.simulate(LOOP, table(times, values)).x, expected, atol=1e-12)
    np.testing.assert_allclose(streamed(times, values)[1], expected[samples], atol=1e-12)
    stepper = tvsim.Stepper(LOOP)
    for start, end in itertools.pairwise([0, *sorted(random.choice(range(9, 120), 12, False)), 120]):
        last = stepper.run(table(times, values).iloc[start:end])["x"][-1]
        np.testing.assert_allclose(last, expected[samples[end - 1]], atol=1e-12)
        stepper = pickle.loads(pickle.dumps(stepper))


@each_kind
@pytest.mark.parametrize("burst", [3, 6])
def test_a_burst_at_the_start_does_not_fix_the_step(kind, burst, caplog):
    times = np.append(0.2 - 0.002 * np.arange(burst)[::-1], np.arange(3, 60) / 10)
    stepper, _ = streamed(kind(np.append(times, 6.3)))
    assert stepper.samples == len(times) + 4 and "burst" in caplog.text


def test_a_table_with_a_burst_and_jitter_keeps_one_row_a_sample(caplog):
    times = np.append([0.196, 0.198], np.arange(2, 60) / 10 + np.random.default_rng(0).uniform(0, 0.01, 58))
    assert len(tvsim.read_series(table(times, times))) == 58 and "left out 2 rows" in caplog.text


@each_kind
@pytest.mark.parametrize("late", [3.0, 39.0, 39.2, -500.0])
def test_a_late_or_repeated_row_is_left_out_and_the_decision_stands(kind, late, caplog):
    seconds, values = np.arange(50.0), np.cos(np.arange(50))
    stepper, x = streamed(kind(np.insert(seconds, 40, late)), np.insert(values, 40, 99))
    np.testing.assert_array_equal(np.delete(x, 40, 0), streamed(kind(seconds), values)[1])
    assert x[40] == x[39] and stepper.samples == 50 and "already seen" in caplog.text


def test_a_recording_sent_again_is_left_out_but_a_new_one_goes_on(caplog):
    times, values = np.arange(60) / 10, np.cos(np.arange(60))
    stepper, x = streamed(times[:40], values[:40])
    again = stepper.run(table(times, values))["x"]
    assert stepper.samples == 60 and (again[:40] == x[-1]).all()
    assert streamed(times, values + 1, stepper)[0].samples == 120
    assert len(stepper.run(table(times, values + 2))["x"]) == 60 and stepper.samples == 180
    assert caplog.text.count("start again") == 2


def test_rows_that_only_have_numbers_are_never_late():
    stepper, frame = tvsim.Stepper(LOOP), pd.DataFrame({"a": np.ones(40)})
    for rows in (frame, frame, frame[10:], tvsim.read_series(frame)):
        stepper.run(rows)
    assert stepper.samples == 150


def test_rows_that_come_at_random_show_no_step_and_are_all_kept():
    stepper, _ = streamed(np.random.default_rng(0).exponential(size=300).cumsum())
    before = stepper.samples
    assert (
        streamed(1000 + np.random.default_rng(1).exponential(size=99).cumsum(), None, stepper)[0].samples
        == before + 99
    )


def test_a_mistyped_time_is_refused_and_changes_nothing():
    stepper, _ = streamed(np.arange(40.0))
    with pytest.raises(tvsim.InputError, match="400,001 steps after"):
        stepper.step({"time": 400_040.0, "a": 1})
    with pytest.raises(tvsim.InputError, match="finite time"):
        stepper.step({"time": np.inf, "a": 1})
    assert streamed([40.0], None, stepper)[0].samples == 41


def test_nanoseconds_stay_exact():
    times = START + pd.to_timedelta(3 * np.delete(np.arange(50), [40, 41]), "ns")
    assert streamed(times)[0].samples == streamed(times.asi8.tolist())[0].samples == 50
    assert (
        Clock.of(tvsim.read_series(table(KINDS["date"](np.arange(9.0)), 1.0))).last == START.value + 8 * 10**9
    )


def test_a_stream_of_text_leaves_out_a_late_line(caplog):
    rows = tvsim.data.stream_rows(io.BytesIO(b"time,a\n0,1\n1,2\n2,3\n1,9\n3,4\n"))
    assert [values[0] for _, values in rows] == [1, 2, 3, 4] and "left out line 5" in caplog.text


@each_kind
@pytest.mark.parametrize(
    ("dt", "step", "warnings"), [(0.1, 0.1, 0), (0.1, 0.01, 1), (0.1, 1, 1), (1, 0.1, 0)]
)
def test_a_step_that_is_not_the_stated_period_gets_one_warning(kind, dt, step, warnings, caplog):
    loop = tvsim.online_gradient(PROBLEM, dt=dt)
    times = kind(step * (np.arange(40) + np.random.default_rng(0).uniform(-0.05, 0.05, 40) * (dt == step)))
    for run in (
        lambda: tvsim.simulate(loop, table(times, 1.0)),
        lambda: streamed(times, None, tvsim.Stepper(loop)),
    ):
        caplog.clear()
        run()
        said = [each.message for each in caplog.records if each.levelno >= logging.WARNING]
        assert len(said) == warnings
        assert all(
            f"are {step:g} " in text and "dt = 0.1" in text and f"dt={step:g}" in text for text in said
        )


def test_a_plant_states_the_period_but_rows_without_times_have_no_step(caplog):
    plant = control.tf(0.5, [1, -0.5], 0.1)
    loop = tvsim.feedback_loop(tvsim.build_model("sum(x**2 + y**2)", n=1, d=1, sensitivity=plant), plant)
    tvsim.simulate(loop, pd.DataFrame({"d": np.ones(9)}))
    assert "apart" not in caplog.text
    tvsim.simulate(loop, table(np.arange(9), 1.0))
    assert "1 apart" in caplog.text
