"""Running a whole study."""

from __future__ import annotations

import logging
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from typing import Any

import xarray as xr

from tvsim.compiler.waiting import waiting
from tvsim.errors import InputError
from tvsim.errors.checks import as_count
from tvsim.errors.memory import require_memory
from tvsim.storage.documents import blame
from tvsim.storage.files import PathLike, check_not_read, check_replaceable
from tvsim.studies.dataset import Contents, open_study
from tvsim.studies.exceeded import exceeded_bounds
from tvsim.studies.pieces import PieceStore
from tvsim.studies.predictive import PredictiveStudy
from tvsim.studies.scenario import Scenario
from tvsim.studies.series import load_series
from tvsim.studies.study import Piece, Study, Unit
from tvsim.studies.workers import on_dask, on_threads

WORKER_BYTES = 400e6  # the libraries of one process
LARGEST_LOADED = 100e6  # bytes
SMALLER = 'set keep = "summaries", or run fewer seeds or samples.'

log = logging.getLogger("tvsim")


def run_study(
    scenario: PathLike = "unconstrained",
    *,
    data: Any = None,
    overrides: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> xr.Dataset:
    """Run every method of a scenario in every regime, for every seed.

    Parameters
    ----------
    scenario : str or path
        A built-in scenario's name, a scenario file, or the dataset of an earlier run to repeat.
    data : path, array, DataFrame or DataArray, optional
        The data, in place of the scenario's own.
    overrides : dict, optional
        New values by dotted key, such as ``{"model.varsigma": 0.1, "methods[0].P": [1, 10]}``.
    out : path, optional
        A netCDF file to write. Results then go to disk in pieces, and an interrupted sweep resumes.
    workers : int, optional
        Run on a local Dask cluster of so many processes. By default threads use all cores.
    scheduler : str, optional
        Run on the Dask cluster at this address.
    progress : callable, optional
        Called with the numbers of cells done and of all cells.

    Returns
    -------
    xarray.Dataset
        A cell that diverged holds NaN, and its `status` names the block and the sample.

    Examples
    --------
    >>> small = {"data.samples": 300, "only.regimes": "good_prediction", "only.algorithms": "online_gradient"}
    >>> run_study("unconstrained", overrides=small).mean_error.method.values.tolist()
    ['online_gradient C=1', 'online_gradient C=5']
    """
    if workers is not None and scheduler is not None:
        raise InputError("workers starts a cluster and scheduler joins one: give one of them.")
    target = None if out is None else check_replaceable(out)
    read = Scenario.read(scenario, overrides or {}, own_data=data is not None)
    study = (PredictiveStudy if read.table.mpc else Study)(read, load_series(read, data))
    with blame(read.origin):
        study.check()
    if target is not None:
        given_file = data if isinstance(data, str | os.PathLike) else None
        check_not_read(target, [read.path, read.data_file, *read.plant_files, given_file])
    contents, units = Contents(study), study.units()
    if workers is not None:
        need = as_count(workers, "workers", 1, 4096) * (WORKER_BYTES + study.working_bytes)
        require_memory(need, f"a cluster of {workers} workers", "Use fewer workers.")

    cells = waiting("running the study's cells")

    def computed(pending: list[Unit]) -> Iterator[tuple[Unit, Piece]]:
        total = sum(unit.stop - unit.first for unit in units)
        done = total - sum(unit.stop - unit.first for unit in pending)
        if done:
            log.warning("Resuming: %d of %d cells are done.", done, total)

        def report() -> None:
            cells.report(done, total)
            if progress:
                progress(done, total)

        report()
        on_cluster = pending and (workers is not None or scheduler is not None)
        work = on_dask(study, pending, workers, scheduler) if on_cluster else on_threads(study, pending)
        with cells, closing(work):
            for unit, piece in work:
                yield unit, piece
                done += unit.stop - unit.first
                report()

    if target is None:
        require_memory(contents.bytes, "this study's dataset", f"Write it to a file with out, {SMALLER}")
        return _warned(contents.in_memory(computed(units)))

    if 2 * contents.bytes > (free := shutil.disk_usage(target.parent).free):
        raise InputError(
            f"{target}: the study needs {2 * contents.bytes / 1e9:,.1f} GB of disk while it is written, "
            f"but {free / 1e9:,.1f} GB are free. Choose another disk, {SMALLER}"
        )
    store = PieceStore(target, study.fingerprint)
    try:
        for unit, piece in computed([unit for unit in units if not store.has(unit)]):
            store.write(unit, piece)
    finally:
        store.remove_if_empty()
    contents.to_file(((unit, store.read(unit)) for unit in units), target)
    store.remove()
    if contents.bytes > LARGEST_LOADED:
        return _warned(open_study(target))
    with open_study(target) as dataset:  # Windows could not replace a file that the result held open
        return _warned(dataset.load())


def _warned(study: xr.Dataset) -> xr.Dataset:
    for warning in exceeded_bounds(study):
        log.warning(warning)
    return study
