"""A progress bar for whatever turns out to take long. It shows on a terminal or in a notebook, and then goes."""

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
_PERIOD = 0.2  # seconds between two drawings
_SWITCH = "BAYESFRAIL_PROGRESS"  # the environment variable that turns every bar off, if it is 0

_state = threading.local()


def _in_notebook() -> bool:
    return type(sys.stderr).__module__.startswith("ipykernel.")


def _is_watched() -> bool:
    return _in_notebook() or bool(getattr(sys.stderr, "isatty", bool)())


def _is_allowed() -> bool:
    return os.environ.get(_SWITCH) != "0" and threading.current_thread() is threading.main_thread()


class _Work:
    """How far one call has come. A thread of its own draws it, so the bar moves while a kernel runs or compiles.

    Attributes
    ----------
    done : float or None
        The share of the whole, if any loop has told of it.
    span : float
        The share that the innermost step now running stands for.
    """

    def __init__(self, title: str) -> None:
        self.title = title
        self.done: float | None = None
        self.span = 1.0
        self.over = threading.Event()

    def draw(self, lasting: bool) -> None:
        """Until the work is over."""
        if not lasting and self.over.wait(DELAY):
            return
        from rich.console import Console
        from rich.progress import Progress, TimeElapsedColumn

        live = _is_watched()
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
            while not self.over.is_set():
                bar.update(task, total=None if self.done is None else 1.0, completed=self.done, refresh=True)
                self.over.wait(_PERIOD)
            bar.update(task, total=1.0, completed=self.done or 1.0)


@contextmanager
def show_progress(title: str, lasting: bool = False) -> Iterator[None]:
    """Around some work. Within other such work it does nothing, so there is one bar at most.

    A ``lasting`` bar is one that the user has asked for. It shows at once, and its last line stays, even in a log.
    """
    if getattr(_state, "work", None) is not None:
        yield
        return
    work = _Work(title)
    painter = None
    if _is_allowed() and (lasting or _is_watched()):
        import_module("rich.progress")  # here, since two threads that import it at once may find it half made
        painter = threading.Thread(target=work.draw, args=(lasting,), daemon=True)
        painter.start()
    _state.work = work
    try:
        yield
    finally:
        _state.work = None
        work.over.set()
        if painter is not None:
            painter.join()


def with_progress(title: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """``working`` as a decorator, whose frame is the package's, so that a warning still points at the user's line."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(function)
        def with_bar(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
            with show_progress(title):
                return function(*arguments, **named)

        return with_bar

    return decorate


def suppressed_if(is_quiet: bool) -> AbstractContextManager[None]:
    """Around work that is to show no bar, if it ``is_quiet``."""
    return suppressed() if is_quiet else nullcontext()


@contextmanager
def suppressed() -> Iterator[None]:
    """Around work that neither shows a bar nor moves one."""
    outer = getattr(_state, "work", None)
    _state.work = _Work("")
    try:
        yield
    finally:
        _state.work = outer


def track(items: Iterable[Item], count: int | None = None) -> Iterator[Item]:
    """The items, each an equal share of the step that this loop is in. ``count`` spares making a list of them."""
    work: _Work | None = getattr(_state, "work", None)
    if work is None:
        yield from items
        return
    if count is None:
        items = items if isinstance(items, Sized) else list(items)
        count = len(items)
    whole = work.span
    start = work.done = (work.done or 0.0) if whole < 1 else 0.0  # a loop that is within no other begins the bar anew
    work.span = whole / max(count, 1)
    try:
        for finished, item in enumerate(items, 1):
            yield item
            work.done = min(start + whole * finished / count, 1.0)
    finally:
        work.span = whole


def threaded_for_each(task: Callable[[Item], object], items: Sequence[Item]) -> None:
    """Do a task for every item, in threads where cores are idle, as the steps of the work."""
    for _ in track(thread_pool.threaded_map(task, items), len(items)):
        pass
