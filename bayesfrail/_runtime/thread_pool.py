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

_AHEAD = 4  # items that wait for each thread, so that none is idle and few results are held
_MOST_IN_TURN = 8  # threads: more would only wait for the GIL, and each holds its working arrays

_state = threading.local()


def cores() -> int:
    """How many this process may use: ``NUMBA_NUM_THREADS``, which is all by default; and 1 in another's worker."""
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
    """How many threads the calling thread may keep busy, itself included."""
    return getattr(_state, "limit", None) or cores()


@contextmanager
def thread_limit(threads: int) -> Iterator[None]:
    """Within this, the calling thread keeps so many busy."""
    before = getattr(_state, "limit", None)
    _state.limit = threads
    try:
        yield
    finally:
        _state.limit = before


def _keep_to_itself(abandoned: threading.Event | None = None) -> None:
    _state.limit = 1
    _state.abandoned = abandoned


def raise_if_cancelled() -> None:
    """For a long task of ``in_turn`` to call now and then. It raises if nothing waits for its result any more."""
    abandoned = getattr(_state, "abandoned", None)
    if abandoned is not None and abandoned.is_set():
        raise KeyboardInterrupt


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork leaves the threads behind. They are started only as they are needed."""
    return ThreadPoolExecutor(os.cpu_count(), "bayesfrail", initializer=_keep_to_itself)


class _PlainBlas:
    """While any caller is within this, BLAS keeps to one thread. Its own would spin on the cores that ours need."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0

    @cached_property
    def _libraries(self) -> "ThreadpoolController":
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._limit = self._libraries.limit(limits=1, user_api="blas")
            self._callers += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.restore_original_limits()


single_threaded_blas = _PlainBlas()


def parallel_for(task: Callable[[int, int], object], count: int) -> None:
    """Run ``task(first, last)`` over equal shares of ``count`` things: one here, and one in each idle thread."""
    if count < 2:
        task(0, count)
        return
    threads = min(n_available_threads(), count)
    bounds = [count * k // threads for k in range(threads + 1)]
    others = [_pool(os.getpid()).submit(task, bounds[k], bounds[k + 1]) for k in range(1, threads)]
    try:
        task(bounds[0], bounds[1])
    finally:
        for other in others:
            other.result()


def threaded_map(
    task: Callable[[Item], Result], items: Iterable[Item], most: int = _MOST_IN_TURN
) -> Generator[Result, None, None]:
    """``map``, with at ``most`` so many idle threads working ahead. What has not begun is dropped on Ctrl-C."""
    items = list(items)
    threads = min(n_available_threads(), len(items), most)
    if threads < 2:
        yield from map(task, items)
        return
    abandoned = threading.Event()
    pool = ThreadPoolExecutor(threads, "bayesfrail", initializer=_keep_to_itself, initargs=(abandoned,))
    waiting: deque[Future[Result]] = deque()
    try:
        with single_threaded_blas:
            for item in items:
                waiting.append(pool.submit(copy_context().run, task, item))
                if len(waiting) > threads * _AHEAD:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
    finally:
        abandoned.set()
        pool.shutdown(wait=not waiting, cancel_futures=True)
