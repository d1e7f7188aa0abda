"""Computing units on threads, or on a Dask cluster. Only a few results are ever waiting."""

import logging
import pickle
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import ExitStack
from functools import lru_cache
from itertools import islice
from typing import Any

from tvsim.errors import InputError
from tvsim.resources import cores, free_memory, one_blas_thread
from tvsim.studies.study import Piece, Study, Unit

CONNECTION_SECONDS = 10


def on_threads(study: Study, units: list[Unit]) -> Generator[tuple[Unit, Piece], None, None]:
    threads = max(1, min(cores(), free_memory() // study.working_bytes))
    queue = iter(units)
    # One BLAS thread each: the cores are busy, and sums then round alike however many there are.
    with one_blas_thread, ThreadPoolExecutor(threads) as pool:
        running = {pool.submit(study.compute, unit): unit for unit in islice(queue, threads + 1)}
        try:
            while running:
                done = wait(running, return_when=FIRST_COMPLETED).done.pop()
                running |= {pool.submit(study.compute, unit): unit for unit in islice(queue, 1)}
                yield running.pop(done), done.result()
        finally:
            pool.shutdown(cancel_futures=True)


def on_dask(
    study: Study, units: list[Unit], workers: int | None, scheduler: str | None
) -> Generator[tuple[Unit, Piece], None, None]:
    try:
        import distributed
    except ImportError:
        raise InputError("workers and scheduler need Dask. In a clone, run: pip install '.[dask]'") from None

    with ExitStack() as stack:
        cluster: Any = scheduler
        if scheduler is None:
            local = {
                "host": "127.0.0.1",
                "dashboard_address": "127.0.0.1:0",
                "silence_logs": logging.ERROR,
                "memory_limit": 0,
            }
            cluster = stack.enter_context(
                distributed.LocalCluster(n_workers=workers, threads_per_worker=1, **local)
            )
        try:
            client = stack.enter_context(
                distributed.Client(cluster, timeout=CONNECTION_SECONDS, set_as_default=False)
            )
        except (OSError, ValueError) as error:
            raise InputError(
                f"no Dask scheduler answers at {scheduler}: {error}. Check the address."
            ) from None
        if not client.nthreads():
            logging.getLogger("tvsim").warning(
                "The scheduler at %s has no workers yet. Waiting for one.", scheduler
            )

        # As a task, not scattered data, the study can be sent again when the worker that held it dies.
        shared = client.submit(bytes, pickle.dumps(study), key=f"study-{study.fingerprint}")
        running: dict[Any, Unit] = {}
        queue, finished = iter(units), distributed.as_completed(loop=client.loop)
        while True:
            for unit in islice(queue, max(2 * sum(client.nthreads().values()) + 2 - len(running), 0)):
                running[future := client.submit(_compute, shared, tuple(unit), pure=False)] = unit
                finished.add(future)
            if not running:
                return
            done = next(finished)
            yield running.pop(done), done.result()


@one_blas_thread
def _compute(packed: bytes, unit: tuple[int, ...]) -> Piece:
    return _unpack(packed).compute(Unit(*unit))


@lru_cache(maxsize=1)
def _unpack(packed: bytes) -> Study:
    return pickle.loads(packed)
