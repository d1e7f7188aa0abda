"""How the time to read a table grows with its rows and columns, and how it compares with another checkout's.

    python benchmarks/reading.py [CHECKOUT]

The tables are synthetic. Each figure is the least CPU time of three readings, in a process of its own for
each checkout. A dash marks a format that the other checkout does not read.
"""

import json
import logging
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io
from measure import duration, print_machine, print_row

ROWS, COLUMNS = 10_000, 10
SHAPES = [(ROWS, COLUMNS), (10 * ROWS, COLUMNS), (ROWS, 10 * COLUMNS)]
SETTINGS = "LabVIEW Measurement\t\n***End_of_Header***\t\n\t\nDelta_X\t0.001\t\n***End_of_Header***\t\n"


def dated(table: pd.DataFrame) -> pd.DataFrame:
    return table.set_axis(pd.date_range("2024-01-13", periods=len(table), freq="min", name="time"))


def write_labview(table: pd.DataFrame, path: Path) -> None:
    header, _, rows = table.rename_axis("X_Value").to_csv(sep="\t", lineterminator="\n").partition("\n")
    path.write_text(f"{SETTINGS}{header}\tComment\n{rows}")


WRITERS: dict[str, Callable[[pd.DataFrame, Path], object]] = {
    "seconds.csv": lambda table, path: table.to_csv(path),
    "dates.csv": lambda table, path: dated(table).to_csv(path),
    "german.csv": lambda table, path: dated(table).to_csv(
        path, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"
    ),
    "no header.csv": lambda table, path: table.to_csv(path, header=False),
    "rig.lvm": write_labview,
    "dates.parquet": lambda table, path: dated(table).to_parquet(path),
    "run.mat": lambda table, path: scipy.io.savemat(
        path, {"t": table.index, "y": table.values}, do_compression=True
    ),
    "run.npz": lambda table, path: np.savez(path, t=table.index, y=table.values),
}


def least_time(path: Path) -> float | None:
    from tvsim import InputError, read_series

    times = []
    for _ in range(3):
        start = time.process_time()
        try:
            read_series(path)
        except InputError:
            return None
        times.append(time.process_time() - start)
    return min(times)


def measured(checkout: Path, paths: list[Path]) -> list[float | None]:
    command = [sys.executable, __file__, "--read", *map(str, paths)]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(checkout)}))


def main(other: Path | None) -> None:
    rng = np.random.default_rng(0)
    print_row(
        "file", f"{ROWS:,} × {COLUMNS}", "10 × the rows", "10 × the columns", "÷ the other's", header=True
    )
    with tempfile.TemporaryDirectory() as folder:
        for name, write in WRITERS.items():
            paths = [Path(folder) / f"{k} {name}" for k in range(len(SHAPES))]
            for path, (rows, columns) in zip(paths, SHAPES, strict=True):
                times = pd.Index(np.arange(rows) / 1000, name="time")
                write(pd.DataFrame(rng.normal(size=(rows, columns)).round(4), times).add_prefix("s"), path)
            base, longer, wider = ours = measured(Path(__file__).parents[1], paths)
            theirs = measured(other, paths) if other else [None] * len(paths)
            ratios = ", ".join(f"{a / b:.2f}" if b else "-" for a, b in zip(ours, theirs, strict=True))
            print_row(name, duration(base), f"{longer / base:.1f} ×", f"{wider / base:.1f} ×", ratios)
    print_machine()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--read"]:
        logging.disable()
        print(json.dumps([least_time(Path(path)) for path in sys.argv[2:]]))
    else:
        main(Path(sys.argv[1]).resolve() if sys.argv[1:] else None)
