"""What the command line does as a process: its streams and its signals."""

import os
import signal
import subprocess
import sys

import pandas as pd
import pytest

from tvsim.cli.stopping import StopRequests
from tvsim.tuning import load_filter

posix = pytest.mark.skipif(os.name != "posix", reason="this needs POSIX signals and devices")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no full device")
def test_a_full_disk_behind_standard_output_is_named():
    with open("/dev/full", "w") as full:
        done = subprocess.run([sys.executable, "-m", "tvsim", "list"], stdout=full, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (2, b"tvsim: standard output: No space left on device.\n")


@pytest.mark.exhaustive
@posix
def test_a_hang_up_saves_the_stream_whose_rows_are_utf_8_under_any_code_page(tmp_path):
    line = [sys.executable, "-m", "tvsim", "track", "tracking", "--data", "-", "--train", "20"]
    with subprocess.Popen(
        [*line, "--algorithm", "online_gradient", "--save", "f.json", "--out", "x.csv"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        encoding="utf-8",
        preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),  # which nohup would have it ignore
    ) as live:
        print("北京", *(f"{50 + k * k % 7}.5" for k in range(40)), sep="\n", file=live.stdin, flush=True)
        header, *answers = (live.stdout.readline() for _ in range(41))
        live.send_signal(signal.SIGHUP)
        assert live.wait(60) == 128 + signal.SIGHUP
    assert "北京" in header and load_filter(tmp_path / "f.json").samples == 40
    written = pd.read_csv(tmp_path / "x.csv")["北京"]
    assert list(written) == pytest.approx([float(answer.split(",")[1]) for answer in answers])


def test_a_request_to_stop_waits_for_a_row_and_for_the_saving():
    done = []
    with pytest.raises(SystemExit) as ending, StopRequests() as stopping:
        try:
            with stopping.allowed():
                with stopping.allowed(False):
                    signal.raise_signal(signal.SIGTERM)
                    done.append("row")
                done.append("next row")
        finally:
            signal.raise_signal(signal.SIGINT)
            done.append("saved")
    assert done == ["row", "saved"] and ending.value.code == 128 + signal.SIGTERM


@posix
def test_nohup_is_respected():
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        with StopRequests():
            assert signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    finally:
        signal.signal(signal.SIGHUP, before)
