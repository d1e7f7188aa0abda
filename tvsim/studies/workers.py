"""Computing units on threads, or on a Dask cluster. Only a few results are ever waiting."""

import logging
import pickle
import signal
import threading
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any

from tvsim.compiler.threads import cores, one_blas_thread
from tvsim.errors import InputError
from tvsim.errors.memory import free_memory
from tvsim.studies.study import Piece, Study, Unit

CONNECTION_SECONDS, PATIENCE_SECONDS = 10, 5
LOCAL_ADDRESSES = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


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
            options = LOCAL_ADDRESSES | {"silence_logs": logging.ERROR, "memory_limit": 0}
            with _interrupts_ignored():
                cluster = distributed.LocalCluster(n_workers=workers, threads_per_worker=1, **options)
                stack.enter_context(cluster)
        try:
            client = distributed.Client(cluster, timeout=CONNECTION_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"no Dask scheduler answers at {scheduler}: {error}. Check the address."
            ) from None
        try:
            yield from _share_out(stack.enter_context(client), study, units)
        except (OSError, CancelledError, distributed.KilledWorker) as error:
            raise InputError(
                f"the Dask cluster failed ({type(error).__name__}). With --out, the same command resumes the sweep."
            ) from None


def _share_out(client: Any, study: Study, units: list[Unit]) -> Iterator[tuple[Unit, Piece]]:
    # As a task, not scattered data, the study can be sent again when the worker that held it dies.
    shared = client.submit(bytes, pickle.dumps(study), key=f"study-{study.fingerprint}")
    running: dict[Any, Unit] = {}
    finished: SimpleQueue[Any] = SimpleQueue()
    queue, threads = iter(units), None
    while True:
        before, threads = threads, sum(client.nthreads().values())
        if not threads and before != 0:
            logging.getLogger("tvsim").warning("The Dask scheduler has no workers. Waiting for one.")
        for unit in islice(queue, max(2 * threads + 2 - len(running), 0)):
            running[future := client.submit(_compute, shared, tuple(unit), pure=False)] = unit
            future.add_done_callback(finished.put)
        if not running:
            return
        try:
            done = finished.get(timeout=PATIENCE_SECONDS)
        except Empty:
            continue
        yield running.pop(done), done.result()


@contextmanager
def _interrupts_ignored() -> Iterator[None]:
    """Workers inherit this, so a later Ctrl-C reaches only the process that will shut them down."""
    in_main = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGINT, signal.SIG_IGN) if in_main else None
    try:
        yield
    finally:
        if previous is not None:
            signal.signal(signal.SIGINT, previous)


@one_blas_thread
def _compute(packed: bytes, unit: tuple[int, ...]) -> Piece:
    return _unpack(packed).compute(Unit(*unit))


@lru_cache(maxsize=1)
def _unpack(packed: bytes) -> Study:
    return pickle.loads(packed)
