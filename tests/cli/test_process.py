"""What the command line does as a process: its cache, its streams and its signals."""

import os
import signal
import subprocess
import sys

import pandas as pd
import pytest

import tvsim
from tvsim.cli.stopping import StopRequests
from tvsim.engine import compiled
from tvsim.storage.files import KEPT_PROGRAMS
from tvsim.tuning import load_filter

posix = pytest.mark.skipif(os.name != "posix", reason="this needs POSIX signals and devices")

COMPILING = """
import resource, sys
from tvsim.cli.process import configure
configure()
import jax, numpy
if sys.argv[1] == "full":
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
jax.monitoring.register_event_listener(lambda event, **_: event.endswith("cache_hits") and print("found"))
assert jax.jit(lambda x: x + 1)(numpy.float32(1)) == 2
"""


@posix
@pytest.mark.quick
def test_the_cache_of_compiled_code_heals(tmp_path):
    def run(disk):
        line, environment = [sys.executable, "-c", COMPILING, disk], {"TVSIM_CACHE": str(tmp_path)}
        done = subprocess.run(line, env=os.environ | environment, capture_output=True, text=True, check=True)
        return done.stdout, done.stderr

    said = run("full")[1]
    assert said.startswith(f"{tmp_path}: ") and said.count("\n") == 1 and not os.listdir(tmp_path)
    assert run("free") == ("", "")
    for entry in tmp_path.iterdir():
        entry.write_bytes(entry.read_bytes()[:100])
    assert run("free") == ("", "")
    found, said = run("free")
    assert found.count("found") == len(os.listdir(tmp_path)) > 0 and not said


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no full device")
def test_a_full_disk_behind_standard_output_is_named():
    with open("/dev/full", "w") as full:
        done = subprocess.run([sys.executable, "-m", "tvsim", "list"], stdout=full, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (2, b"tvsim: standard output: No space left on device.\n")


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
    ) as live:
        print("北京", *(f"{50 + k * k % 7}.5" for k in range(40)), sep="\n", file=live.stdin, flush=True)
        header, *answers = (live.stdout.readline() for _ in range(41))
        live.send_signal(signal.SIGHUP)
        assert live.wait() == 128 + signal.SIGHUP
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


@pytest.mark.quick
def test_a_kept_program_runs_untraced_is_healed_and_serves_no_other_diagram(tmp_path, monkeypatch):
    traced, trace = [], compiled.compile_fused
    monkeypatch.setenv(KEPT_PROGRAMS, str(tmp_path))
    monkeypatch.setattr(compiled, "_program", compiled.Program)  # as in a new process
    monkeypatch.setattr(compiled, "compile_fused", lambda *a, **k: traced.append(1) or trace(*a, **k))

    def check(target, beta, traces):
        problem = tvsim.load_model("tracking", n=1, cost=f"sum((x - {target}*y)**2)/2")
        x = tvsim.simulate(tvsim.online_gradient(problem, beta=beta), [8.0] * 3).x[:, 0]
        assert list(x) == pytest.approx([8 * target * (1 - (1 - beta) ** k) for k in (1, 2, 3)])
        assert len(traced) == traces

    check(target=1, beta=0.5, traces=1)
    check(target=1, beta=0.2, traces=1)
    (kept,) = tmp_path.iterdir()
    check(target=2, beta=0.5, traces=2)
    kept.write_bytes(kept.read_bytes()[:-9])
    check(target=1, beta=0.5, traces=3)
    check(target=1, beta=0.5, traces=3)
