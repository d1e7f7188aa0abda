import io
import os
import signal
import subprocess
import sys
from hashlib import sha256

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tvsim.cli import main, process
from tvsim.tuning import load_filter, track

TIME = np.arange(600)[:, None]
NOISE = np.random.default_rng(0).standard_normal((600, 5))
Y = np.round(200 + 60 * np.sin(2 * np.pi * TIME / 48 + np.arange(5) / 3) + 15 * NOISE, 2)
Y[310, 2] = Y[100:103] = Y[320:323] = np.nan
TABLE = pd.DataFrame(Y, pd.date_range("2024-01-01", periods=600, freq="30min", name="time"), list("abcde"))


def text(rows):
    """As a feed sends them: a missing sample is an absent line."""
    return TABLE[rows].dropna(how="all").to_csv()


def table(csv):
    return pd.read_csv(io.StringIO(csv), index_col=0, parse_dates=True)


@pytest.fixture(scope="module")
def expected():
    return track("ride_hailing", TABLE).x.to_pandas()


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run `tvsim track` in this process, where its code is already compiled."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(process, "configure", lambda: None)
    (tmp_path / "all.csv").write_text(text(slice(None)))
    (tmp_path / "first.csv").write_text(text(slice(300)))

    def run(arguments, feed=""):
        monkeypatch.setattr(sys, "argv", ["tvsim", "track", *arguments.split()])
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(feed.encode())))
        with pytest.raises(SystemExit) as ending:
            main()
        return (ending.value.code, *capsys.readouterr())

    return run


@pytest.mark.exhaustive
def test_a_stream_and_a_file_agree_on_noise_regressors_intervals_and_outliers(command, tmp_path):
    rows = TABLE[:200].dropna().reset_index(drop=True).rename_axis("time")
    rows.loc[150, "a"] = 1e6
    (tmp_path / "some.csv").write_text(rows.to_csv())
    options = "tracking --train 99 --columns a,b --regressors c,d --noise 225,200 --interval 0.8 --out -"
    (status, filed, summary), (_, streamed, notes) = (
        command(f"{options} --data some.csv"),
        command(f"{options} --data -", rows.to_csv()),
    )
    filed, streamed = (pd.read_csv(io.StringIO(each), index_col=0) for each in (filed, streamed))
    assert status == 0 and list(filed) == ["a", "b", "a_lower", "b_lower", "a_upper", "b_upper"]
    np.testing.assert_allclose(streamed[99:], filed[99:], rtol=1e-9)
    assert "the first at 150" in summary and "Outlier at 150, in 'a'" in notes
    assert "not a certificate" in summary and "not a certificate" in notes


def test_a_file_gets_a_decision_for_every_row_and_a_comparison(command, expected, tmp_path):
    status, said, _ = command("ride_hailing --data all.csv --out caps.csv")
    assert status == 0
    written = (tmp_path / "caps.csv").read_text()
    assert written.startswith("time,a,b,c,d,e\n2024-01-01 00:00:00,")
    np.testing.assert_allclose(table(written), expected)
    for part in (
        "48 rows",
        "solve each sample",
        "smooth, then solve",
        "online gradient",
        "Missing: 31 entries",
    ):
        assert part in said
    assert command("ride_hailing --data all.csv --out -")[1] == written


def test_netcdf_output_holds_the_comparison_too(command, expected):
    assert command("ride_hailing --data all.csv --out all.nc")[0] == 0
    stored = xr.load_dataset("all.nc")
    np.testing.assert_allclose(stored.x, expected)
    assert (stored.origin, stored.score.size) == ("all.csv", 5)


def test_the_report_shows_the_rivals_and_how_to_run_it_again(command, tmp_path):
    arguments = "ride_hailing --data all.csv --set kappa=0.03 --report page.html"
    assert command(arguments)[0] == 0
    page, checksum = (tmp_path / "page.html").read_text("utf-8"), sha256((tmp_path / "all.csv").read_bytes())
    for part in ("smooth, then solve", f"tvsim track {arguments}", checksum.hexdigest()):
        assert part in page


def test_streamed_rows_after_training_get_the_files_decisions(command, expected, tmp_path):
    status, answers, notes = command("ride_hailing --data - --train 300 --out copy.csv", text(slice(340)))
    x = table(answers)
    assert (status, len(x)) == (0, 334)
    np.testing.assert_allclose(x[297:], expected.loc[x.index[297:]], rtol=1e-9)
    assert "Missing: 31 entries, with 6 whole samples" in notes
    assert (tmp_path / "copy.csv").read_text() == answers


def test_a_stream_stopped_and_resumed_is_an_unbroken_run(command, expected):
    assert command("ride_hailing --data first.csv --train 300 --save f.json")[0] == 0
    parts = [
        command("--resume f.json --save f.json --data -", text(rows))
        for rows in (slice(300, 320), slice(323, 340))
    ]
    x = pd.concat([table(answers) for _, answers, _ in parts])
    np.testing.assert_allclose(x, expected.loc[x.index], rtol=1e-9)
    assert (len(x), load_filter("f.json").samples) == (37, 340)


def test_a_bad_line_ends_the_stream_and_loses_nothing(command):
    feed = text(slice(305)) + "2024-01-07 08:30:00,1,2,oops,4,5\n"
    status, answers, notes = command("ride_hailing --data - --train 300 --save f.json", feed)
    assert (status, len(table(answers)), load_filter("f.json").samples) == (2, 302, 305)
    assert "oops" in notes


