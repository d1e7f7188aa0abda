"""Peak memory and time of large work, each as a whole process: `python benchmarks/memory.py`.

The yardstick is a process that only imports the libraries. It takes about ten minutes.
"""

import sys
import tempfile
from pathlib import Path

from measure import TVSIM, data_folder, duration, print_machine, print_row, whole_process

THOUSAND = """
import numpy as np, tvsim
problem = tvsim.load_model("ride_hailing", n=1000)
y = np.random.default_rng(0).normal(200, 30, (8640, 1000))
assert np.isfinite(tvsim.simulate(tvsim.tv_contract(problem, P=5, C=5, K=0.5), y).x).all()
"""
ONE_CELL = ["only.regimes=extrapolation_2", 'methods=[{algorithm="tv_ekf", P=5, C=5}]']


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:

        def run(*settings: str, data: bool = True) -> list[object]:
            source = ["--data", data_folder() / "taxi_2019-11_5min.csv"] if data else []
            return [
                *TVSIM,
                "run",
                *source,
                "--out",
                Path(scratch) / "study.nc",
                *(f"--set={s}" for s in settings),
            ]

        cases = [
            ("importing the libraries", [sys.executable, "-c", "import tvsim.studies"], None),
            ("the default study", run(), 1500),
            ("n = 1,000, from the file to 8,640 decisions", [sys.executable, "-c", THOUSAND], 1000),
            ("20 seeds, all time series (0.7 GB on disk)", run("seeds=20"), None),
            ("20 seeds, summaries", run("seeds=20", "keep=summaries"), None),
            ("200 seeds, summaries", run("seeds=200", "keep=summaries"), 2000),
            (
                "TV-EKF on ten million samples",
                run("data.samples=10_000_000", "keep=summaries", *ONE_CELL, data=False),
                2000,
            ),
        ]
        print_row("work", "time", "peak memory", "over the imports'", "target", header=True)
        floor = None
        for name, command, limit in cases:
            seconds, peak, _ = whole_process(command, TVSIM_CACHE="")
            floor = floor or peak
            verdict = f"{limit / 1000:g} GB: {'met' if peak <= limit else 'MISSED'}" if limit else "none"
            print_row(name, duration(seconds), f"{peak:,.0f} MB", f"{peak / floor:.1f}", verdict)
    print_machine()


if __name__ == "__main__":
    main()
