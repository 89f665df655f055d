"""Running a job on many chunks of work: in this process, in local processes, or on a cluster.

A *job* is a picklable callable, and a *chunk* is one argument for it, such as a list of solves.
The job is sent to each worker only once, so the set-up that it builds for one chunk serves the
next. Local processes are managed by loky, and a cluster by Dask. Start at `run_in_order`.
"""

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
Job = Callable[[Any], Any]

MAX_WORKERS = 1024
# This many chunks are submitted ahead for each worker. That keeps it busy, and bounds the memory.
CHUNKS_PER_WORKER = 3
# The number of times that the local processes are started again after one has died.
MAX_RESTARTS = 2
# How long to wait for a Dask scheduler to answer.
CONNECT_SECONDS = 10

_THREAD_COUNT_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# In a worker, this holds each thread's own copy of the job, as `job`, and its `job_id`.
_worker_state = threading.local()


def batched(items: Iterable[T], size: int) -> Iterator[list[T]]:
    """Group items into lists of length `size`. The last list may be shorter."""
    remaining = iter(items)
    return iter(lambda: list(islice(remaining, size)), [])


def check_executor(workers: int, scheduler: str | None) -> int:
    """Check the settings for `run_in_order`, and return `workers` as a plain integer.

    It connects to the scheduler, so that a wrong address is refused before anything is written.
    """
    workers = check_whole_number(workers, "workers", minimum=1, maximum=MAX_WORKERS)
    if scheduler is not None and workers > 1:
        raise InputError("Give workers or a scheduler, not both: a cluster brings its own workers.")
    if scheduler is not None:
        with _connect_to_cluster(scheduler):
            pass
    return workers


def run_in_order(
    job: Job, chunks: Iterable[Any], workers: int = 1, scheduler: str | None = None
) -> Generator[Any, None, None]:
    """Yield `job(chunk)` for each chunk, in the order of the chunks.

    Parameters
    ----------
    job
        A picklable callable. Each worker gets one copy, which may build up state as it runs.
    chunks
        The job's arguments. They are taken only a few ahead of the results.
    workers
        The number of local processes. With 1, the job runs in this process.
    scheduler
        The address of a Dask scheduler, whose workers are then used instead.

    Raises
    ------
    WorkersLostError
        If workers keep dying, or the scheduler is lost.
    """
    if scheduler is not None:
        yield from _run_on_cluster(job, chunks, scheduler)
    elif workers > 1:
        yield from _run_in_processes(job, chunks, workers)
    else:
        yield from map(job, chunks)


def _pickle_job(job: Job) -> bytes:
    import cloudpickle

    return bytes(cloudpickle.dumps(job))


def _install_job(job_id: str, pickled_job: bytes) -> None:
    """In a worker, unpickle the job unless this thread has it already."""
    import cloudpickle

    if getattr(_worker_state, "job_id", None) != job_id:
        # These bytes come from `_pickle_job`, and never from a user's file.
        _worker_state.job = cloudpickle.loads(pickled_job)
        _worker_state.job_id = job_id


def _run_chunk(threads: int, chunk: Any) -> Any:
    """In a worker, run the installed job on a chunk."""
    with limit_threads(threads):
        return _worker_state.job(chunk)


def _run_cluster_task(job_id: str, pickled_job: bytes, chunk: Any) -> Any:
    """In a Dask worker, run the job on one thread, since Dask runs a task on each core."""
    from threadpoolctl import threadpool_limits

    _install_job(job_id, pickled_job)
    with threadpool_limits(1):
        return _run_chunk(threads=1, chunk=chunk)


def _initialise_process(pickled_job: bytes, parent_id: int) -> None:
    """In a new local process, install the job, and arrange to exit when the parent does."""
    import psutil

    def exit_with_parent() -> None:
        # `os.getppid` would not do: on Windows, it still gives the id of a parent that has died.
        with suppress(psutil.NoSuchProcess):
            parent = psutil.Process(parent_id)
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                threading.Event().wait(1)
        os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()
    _install_job("local", pickled_job)


