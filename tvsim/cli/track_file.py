"""`tvsim track --data FILE`: deciding for all the rows of a file at once."""

import shlex
import sys
from pathlib import Path
from typing import Any

import xarray as xr

from tvsim.cli.outputs import STREAM, Wanted
from tvsim.cli.process import note
from tvsim.data.options import parse_options
from tvsim.data.reader import read_file, read_series
from tvsim.data.writer import write_lines, write_series
from tvsim.storage.documents import blame
from tvsim.storage.files import atomic_path
from tvsim.tuning import TunedFilter, track
from tvsim.tuning.intervals import interval_names, interval_note


def track_file(
    data: Path, source: Any, tuning: dict[str, Any], reader: dict[str, Any], wanted: Wanted
) -> None:
    out, ahead, level, report, save = wanted
    series = read_file(data, parse_options(reader), source.clock if isinstance(source, TunedFilter) else None)
    clock = {key: value for key, value in reader.items() if key in ("timezone", "day_first")}
    tuning |= {key: read_series(path, **clock) for key, path in tuning.items() if isinstance(path, Path)}
    with blame(data):
        result = track(source, series, **tuning)
    x, is_netcdf, notes = result.ahead if ahead else result.x, out and out.suffix.lower() == ".nc", []
    if level is not None:
        ends, names = result.interval(level), interval_names(x["state"].values)
        x = xr.concat([x, *ends], "state", combine_attrs="override").assign_coords(state=names)
        notes.append(interval_note(level, ends[0].coverage))
    if is_netcdf or report is not None:
        dataset = result.to_dataset(level).assign_attrs(history=shlex.join(["tvsim", *sys.argv[1:]]))
    if out == STREAM:
        write_lines(x, sys.stdout)
    elif out is not None and is_netcdf:
        with atomic_path(out) as scratch:
            dataset.to_netcdf(scratch)
    elif out is not None:
        write_series(x, out)
    if save is not None:
        result.filter.save(save)
    print(result, *notes, sep="\n", file=sys.stderr if out == STREAM else sys.stdout)
    if report is not None:
        from tvsim.reports import write_report

        write_report(dataset, report)
    if out is None:
        note("To keep the decisions, add --out FILE.csv, or --out - to print them.")
