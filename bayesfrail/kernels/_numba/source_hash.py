"""The hash that keeps compiled code in step with its source.

Neither numba nor PyTensor notices an edit to a function that a cached function calls. Every compiled name therefore
carries a hash of its module's source and of the kernel modules that it imports.
"""

import hashlib
import re
import sys
from functools import cache
from pathlib import Path

_PACKAGE = "bayesfrail.kernels"
_FOLDER = Path(__file__).parents[1]
# Parsing every module with ast would slow each import of the package.
_IMPORT = re.compile(r"^ *(?:from (?P<origin>[\w.]+) )?import (?P<names>\([^)]*\)|.*)", re.MULTILINE)


@cache
def _read(file: Path) -> str:
    return file.read_text(encoding="utf-8")


@cache
def _kernel_imports(file: Path) -> set[Path]:
    """Return the files of the kernel modules that a file imports, whether whole or name by name."""
    names = []
    for statement in _IMPORT.finditer(_read(file)):
        origin = statement["origin"]
        members = re.findall(r"[\w.]+", statement["names"])
        if origin is None:
            names += members
        else:
            names += [origin, *(f"{origin}.{member}" for member in members)]
    modules = [name.removeprefix(f"{_PACKAGE}.") for name in names if name.startswith(f"{_PACKAGE}.")]
    files = [_FOLDER / f"{module.replace('.', '/')}.py" for module in modules]
    return {file for file in files if file.is_file()}


@cache
def source_hash(module: str) -> str:
    """Return a hash of an imported module's source and of every kernel module that it imports, however indirectly."""
    files = [Path(str(sys.modules[module].__file__))]
    for file in files:  # the list grows as imports are found
        files.extend(sorted(_kernel_imports(file).difference(files)))
    source = "".join(map(_read, files))
    return hashlib.sha256(source.encode()).hexdigest()[:12]