@pytest.mark.skipif(os.name == "nt", reason="a process cannot catch its termination on Windows")
@pytest.mark.exhaustive
def test_each_row_is_answered_before_the_next_is_sent(command, expected):
    command("ride_hailing --data first.csv --train 300 --save f.json")
    arguments = [
        sys.executable,
        "-m",
        "tvsim",
        "track",
        "--resume",
        "f.json",
        "--save",
        "g.json",
        "--data",
        "-",
    ]
    header, *lines = text(slice(300, 303)).splitlines()
    environment = os.environ | {"TVSIM_CACHE": "", "PYTHONUNBUFFERED": ""}
    with subprocess.Popen(
        arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment
    ) as live:
        print(header, file=live.stdin)
        for row, line in enumerate(lines):
            print(line, file=live.stdin, flush=True)
            if row == 0:
                assert live.stdout.readline() == "time,a,b,c,d,e\n"
            answer = live.stdout.readline().split(",")[1:]
            np.testing.assert_allclose(np.array(answer, float), expected.iloc[300 + row], rtol=1e-9)
        live.send_signal(signal.SIGTERM)
        live.wait()
    assert load_filter("g.json").samples == 303


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--data all.csv", "name a model"),
        ("ride_hailng --data all.csv", "Did you mean 'ride_hailing'"),
        ("ride_hailing --data -", "--train ROWS"),
        ("ride_hailing --data - --train 5 --report r.html", "whole file"),
        ("ride_hailing --data - --train 5 --algorithm ekf", "tv_ekf"),
        ("ride_hailing --data - --train 50 --save f.json", "f.json was not written"),
        ("ride_hailing --data all.csv --train 601", "all.csv: train = 601"),
        ("ride_hailing --data all.csv --columns a,b", "--set n=2"),
        ("ride_hailing --data all.csv --set kapa=1", "Did you mean 'kappa'"),
        ("ride_hailing --data all.csv --out all.csv", "would be overwritten"),
        ("ride_hailing --data all.csv --save all.csv", "would overwrite"),
        ("ride_hailing --data all.csv --out x.txt", "must end in"),
        ("--data all.csv --resume all.csv", "not a whole saved filter"),
        ("--data all.csv --resume f.json --train 9", "leave out --train"),
    ],
)
def test_a_mistake_gives_one_message_and_status_2(command, arguments, message):
    status, _, notes = command(arguments, text(slice(10)))
    assert status == 2
    assert message in notes


def test_a_saved_filter_is_not_used_for_another_model(command):
    command("ride_hailing --data first.csv --train 300 --save f.json")
    assert command("ride_hailing --resume f.json --data all.csv")[0] == 0
    status, _, notes = command("ride_hailing --set kappa=1 --resume f.json --data first.csv")
    assert status == 2
    assert "other settings or another model" in notes


def test_save_spares_the_model_file(command, tmp_path):
    (tmp_path / "mine.toml").write_text(model := 'cost = "sum((x - y)**2)"')
    assert "would overwrite" in command("mine.toml --data all.csv --save mine.toml")[2]
    assert (tmp_path / "mine.toml").read_text() == model


def test_a_file_that_has_grown_is_resumed_where_the_filter_stopped(command, expected, caplog):
    command("ride_hailing --data first.csv --train 300 --save f.json")
    written = command("--resume f.json --data all.csv --out -")[1]
    np.testing.assert_allclose(table(written), expected[300:], rtol=1e-9)
    assert "left out the first 300 rows" in caplog.text
    assert "already seen the last" in command("--resume f.json --data first.csv")[2]


def test_a_resumed_stream_knows_its_spacing_and_refuses_a_mistyped_year(command):
    command("ride_hailing --data first.csv --train 300 --save f.json")
    feed = TABLE.iloc[[300, 305]].to_csv()
    status, answers, notes = command("--resume f.json --data -", feed + "2042-01-07 09:00:00,1,2,3,4,5\n")
    gapped = track(
        "ride_hailing", TABLE[:306].mask((TIME[:306] > 300) & (TIME[:306] < 305) & (Y[0] > 0)), 300
    )
    np.testing.assert_allclose(table(answers), gapped.x[[300, 305]], rtol=1e-9)
    assert status == 2 and "line 4 is at 2042" in notes


@pytest.mark.parametrize("rows", [300, 302])
def test_a_stream_refuses_a_mistyped_year_once_tuned_but_what_it_saved_bridges_a_pause(command, rows):
    feed = text(slice(rows)) + "2042-01-07 09:00:00,1,2,3,4,5\n"
    status, _, notes = command("ride_hailing --data - --train 300 --save f.json", feed)
    assert status == 2 and f"line {rows - 1} is at 2042" in notes
    tuned = load_filter("f.json")
    tuned.step(Y[rows], TABLE.index[rows])
    tuned.step(Y[rows], pd.Timestamp("2142-01-07"))  # past the longest gap, so it is the next sample
    assert tuned.samples == rows + 2


def test_ahead_gives_the_same_predictions_from_a_file_and_a_stream(command):
    written = table(command("ride_hailing --data all.csv --out - --ahead")[1])
    streamed = table(command("ride_hailing --data - --train 300 --ahead", text(slice(305)))[1])
    np.testing.assert_allclose(streamed[-5:], written[300:305], rtol=1e-9)


def test_rows_that_a_feed_sends_again_are_not_learnt_twice(command, expected, caplog):
    command("ride_hailing --data first.csv --train 300 --save f.json")
    _, answers, _ = command("--resume f.json --data -", text(slice(297, 305)))
    np.testing.assert_allclose(table(answers), expected[300:305], rtol=1e-9)
    assert caplog.text.count("already seen") == 3
