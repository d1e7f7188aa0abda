import io
import logging
import sys
import time

import pytest

import tvsim
from tvsim.compiler import waiting as module
from tvsim.compiler.waiting import waiting


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def screen(stream):
    """What each line shows, once the carriage returns have acted."""
    lines = []
    for line in stream.getvalue().split("\n"):
        shown = ""
        for text in line.split("\r"):
            shown = text + shown[len(text) :]
        lines.append(shown.rstrip())
    return lines


def until_shown(text):
    for _ in range(3000):
        if text in screen(sys.stderr)[-1]:
            return
        time.sleep(0.01)
    pytest.fail(f"{text!r} never showed")


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(module, "PATIENCE", 0)
    monkeypatch.setattr(module, "TICK", 0.01)
    monkeypatch.setattr(module.multiprocessing, "parent_process", lambda: None)


@pytest.mark.parametrize("kind", [Terminal, Notebook])
def test_a_wait_shows_its_work_makes_room_for_notes_and_leaves_nothing(kind, impatient, monkeypatch):
    monkeypatch.setattr(sys, "stderr", kind())
    monkeypatch.setattr(logging.getLogger("tvsim"), "handlers", [logging.StreamHandler()])
    with pytest.raises(KeyboardInterrupt), waiting("tuning"), waiting("running") as work:
        work.report(1500, 9000)
        with waiting("compiling"):
            until_shown("tuning: running (1,500 of 9,000): compiling")
        logging.getLogger("tvsim").warning("A note.")
        until_shown("tuning")
        raise KeyboardInterrupt
    assert screen(sys.stderr) == ["A note.", ""]


def test_a_slow_simulation_shows_its_samples(impatient, monkeypatch):
    class Slow(tvsim.Block):
        runs_in_numpy = True

        def emit(self, y):
            until_shown("simulating: running the samples (0 of 1)")
            return {"x": y}

    monkeypatch.setattr(sys, "stderr", Terminal())
    assert tvsim.simulate(Slow(inputs={"y": 1}, outputs={"x": 1}), [2.0]).x.item() == 2


@pytest.mark.parametrize(("kind", "patience"), [(io.StringIO, 0), (Terminal, 600)])
def test_a_file_and_a_short_wait_show_nothing(kind, patience, impatient, monkeypatch):
    monkeypatch.setattr(sys, "stderr", kind())
    monkeypatch.setattr(module, "PATIENCE", patience)
    with waiting("tuning"):
        time.sleep(0.1)
    assert sys.stderr.getvalue() == ""
