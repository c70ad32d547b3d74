"""A progress bar for any call that turns out to take long. It shows on a terminal or in a notebook, then vanishes."""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import wraps
from importlib import import_module
from typing import ParamSpec, TypeVar

from bayesfrail._runtime import thread_pool

Item = TypeVar("Item")
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

DELAY = 2.0  # seconds of work before a bar appears
_REFRESH_INTERVAL = 0.2  # seconds
_ENV_VARIABLE = "BAYESFRAIL_PROGRESS"  # set to 0, it turns every bar off

_state = threading.local()


def _in_notebook() -> bool:
    return type(sys.stderr).__module__.startswith("ipykernel.")


def _is_interactive() -> bool:
    return _in_notebook() or bool(getattr(sys.stderr, "isatty", bool)())


def is_stdout_interactive() -> bool:
    """Return whether a bar on the standard output would go to a terminal or a notebook, and not to a file or a pipe."""
    return _in_notebook() or bool(getattr(sys.stdout, "isatty", bool)())


def _is_allowed() -> bool:
    return os.environ.get(_ENV_VARIABLE) != "0" and threading.current_thread() is threading.main_thread()


class _ProgressState:
    """The progress of one call. A separate thread draws it, so the bar moves while a kernel runs or compiles.

    ``done`` is the share of the whole that is complete, or None until a loop reports one. ``span`` is the share that
    the innermost running step stands for.
    """

    def __init__(self, title: str) -> None:
        self.title = title
        self.done: float | None = None
        self.span = 1.0
        self.finished = threading.Event()

    def draw(self, lasting: bool) -> None:
        """Keep redrawing the bar until the work has finished."""
        if not lasting and self.finished.wait(DELAY):
            return
        from rich.console import Console
        from rich.progress import Progress, TimeElapsedColumn

        live = _is_interactive()
        # As text even in a notebook, where rich would need ipywidgets.
        console = Console(file=sys.stderr, force_terminal=live, force_interactive=live, force_jupyter=False)
        with Progress(
            *Progress.get_default_columns(),
            TimeElapsedColumn(),
            console=console,
            transient=not lasting,
            auto_refresh=False,
            redirect_stdout=False,
            redirect_stderr=False,
        ) as bar:
            task = bar.add_task(self.title, total=None)
            while not self.finished.is_set():
                bar.update(task, total=None if self.done is None else 1.0, completed=self.done, refresh=True)
                self.finished.wait(_REFRESH_INTERVAL)
            bar.update(task, total=1.0, completed=self.done or 1.0)


@contextmanager
def show_progress(title: str, lasting: bool = False) -> Iterator[None]:
    """Show a bar while the block runs. Nested in another such block it does nothing, so there is one bar at most.

    A ``lasting`` bar is one that the user has asked for. It shows at once, and its last line stays, even in a log.
    """
    if getattr(_state, "work", None) is not None:
        yield
        return
    work = _ProgressState(title)
    painter = None
    if _is_allowed() and (lasting or _is_interactive()):
        import_module("rich.progress")  # here, since two threads that import it at once may find it half made
        painter = threading.Thread(target=work.draw, args=(lasting,), daemon=True)
        painter.start()
    _state.work = work
    try:
        yield
    finally:
        _state.work = None
        work.finished.set()
        if painter is not None:
            painter.join()


def with_progress(title: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Return ``show_progress`` as a decorator. Its frame is the package's, so warnings point at the user's line."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(function)
        def with_bar(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
            with show_progress(title):
                return function(*arguments, **named)

        return with_bar

    return decorate


def suppressed_if(is_quiet: bool) -> AbstractContextManager[None]:
    """Return ``suppressed()`` if ``is_quiet``, and otherwise a context that does nothing."""
    return suppressed() if is_quiet else nullcontext()


@contextmanager
def suppressed() -> Iterator[None]:
    """Keep the work within the block from showing a bar or advancing one."""
    outer = getattr(_state, "work", None)
    _state.work = _ProgressState("")
    try:
        yield
    finally:
        _state.work = outer


def track(items: Iterable[Item], count: int | None = None) -> Iterator[Item]:
    """Yield the items, advancing the bar for each by an equal share of the enclosing step.

    Giving their ``count`` avoids making a list of an iterator.
    """
    work: _ProgressState | None = getattr(_state, "work", None)
    if work is None:
        yield from items
        return
    if count is None:
        items = items if isinstance(items, Sized) else list(items)
        count = len(items)
    outer_span = work.span
    # A loop that is within no other begins the bar anew.
    start = work.done = (work.done or 0.0) if outer_span < 1 else 0.0
    work.span = outer_span / max(count, 1)
    try:
        for n_done, item in enumerate(items, 1):
            yield item
            work.done = min(start + outer_span * n_done / count, 1.0)
    finally:
        work.span = outer_span


def threaded_for_each(task: Callable[[Item], object], items: Sequence[Item]) -> None:
    """Run ``task`` on every item, in threads where cores are idle, and advance the bar."""
    for _ in track(thread_pool.threaded_map(task, items), len(items)):
        pass
