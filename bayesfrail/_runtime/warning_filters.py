"""Making ``warnings.catch_warnings`` safe for calls of this package from several threads.

A ``catch_warnings`` block saves the process's warning filters and puts them back at its end. If the blocks of two
threads overlap, the last to end puts back the other's temporary filters, for good. pandas, xarray, ArviZ and numba open
such blocks all through a fit, and some ignore or record every warning, so it is not enough to avoid them here.

Importing this module therefore wraps the class's ``__enter__`` and ``__exit__``, so that overlapping blocks are undone
in the reverse of the order in which they began. A block that overlaps none of this package's works as ever.
"""

import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from types import FrameType
from typing import Any

PACKAGE_DIRECTORY = os.path.dirname(os.path.dirname(__file__)) + os.sep

_original_enter = warnings.catch_warnings.__enter__
_original_exit = warnings.catch_warnings.__exit__


@dataclass(eq=False, slots=True)
class _OpenBlock:
    """A ``catch_warnings`` block that has not yet been undone."""

    manager: Any
    thread: int
    is_ours: bool  # whether this package opened it, or a library that it called
    filters_before: Any
    filters_within: Any
    is_recording: bool
    has_ended: bool = False


def _is_within_package(frame: FrameType | None) -> bool:
    """Return whether a stack frame, or one of its callers, is this package's."""
    while frame is not None and not frame.f_code.co_filename.startswith(PACKAGE_DIRECTORY):
        frame = frame.f_back
    return frame is not None


_lock = threading.RLock()
_blocks: list[_OpenBlock] = []  # of all threads, oldest first
_enclosing: ContextVar[tuple[_OpenBlock, ...]] = ContextVar("enclosing", default=())  # our worker threads inherit it


def _enter(manager: Any) -> Any:
    """Enter a ``catch_warnings`` block, and record it as open."""
    is_ours = _is_within_package(sys._getframe(1))
    with _lock:
        before = warnings.filters
        log = _original_enter(manager)
        block = _OpenBlock(manager, threading.get_ident(), is_ours, before, warnings.filters, log is not None)
        _blocks.append(block)
    _enclosing.set((*_enclosing.get(), block))
    return log


def _exit(manager: Any, *error: Any) -> None:
    """Leave a ``catch_warnings`` block. If it overlaps one of the package's, undo it only after the later ones."""
    with _lock:
        position = next((k for k, block in enumerate(_blocks) if block.manager is manager), None)
        if position is None:
            _original_exit(manager, *error)
        else:
            this_and_later = _blocks[position:]
            must_wait = len(this_and_later) > 1 and any(block.is_ours for block in this_and_later)
            for block in this_and_later:
                block.has_ended |= block.thread == this_and_later[0].thread or not must_wait
            while _blocks and _blocks[-1].has_ended:
                _original_exit(_blocks.pop().manager, None, None, None)
    _enclosing.set(tuple(block for block in _enclosing.get() if not block.has_ended))


@contextmanager
def current_thread_filters() -> Iterator[None]:
    """Set aside the filters that this package's calls in other threads have put in force for the moment."""
    blocks = list(_blocks)
    foreign = [block for block in blocks if block.is_ours and (block.has_ended or block not in _enclosing.get())]
    if not foreign:
        yield
        return
    with warnings.catch_warnings():
        filters = list(foreign[0].filters_before)
        for block in blocks[blocks.index(foreign[0]) :]:
            if block not in foreign:
                inherited = set(map(id, block.filters_before))
                filters[:0] = [added for added in block.filters_within if id(added) not in inherited]
        warnings.filters = filters
        for block in reversed([block for block in blocks if block.is_recording]):
            if block not in foreign:
                break
            warnings.showwarning = block.manager._showwarning
            warnings._showwarnmsg_impl = block.manager._showwarnmsg_impl  # type: ignore[attr-defined]
        yield


if not getattr(sys.flags, "context_aware_warnings", False):  # with that, each thread has its own filters already
    warnings.catch_warnings.__enter__ = _enter  # type: ignore[method-assign]
    warnings.catch_warnings.__exit__ = _exit  # type: ignore[method-assign]
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)
