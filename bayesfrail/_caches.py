"""Importing this lets PyTensor and ArviZ 0 load where they cannot write their caches, by lending them a folder.

It lasts as long as the process. Where the usual folders can be written to, nothing is changed.
"""

import atexit
import os
import shutil
import sys
import tempfile
from functools import cache
from pathlib import Path


def _can_write(folder: str) -> bool:
    """To it, or else to the folder that would have to hold it."""
    path = Path(os.path.expanduser(folder)).absolute()
    nearest = next(candidate for candidate in (path, *path.parents) if os.path.exists(candidate))
    return nearest.is_dir() and os.access(nearest, os.W_OK)


@cache
def _temporary_folder() -> str:
    folder = tempfile.mkdtemp(prefix="bayesfrail-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _redirect() -> None:
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    is_settled = "pytensor" in sys.modules or "compiledir" in flags
    if not is_settled and not _can_write("~/.pytensor"):
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={_temporary_folder()},{flags}".rstrip(",")
    if "arviz" not in sys.modules and not _can_write(os.environ.get("XDG_CACHE_HOME") or "~/.cache"):
        os.environ["XDG_CACHE_HOME"] = _temporary_folder()


_redirect()
