"""Time and peak memory of counting a month of taxi trips in five-minute bins, beside plain pandas.

    python benchmarks/binning.py [TRIPS]

The trips are synthetic, in the 18 columns of the TLC's yellow-taxi files, with a few pickups dated years
before the rest. Each reader runs in a process of its own, and the counts must agree.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from tvsim.data import read_series

PICKUP = "tpep_pickup_datetime"
MONTH, BINS = np.datetime64("2019-11-01", "s"), 8640
PART = 500_000
MEMORY_TARGET_MB = 1000


def synthetic_trips(count: int, rng: np.random.Generator) -> pa.Table:
    pickups = MONTH + rng.integers(0, BINS * 300, count)
    pickups[0] = np.datetime64("2008-12-31T23:02:11")
    columns: dict[str, np.ndarray] = {"VendorID": rng.integers(1, 3, count), PICKUP: pickups}
    columns["tpep_dropoff_datetime"] = pickups + rng.integers(60, 3000, count)
    columns["store_and_fwd_flag"] = np.full(count, "N")
    for name in ("passenger_count", "RatecodeID", "PULocationID", "DOLocationID", "payment_type"):
        columns[name] = rng.integers(1, 264 if "Location" in name else 6, count)
    amounts = "trip_distance fare_amount extra mta_tax tip_amount tolls_amount improvement_surcharge"
    for name in [*amounts.split(), "total_amount", "congestion_surcharge"]:
        columns[name] = rng.integers(0, 3000, count) / 100
    return pa.table(columns)


def write_month(folder: Path, trips: int) -> None:
    rng = np.random.default_rng(0)
    schema = synthetic_trips(1, rng).schema
    bare = pyarrow.csv.WriteOptions(quoting_style="none")
    with (
        pyarrow.parquet.ParquetWriter(folder / "trips.parquet", schema) as parquet,
        pyarrow.csv.CSVWriter(folder / "trips.csv", schema, write_options=bare) as text,
    ):
        for done in range(0, trips, PART):
            part = synthetic_trips(min(PART, trips - done), rng)
            parquet.write_table(part)
            text.write_table(part)


def with_tvsim(path: Path) -> np.ndarray:
    return read_series(path).to_numpy()[:, 0]


def with_pandas(path: Path) -> np.ndarray:
    """What a careful user writes, knowing the column and the month."""
    if path.suffix == ".csv":
        trips = pd.read_csv(path, usecols=[PICKUP], parse_dates=[PICKUP])
    else:
        trips = pd.read_parquet(path, columns=[PICKUP])
    pickups = trips[PICKUP][trips[PICKUP] >= MONTH]
    return (
        pickups.dt.floor("5min")
        .value_counts()
        .reindex(MONTH + 300 * np.arange(BINS), fill_value=0)
        .to_numpy()
    )


READERS: dict[str, Callable[[Path], np.ndarray]] = {"tvsim": with_tvsim, "pandas": with_pandas}


def measure(reader: str, path: Path) -> None:
    start = time.process_time()
    counts = READERS[reader](path)
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(json.dumps({"seconds": seconds, "megabytes": peak / 1e6, "counts": counts.tolist()}))


def in_own_process(*arguments: object) -> str:
    command = [sys.executable, __file__, *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def main(trips: int) -> None:
    print(f"{trips:,} synthetic trips; CPU time of the call, peak memory of the whole process")
    print(
        f"{'file':9}{'MB':>6}{'tvsim s':>10}{'pandas s':>10}{'ratio':>7}{'tvsim MB':>10}{'pandas MB':>11}{'ratio':>7}"
    )
    with tempfile.TemporaryDirectory() as folder:
        in_own_process("write", folder, trips)  # a child inherits its parent's peak memory
        for kind in ("parquet", "csv"):
            path = Path(folder) / f"trips.{kind}"
            ours, peer = (json.loads(in_own_process(reader, path)) for reader in READERS)
            if ours["counts"] != peer["counts"]:
                sys.exit(f"the counts from the {kind} file differ")
            row = f"{kind:9}{path.stat().st_size / 1e6:6.0f}"
            row += f"{ours['seconds']:10.2f}{peer['seconds']:10.2f}{ours['seconds'] / peer['seconds']:7.2f}"
            row += f"{ours['megabytes']:10.0f}{peer['megabytes']:11.0f}{ours['megabytes'] / peer['megabytes']:7.2f}"
            print(row + (" past the target of 1 GB" if ours["megabytes"] > MEMORY_TARGET_MB else ""))


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["write", folder, trips]:
            write_month(Path(folder), int(trips))
        case [reader, path]:
            measure(reader, Path(path))
        case given:
            main(int(given[0]) if given else 7_000_000)
