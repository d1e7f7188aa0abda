import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr

import tvsim
from tvsim.studies.study import Study

SWEEP = {"data.samples": 200, "seeds": 6, "methods": [{"algorithm": "online_gradient", "C": [1, 2]}]}


class Interrupted(Exception):
    pass


def interrupt_after(cells):
    def progress(done, total):
        if done >= cells:
            raise Interrupted

    return progress


@pytest.fixture(scope="module")
def on_threads():
    return tvsim.run_study("tracking", overrides=SWEEP)


@pytest.fixture
def computed(monkeypatch):
    units, compute = [], Study.compute
    monkeypatch.setattr(Study, "compute", lambda study, unit: units.append(unit) or compute(study, unit))
    return units


def test_interrupted_sweep_resumes_without_redoing_cells(tmp_path, on_threads, computed):
    out = tmp_path / "sweep.nc"
    out.write_text("an earlier result")
    with pytest.raises(Interrupted):
        tvsim.run_study("tracking", overrides=SWEEP, out=out, progress=interrupt_after(10))
    assert out.read_text() == "an earlier result"
    pieces = list(tmp_path.glob("*.parts/*/*.npz"))
    pieces[0].write_bytes(pieces[0].read_bytes()[:100])  # as after a power cut
    computed.clear()
    xr.testing.assert_identical(tvsim.run_study("tracking", overrides=SWEEP, out=out), on_threads)
    assert (len(pieces), len(computed)) == (5, 12 - 4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("changed", ["data", "scenario", "model"])
def test_cells_of_a_changed_study_are_not_mixed_in(tmp_path, computed, changed):
    data, model, out = tmp_path / "data.csv", tmp_path / "model.toml", tmp_path / "sweep.nc"
    np.savetxt(data, np.arange(200) % 7 + 0.5, header="load", comments="")
    model.write_text('cost = "sum((x - y)**2)"')
    settings = SWEEP | {"model": str(model)}
    with pytest.raises(Interrupted):
        tvsim.run_study("tracking", data=data, overrides=settings, out=out, progress=interrupt_after(10))
    if changed == "data":
        np.savetxt(data, np.arange(200) % 9 + 0.5, header="load", comments="")
    elif changed == "model":
        model.write_text('cost = "sum((x - 2*y)**2)"')
    else:
        settings["beta"] = 0.1
    computed.clear()
    tvsim.run_study("tracking", data=data, overrides=settings, out=out)
    assert len(computed) == 12


@pytest.mark.quick
@pytest.mark.exhaustive
def test_local_cluster_gives_the_same_result(on_threads, command, tmp_path):
    pytest.importorskip("distributed")
    sweep = ["data.samples=200", "seeds=6", 'methods=[{algorithm="online_gradient", C=[1, 2]}]']
    done = command("run", "tracking", *(f"--set={each}" for each in sweep), "--workers=1", "--out=sweep.nc")
    assert done.returncode == 0, done.stderr
    xr.testing.assert_identical(tvsim.open_study(tmp_path / "sweep.nc"), on_threads)


@pytest.mark.exhaustive
def test_sweep_on_a_real_scheduler_survives_a_killed_worker(tmp_path, on_threads):
    distributed = pytest.importorskip("distributed")

    def start(kind, *flags):
        line = [
            sys.executable,
            "-m",
            f"distributed.cli.dask_{kind}",
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            *flags,
        ]
        line += ["--dashboard-address", "127.0.0.1:0", "--scheduler-file", tmp_path / "scheduler.json"]
        return subprocess.Popen(line, cwd=tmp_path, stderr=subprocess.DEVNULL)

    processes = [
        start("scheduler", "--port", "0"),
        *(start("worker", "--no-nanny", "--nthreads", "1") for _ in range(2)),
    ]
    killed = []
    try:
        with distributed.Client(
            scheduler_file=tmp_path / "scheduler.json", timeout=60, set_as_default=False
        ) as client:
            client.wait_for_workers(2, timeout=60)

            def kill_a_busy_worker(done, total):
                if 0 < done < total and not killed:
                    busy = max(client.processing().items(), key=lambda item: len(item[1]))[0]
                    killed.append(client.run(os.getpid, workers=[busy])[busy])
                    os.kill(killed[0], signal.SIGKILL)
                    time.sleep(0.2)

            address = client.scheduler.address
            study = tvsim.run_study(
                "tracking", overrides=SWEEP, scheduler=address, progress=kill_a_busy_worker
            )
            assert killed and len(client.nthreads()) == 1

            def kill_the_scheduler(done, total):
                if done:
                    processes[0].kill()

            with pytest.raises(tvsim.InputError, match="the same command resumes"):
                tvsim.run_study("tracking", overrides=SWEEP, scheduler=address, progress=kill_the_scheduler)
    finally:
        for process in processes:
            process.kill()
            process.wait()
    xr.testing.assert_identical(study, on_threads)


def test_too_many_workers_are_refused_beforehand():
    with pytest.raises(tvsim.InputError, match=r"4000 workers needs [\d,.]+ GB.*fewer workers"):
        tvsim.run_study("tracking", workers=4000)
