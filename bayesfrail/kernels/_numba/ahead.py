"""Compiling a kernel in a second process, since numba compiles one function at a time in each."""

import os
import sys
from pathlib import Path
from subprocess import DEVNULL, Popen


def is_cached(folder: str, stamped_name: str) -> bool:
    """Whether numba's cache has a function for this Python."""
    version = f"py{sys.version_info.major}{sys.version_info.minor}"
    return any(Path(folder).glob(f"*{stamped_name}*{version}*"))


def start_compile_process(module: str, name: str) -> Popen | None:
    """A process that puts a kernel in the cache; or None if there can be none, as in a program that embeds Python."""
    if not Path(sys.executable or "").name.lower().startswith("python"):
        return None
    command = [sys.executable, "-P", "-c", f"from {module} import {name}; {name}.address"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    try:
        return Popen(command, env=environment, stdin=DEVNULL, stdout=DEVNULL, stderr=DEVNULL)
    except OSError:
        return None