def _run_in_processes(job: Job, chunks: Iterable[Any], workers: int) -> Generator[Any, None, None]:
    """Run the chunks in local processes. If one dies, a new pool repeats the unfinished chunks."""
    import loky

    threads_per_worker = max(thread_count() // workers, 1)
    environment = dict.fromkeys(_THREAD_COUNT_VARIABLES, str(threads_per_worker))
    unfinished: deque[Any] = deque()
    remaining = iter(chunks)
    for _ in range(MAX_RESTARTS + 1):
        pool = loky.ProcessPoolExecutor(
            workers,
            initializer=_initialise_process,
            initargs=(_pickle_job(job), os.getpid()),
            env=environment,
        )
        try:
            submit = partial(pool.submit, _run_chunk, threads_per_worker)
            yield from _submit_ahead(submit, remaining, unfinished, count_workers=lambda: workers)
            return
        except loky.BrokenProcessPool:
            continue
        finally:
            pool.shutdown(kill_workers=True)
    raise WorkersLostError(
        f"Worker processes died {MAX_RESTARTS + 1} times, perhaps for lack of memory. "
        "Use fewer workers."
    )


@contextmanager
def _silence_dask_logs() -> Iterator[None]:
    """Silence the Dask client, which logs a traceback for each message that it cannot send."""
    names = ("client", "batched", "core", "comm")
    loggers = [logging.getLogger(f"distributed.{name}") for name in names]
    original_levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.CRITICAL + 1)
        yield
    finally:
        for logger, level in zip(loggers, original_levels, strict=True):
            logger.setLevel(level)


@contextmanager
def _connect_to_cluster(address: str) -> Iterator[Any]:
    """Yield a Dask client for the scheduler at `address`, and close it afterwards."""
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "A scheduler needs Dask: install nhcs-fem with its [cluster] extra."
        ) from error
    with _silence_dask_logs():
        try:
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"No Dask scheduler answers at {address}: {error}") from error
        try:
            yield client
        finally:
            with suppress(OSError):
                client.close()


def _run_on_cluster(job: Job, chunks: Iterable[Any], address: str) -> Generator[Any, None, None]:
    """Run the chunks on the workers of a Dask scheduler."""
    with _connect_to_cluster(address) as client:
        from distributed import KilledWorker

        def count_worker_threads() -> int:
            return max(sum(client.nthreads().values()), 1)

        try:
            job_id = secrets.token_hex(8)
            # The job travels as the result of a task. Unlike scattered data, that is computed
            # again when the worker that holds it dies. Dask warns that such a task is large.
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                pickled_job = client.submit(bytes, _pickle_job(job), key=f"nhcs-job-{job_id}")
            submit = partial(client.submit, _run_cluster_task, job_id, pickled_job, pure=False)
            yield from _submit_ahead(
                submit, iter(chunks), unfinished=deque(), count_workers=count_worker_threads
            )
        except KilledWorker as error:
            raise WorkersLostError(
                "One chunk of queries keeps killing workers, perhaps for lack of memory."
            ) from error
        except Exception as error:
            # A lost connection raises almost any type of error, depending on what the client was
            # doing at the time.
            if client.status == "running" and not isinstance(error, OSError | CancelledError):
                raise
            raise WorkersLostError(
                f"The Dask scheduler at {address} was lost. A sweep keeps its results so far, "
                "and the same command resumes it."
            ) from error


def _submit_ahead(
    submit: Callable[[Any], Any],
    remaining: Iterator[Any],
    unfinished: deque[Any],
    count_workers: Callable[[], int],
) -> Generator[Any, None, None]:
    """Yield the chunks' results in order, while a few chunks for each worker stay submitted.

    Parameters
    ----------
    submit
        Submits a chunk, and returns its future.
    remaining
        The chunks that have not been taken yet.
    unfinished
        The chunks that were taken but have no result yet. They are submitted first, and the queue
        is kept up to date, so that the caller can continue with a new pool if this one breaks.
    count_workers
        Gives the present number of workers, which on a cluster can change.
    """
    futures = deque(map(submit, unfinished))
    while True:
        free_slots = CHUNKS_PER_WORKER * count_workers() - len(unfinished)
        for chunk in islice(remaining, max(free_slots, 0)):
            unfinished.append(chunk)
            futures.append(submit(chunk))
        if not unfinished:
            return
        result = futures.popleft().result()
        unfinished.popleft()
        yield result
