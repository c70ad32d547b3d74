"""A temporary cache folder for PyTensor and ArviZ 0, so that they load where their usual folders cannot be written.

Importing this module sets it up, and the folder lasts as long as the process. Nothing is changed where the usual
folders have space, nor if the user has set PyTensor's ``base_compiledir``.
"""

import atexit
import configparser
import contextlib
import os
import shutil
import sys
import tempfile
from functools import cache
from pathlib import Path

_MIN_FREE_BYTES = 2**20


def _can_write(folder: str) -> bool:
    """Return whether a trial file can be written in a folder or, if that does not exist, in its nearest parent."""
    path = Path(os.path.expanduser(folder)).absolute()
    nearest = next(candidate for candidate in (path, *path.parents) if os.path.exists(candidate))
    if not os.access(nearest, os.W_OK):  # on Windows, tempfile would go on trying other names
        return False
    try:
        with tempfile.TemporaryFile(dir=nearest) as trial:
            trial.write(bytes(_MIN_FREE_BYTES))
    except OSError:
        return False
    return True


@cache
def _temporary_folder() -> str:
    folder = tempfile.mkdtemp(prefix="bayesfrail-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _pytensorrc_sets_folder() -> bool:
    """Return whether PyTensor's configuration files set ``base_compiledir``. Importing it to ask would be too late."""
    usual = ["~/.pytensorrc", "~/.pytensorrc.txt"] if sys.platform == "win32" else ["~/.pytensorrc"]
    files = os.environ["PYTENSORRC"].split(os.pathsep) if "PYTENSORRC" in os.environ else usual
    settings = configparser.RawConfigParser()
    settings.read(map(os.path.expanduser, files))
    return settings.has_option("global", "base_compiledir")


def _redirect_caches() -> None:
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    is_settled = "pytensor" in sys.modules or "base_compiledir" in flags or _pytensorrc_sets_folder()
    if not is_settled and not _can_write("~/.pytensor"):
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={_temporary_folder()},{flags}".rstrip(",")
    if "arviz" not in sys.modules and not _can_write(os.environ.get("XDG_CACHE_HOME") or "~/.cache"):
        os.environ["XDG_CACHE_HOME"] = _temporary_folder()


with contextlib.suppress(OSError):  # there is no room for a temporary folder either, and the usual ones may yet do
    _redirect_caches()
