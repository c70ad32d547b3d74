"""Sharing work among threads, where cores are idle. The work must release the GIL, as kernels and NumPy do."""

import multiprocessing
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache, cached_property
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_QUEUED_PER_THREAD = 4  # enough items that no thread is idle, and few enough that results do not pile up
_MAX_MAP_THREADS = 8  # more would only wait for the GIL, and each holds its working arrays

_state = threading.local()


def cores() -> int:
    """Return how many cores this process may use: ``NUMBA_NUM_THREADS`` (all, by default), or 1 in a worker."""
    import numba

    return 1 if is_in_worker() else int(numba.config.NUMBA_NUM_THREADS)


def is_in_worker() -> bool:
    """Return whether the caller is a worker of joblib, Dask or multiprocessing, which share out the cores already."""
    return multiprocessing.parent_process() is not None or _in_dask_worker() or _in_joblib_worker()


def _in_joblib_worker() -> bool:
    active_backend = getattr(sys.modules.get("joblib.parallel"), "get_active_backend", None)
    return active_backend is not None and bool(active_backend()[0].nesting_level)


def _in_dask_worker() -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and hasattr(distributed.worker.thread_state, "execution_state")


def n_available_threads() -> int:
    """Return how many threads the calling thread may keep busy, itself included."""
    return getattr(_state, "limit", None) or cores()


@contextmanager
def thread_limit(n_threads: int) -> Iterator[None]:
    """Set how many threads the calling thread may keep busy within the block, itself included."""
    before = getattr(_state, "limit", None)
    _state.limit = n_threads
    try:
        yield
    finally:
        _state.limit = before


def _init_worker_thread(abandoned: threading.Event | None = None) -> None:
    """Keep a pool's thread from starting others, and give it the event that cancels its task."""
    _state.limit = 1
    _state.abandoned = abandoned


def raise_if_cancelled() -> None:
    """Raise ``KeyboardInterrupt`` in a task of ``threaded_map`` whose result is unwanted. Long tasks poll this."""
    abandoned = getattr(_state, "abandoned", None)
    if abandoned is not None and abandoned.is_set():
        raise KeyboardInterrupt


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """Return a process's pool, whose threads start as needed. A fork needs a new pool, as it inherits no threads."""
    return ThreadPoolExecutor(os.cpu_count(), "bayesfrail", initializer=_init_worker_thread)


class _SingleThreadedBlas:
    """A context that limits BLAS to one thread while any caller is in it. More would spin on the cores that we need."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_callers = 0

    @cached_property
    def _libraries(self) -> "ThreadpoolController":
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._n_callers:
                self._limit = self._libraries.limit(limits=1, user_api="blas")
            self._n_callers += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._n_callers -= 1
            if not self._n_callers:
                self._limit.restore_original_limits()


single_threaded_blas = _SingleThreadedBlas()


def parallel_for(task: Callable[[int, int], object], count: int) -> None:
    """Run ``task(start, stop)`` over equal shares of ``range(count)``: one in this thread, one in each idle thread."""
    if count < 2:
        task(0, count)
        return
    n_threads = min(n_available_threads(), count)
    bounds = [count * k // n_threads for k in range(n_threads + 1)]
    futures = [_pool(os.getpid()).submit(task, bounds[k], bounds[k + 1]) for k in range(1, n_threads)]
    try:
        task(bounds[0], bounds[1])
    finally:
        for future in futures:
            future.result()


def threaded_map(
    task: Callable[[Item], Result], items: Iterable[Item], max_threads: int = _MAX_MAP_THREADS
) -> Generator[Result, None, None]:
    """Yield ``map(task, items)`` in order, with idle threads working ahead. Ctrl-C drops the tasks not yet begun."""
    items = list(items)
    n_threads = min(n_available_threads(), len(items), max_threads)
    if n_threads < 2:
        yield from map(task, items)
        return
    abandoned = threading.Event()
    pool = ThreadPoolExecutor(n_threads, "bayesfrail", initializer=_init_worker_thread, initargs=(abandoned,))
    pending: deque[Future[Result]] = deque()
    try:
        with single_threaded_blas:
            for item in items:
                pending.append(pool.submit(copy_context().run, task, item))
                if len(pending) > n_threads * _QUEUED_PER_THREAD:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
    finally:
        abandoned.set()
        pool.shutdown(wait=not pending, cancel_futures=True)
