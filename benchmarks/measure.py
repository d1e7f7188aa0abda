"""Timing, peak memory and tables for the benchmarks."""

import os
import platform
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

RELEASE = "b2518e0"
TVSIM = [sys.executable, "-m", "tvsim"]


class Process(NamedTuple):
    seconds: float
    megabytes: float
    output: str


def data_folder() -> Path:
    folder = os.environ.get("TVSIM_DATA")
    if not folder or not Path(folder).is_dir():
        sys.exit("Set TVSIM_DATA to the folder of real data (see docs/data.md).")
    return Path(folder).resolve()


def side_by_side(*calls: Callable[[], Any], repeats: int = 5) -> tuple[list[float], list[Any]]:
    """Each call's least time and its result. They take turns, and a first round compiles and is not counted.

    A short call is repeated for a tenth of a second in each turn, so that a rival's use of the caches wears off.
    """
    results, times = [call() for call in calls], [float("inf")] * len(calls)
    for _ in range(repeats):
        for index, call in enumerate(calls):
            end = time.perf_counter() + 0.1
            while (start := time.perf_counter()) < end:
                call()
                times[index] = min(times[index], time.perf_counter() - start)
    return times, results


def whole_process(command: list[Any], **environment: str) -> Process:
    """Run a command, from the interpreter's start to its end."""
    # A child's peak counts its parent's memory at the fork, so a small process in between does the measuring.
    launcher = (
        "import resource, subprocess, sys, time; start = time.perf_counter(); subprocess.run(sys.argv[1:], check=True);"
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    arguments = [sys.executable, "-c", launcher, *map(str, command)]
    done = subprocess.run(
        arguments, env=os.environ | environment, stdout=subprocess.PIPE, text=True, check=True
    )
    output, _, figures = done.stdout.rstrip().rpartition("\n")
    seconds, peak = map(float, figures.split())
    return Process(seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6, output)


@contextmanager
def released() -> Iterator[str]:
    """A folder with the release's code."""
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.tar")
        subprocess.run(["git", "archive", "-o", archive, RELEASE], cwd=Path(__file__).parents[1], check=True)
        with tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
        yield folder


def print_row(*cells: str, header: bool = False) -> None:
    print(f"| {' | '.join(cells)} |" + ("\n" + "|---" * len(cells) + "|") * header, flush=True)


def print_machine() -> None:
    print(f"\n{platform.platform(terse=True)}, {os.cpu_count()} cores, Python {platform.python_version()}")


def duration(seconds: float) -> str:
    scale, unit = (1e6, "µs") if seconds < 1e-3 else (1e3, "ms") if seconds < 1 else (1, "s")
    return f"{seconds * scale:.3g} {unit}"
