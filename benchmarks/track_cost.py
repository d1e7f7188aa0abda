"""The time and memory of `track`, in whole processes with nothing cached.

    TVSIM_DATA=folder python benchmarks/track_cost.py [--before CHECKOUT] [--million]

`--before` names a checkout of the first release, whose `tvsim track` then takes turns with this one.
"""

import argparse
import sys

import numpy as np
from measure import data_folder, whole_process

MILLION_ROWS = """
import numpy as np, tvsim
k = np.arange(10**6)[:, None]  # synthetic
y = 200 + 80 * np.sin(2 * np.pi * k / 288) + np.random.default_rng(0).normal(0, 10, (10**6, 5))
tvsim.track("tracking", y)
"""


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--before", help="the checkout to compare with")
    parser.add_argument("--million", action="store_true", help="instead, the memory for a million rows")
    arguments = parser.parse_args()
    if arguments.million:
        peak = whole_process([sys.executable, "-c", MILLION_ROWS]).megabytes
        print(f"a million rows of five signals: {peak:.0f} MB")
        return
    month = data_folder() / "uber_bases_2014-04_5min.csv"
    # -P keeps the working folder off the path, so that PYTHONPATH decides which tvsim runs.
    command = [sys.executable, "-P", "-m", "tvsim", "track", "ride_hailing", "--data", month]
    paths = [{}, *([{"PYTHONPATH": arguments.before}] if arguments.before else [])]
    rounds = [[whole_process(command, TVSIM_CACHE="", **path).seconds for path in paths] for _ in range(3)]
    now, *before = np.min(rounds, axis=0)
    print(f"tvsim track on a month: {now:.1f} s")
    for seconds in before:
        print(f"÷ the first release's: {now / seconds:.2f}")


if __name__ == "__main__":
    main()
