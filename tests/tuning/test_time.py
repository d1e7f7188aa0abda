"""Tuned filters in time, on synthetic rows. The clock's own rules are tested with the data."""

import io
import itertools

import control
import numpy as np
import pandas as pd
import pytest

from tvsim import LiveTracker, load_filter, track, tune

START = pd.Timestamp("2024-03-25 00:00:00.000000007")
KINDS = {
    "number": lambda hours: 0.1 * hours,
    "duration": lambda hours: pd.to_timedelta(100 * hours, "ms"),
    "date": lambda hours: START + pd.to_timedelta(hours, "h"),
    "zoned date": lambda hours: START.tz_localize("Europe/Berlin") + pd.to_timedelta(hours, "h"),
}
each_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
TRAIN = 100


def recording(kind, random, rows=170):
    """A table with a daily wave, jitter and gaps, and the sample that each row is."""
    is_gap = (random.random(rows) < 0.07) & (np.arange(rows) > 8)
    samples = np.cumsum(np.where(is_gap, random.integers(2, 7, rows), 1)) - 1
    values = 200 + 80 * np.sin(2 * np.pi * samples / 24) + 5 * random.standard_normal(rows)
    times = kind(samples + random.uniform(-0.08, 0.08, rows))
    return pd.DataFrame({"a": values}, pd.Index(times, name="time")), samples


@pytest.mark.exhaustive
@each_kind
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.exhaustive)])
def test_a_stream_gives_the_same_decisions_however_it_is_cut_and_saved(kind, seed, tmp_path):
    random, path = np.random.default_rng(seed), tmp_path / "filter.json"
    table, samples = recording(kind, random)
    sent = [
        k
        for row in range(len(table))
        for k in [row, *[max(row - random.integers(5), 0)] * (random.random() < 0.1)]
    ]
    is_new = np.diff(np.maximum.accumulate(sent), prepend=-1) > 0
    live, uncut = LiveTracker("tracking", TRAIN, periods=[24]), []
    for row in sent:
        uncut.append(live.step(table.iloc[row]))
        if samples[row] < TRAIN + 8:
            start = len(uncut)
            if live.filter:
                live.filter.save(path)
    assert live.samples == samples[-1] + 1

    # The table has the same rows, in order and once each.
    whole = track("tracking", table, TRAIN, periods=[24]).x.values[samples]
    np.testing.assert_allclose(np.array(uncut)[is_new][samples >= TRAIN], whole[samples >= TRAIN], rtol=1e-7)

    cuts = sorted(random.choice(range(start + 1, len(sent)), 15, False))
    for first, end in itertools.pairwise([start, *cuts, len(sent)]):
        tuned, rows = load_filter(path), sent[first:end]
        if is_new[first:end].all():
            np.testing.assert_allclose(tuned.run(table.iloc[rows])[-1], uncut[end - 1], rtol=1e-7)
        else:
            np.testing.assert_allclose(
                [tuned.step(table.iloc[row]) for row in rows], uncut[first:end], rtol=1e-7
            )
        tuned.save(path)


@pytest.mark.exhaustive
@each_kind
def test_the_rows_absent_after_training_count_whichever_way_the_next_come(kind):
    values = 200 + 80 * np.sin(2 * np.pi * np.arange(130) / 24)
    table = pd.DataFrame({"a": values}, pd.Index(kind(np.arange(130)), name="time"))
    expected = track("tracking", table.mask((np.arange(130)[:, None] - 100) // 12 == 0), 100, periods=[24]).x[
        112:
    ]
    by_step, by_run = (tune("tracking", table.iloc[:100], periods=[24]) for _ in range(2))
    np.testing.assert_allclose(
        [by_step.step([row.a], time) for time, row in table.iloc[112:].iterrows()], expected
    )
    np.testing.assert_allclose(by_run.run(table.iloc[112:]), expected)


def test_a_table_of_every_other_row_keeps_the_phase():
    table = pd.DataFrame({"a": np.sin(2 * np.pi * np.arange(130) / 24)}, np.arange(130) / 10)
    by_step, by_run = (tune("tracking", table.iloc[:100], periods=[24]) for _ in range(2))
    later = table.iloc[101::2]
    np.testing.assert_allclose(by_run.run(later), [by_step.step(row) for _, row in later.iterrows()])
    assert by_run.samples == 130


def test_a_rigs_step_test_is_resumed_on_its_grown_file(command, tmp_path):
    random, k = np.random.default_rng(0), np.arange(400)
    speed = control.forced_response(control.tf(4, [1, 1.2, 4]), k / 20, 50.0 * (k > 60)).outputs
    times = 12.5 + k / 20 + random.uniform(-0.003, 0.003, 400)
    lines = [f"{t:.4f};{v:.3f}\n" for t, v in zip(times, speed + random.normal(0, 0.3, 400), strict=True)]
    lines[300:302], lines[330] = lines[301:299:-1], lines[330] * 2
    del lines[250:257], lines[90:92]

    def decisions(rows, *arguments):
        (tmp_path / "rig.csv").write_text("Time (s);Speed (rpm)\n" + "".join(rows))
        done = command("track", *arguments, "--data", "rig.csv", "--out", "-")
        assert done.returncode == 0, done.stderr
        return pd.read_csv(io.StringIO(done.stdout), index_col=0).iloc[:, 0]

    unbroken = decisions(lines, "tracking", "--train", 150)
    parts = [decisions(lines[:248], "tracking", "--train", 150, "--save", "f.json")]
    parts += [decisions(lines[:end], "--resume", "f.json", "--save", "f.json") for end in (270, 273, None)]
    assert len(unbroken) == 400
    pd.testing.assert_series_equal(pd.concat(parts), unbroken, rtol=1e-9)
