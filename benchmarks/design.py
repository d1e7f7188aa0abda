"""Gain design on synthetic shapes: the exact reduction beside the semidefinite program.

Run with ``python benchmarks/design.py``. The exit status is 1 if a target is missed.
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from tvsim.design import Design, design_static_gain
from tvsim.errors import InputError

LEAST_SPEEDUP = 100
MOST_DIFFERENCE = 1e-3
MOST_MEGABYTES = 1000


def timed_design(n: int, method: str) -> tuple[float, Design]:
    """CPU seconds for full, unsymmetric Q and R, including the check in NumPy."""
    Q, R = 20 * np.random.default_rng(n).normal(size=(2, n, n))
    start = time.process_time()
    design = design_static_gain(Q, R, zeta_p=0.3, zeta_c=0.3, drift=20, method=method)
    return time.process_time() - start, design


def large_reduction(n: int) -> tuple[float, float]:
    """CPU seconds, and the peak memory of the whole process in MB."""
    seconds, _ = timed_design(n, "reduced")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e3)


def main() -> int:
    # A fresh process, started before this one grows, so that the peak is the reduction's own.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, megabytes = pool.submit(large_reduction, 500).result()
    print(f"n = 500: reduction {seconds:.1f} s, peak memory {megabytes:.0f} MB (target: {MOST_MEGABYTES})")
    met = [megabytes <= MOST_MEGABYTES]

    for method in ("reduced", "sdp"):
        timed_design(2, method)  # imports are not timed
    for n in (5, 10):
        fast, reduced = min((timed_design(n, "reduced") for _ in range(3)), key=lambda run: run[0])
        slow, solved = timed_design(n, "sdp")
        difference = abs(solved.bound / reduced.bound - 1)
        print(
            f"n = {n}: reduction {1e3 * fast:.1f} ms, cvxpy search {slow:.2f} s, ratio {slow / fast:.0f}"
            f"{f' (target: {LEAST_SPEEDUP})' if n == 10 else ''}; the bounds differ by {difference:.0e}"
        )
        met.append(difference <= MOST_DIFFERENCE)
    met.append(slow / fast >= LEAST_SPEEDUP)

    start = time.process_time()
    try:
        timed_design(500, "sdp")
    except InputError as refusal:
        print(f"n = 500: the SDP is refused in {time.process_time() - start:.2f} s: {refusal}")
    else:
        met.append(False)
    print("All targets met." if all(met) else "A target was missed.")
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
