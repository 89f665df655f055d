"""Running a job on many chunks of work: here, in local processes (loky), or on a Dask cluster."""

import logging
import os
import secrets
import threading
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from nhcs_fem.utils.compiled import limit_threads, thread_count
from nhcs_fem.utils.errors import InputError, WorkersLostError, check_whole_number

T = TypeVar("T")
Job = Callable[[Any], Any]  # picklable; it may build up state as it runs

MAX_WORKERS = 1024
AHEAD = 3  # chunks in flight for each worker: enough to keep it busy, and a bound on memory
RESTARTS = 2
CONNECT_SECONDS = 10

_local = threading.local()  # in a worker: each thread's own copy of the job


def batched(items: Iterable[T], size: int) -> Iterator[list[T]]:
    """Lists of `size` items, and then the rest."""
    remaining = iter(items)
    return iter(lambda: list(islice(remaining, size)), [])


def check_executor(workers: int, scheduler: Any) -> int:
    """Refuse settings that cannot work, before anything is written. Return the workers as a plain integer."""
    workers = check_whole_number(workers, "workers", 1, MAX_WORKERS)
    if scheduler is not None and workers > 1:
        raise InputError("Give workers or a scheduler, not both: a cluster brings its own workers.")
    if scheduler is not None:
        with _client(scheduler):
            pass
    return workers


def run_in_order(
    job: Job, chunks: Iterable[Any], workers: int = 1, scheduler: str | None = None
) -> Generator[Any, None, None]:
    """Yield `job(chunk)` for each chunk. The job travels to each worker once."""
    if scheduler is not None:
        yield from _on_cluster(job, chunks, scheduler)
    elif workers > 1:
        yield from _in_processes(job, chunks, workers)
    else:
        yield from map(job, chunks)


def _packed(job: Job) -> bytes:
    import cloudpickle

    return bytes(cloudpickle.dumps(job))


def _adopt(token: str, packed: bytes) -> None:
    import cloudpickle

    if getattr(_local, "token", None) != token:
        _local.job, _local.token = (
            cloudpickle.loads(packed),
            token,
        )  # our own bytes, never a user's file


def _run(threads: int, chunk: Any) -> Any:
    with limit_threads(threads):
        return _local.job(chunk)


def _adopt_and_run(token: str, packed: bytes, chunk: Any) -> Any:
    from threadpoolctl import threadpool_limits

    _adopt(token, packed)
    with threadpool_limits(1):  # Dask already runs a task on each core
        return _run(1, chunk)


def _start_process(packed: bytes, parent: int) -> None:
    import psutil

    def leave_with_parent() -> None:
        # On Windows, a process keeps the number of a parent that has died.
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                threading.Event().wait(1)
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()
    _adopt("local", packed)


def _in_processes(job: Job, chunks: Iterable[Any], workers: int) -> Generator[Any, None, None]:
    import loky

    threads = max(thread_count() // workers, 1)
    limits = dict.fromkeys(
        ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), str(threads)
    )
    pending: deque[Any] = deque()
    remaining = iter(chunks)
    for _ in range(RESTARTS + 1):
        pool = loky.ProcessPoolExecutor(
            workers, initializer=_start_process, initargs=(_packed(job), os.getpid()), env=limits
        )
        try:
            yield from _windowed(
                partial(pool.submit, _run, threads), remaining, pending, lambda: workers
            )
            return
        except loky.BrokenProcessPool:
            continue
        finally:
            pool.shutdown(kill_workers=True)
    raise WorkersLostError(
        f"Worker processes died {RESTARTS + 1} times, perhaps for lack of memory. Use fewer workers."
    )


@contextmanager
def _client(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "A scheduler needs Dask: install nhcs-fem with its [cluster] extra."
        ) from error
    # The client logs a traceback for each message that it cannot send.
    loggers = [
        logging.getLogger(f"distributed.{name}") for name in ("client", "batched", "core", "comm")
    ]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.CRITICAL + 1)
        try:
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"No Dask scheduler answers at {address}: {error}") from error
        try:
            yield client
        finally:
            with suppress(OSError):
                client.close()
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _on_cluster(job: Job, chunks: Iterable[Any], address: str) -> Generator[Any, None, None]:
    with _client(address) as client:
        from distributed import KilledWorker

        try:
            token = secrets.token_hex(8)
            with warnings.catch_warnings(
                action="ignore", category=UserWarning
            ):  # about a large graph
                # A task, unlike scattered data, is computed again when the worker that holds it dies.
                packed = client.submit(bytes, _packed(job), key=f"nhcs-job-{token}")
            submit = partial(client.submit, _adopt_and_run, token, packed, pure=False)
            yield from _windowed(
                submit, iter(chunks), deque(), lambda: max(sum(client.nthreads().values()), 1)
            )
        except KilledWorker as error:
            raise WorkersLostError(
                "One chunk of queries keeps killing workers, perhaps for lack of memory."
            ) from error
        except Exception as error:
            # A lost connection shows as an error of almost any type, depending on what the client was doing.
            if client.status == "running" and not isinstance(error, OSError | CancelledError):
                raise
            raise WorkersLostError(
                f"The Dask scheduler at {address} was lost. A sweep keeps its results so far, and the same command "
                "resumes it."
            ) from error


def _windowed(
    submit: Callable[[Any], Any], remaining: Any, pending: deque[Any], width: Callable[[], int]
) -> Generator[Any, None, None]:
    """`pending` holds the chunks that were taken but not finished, and outlives a broken pool."""
    futures = deque(map(submit, pending))
    while True:
        for _, chunk in zip(range(AHEAD * width() - len(pending)), remaining, strict=False):
            pending.append(chunk)
            futures.append(submit(chunk))
        if not pending:
            return
        result = futures.popleft().result()
        pending.popleft()
        yield result
