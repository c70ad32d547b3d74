"""How kernels are compiled and cached.

Neither numba nor PyTensor notices an edit to a function that a cached function calls. Every compiled name therefore
carries a hash of its module's source and of the kernel modules that it imports.
"""

import contextlib
import hashlib
import re
import sys
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeAlias

import numba
from numba import types
from numba.core.dispatcher import Dispatcher

Function: TypeAlias = Callable[..., object]

# fastmath is spelled out because a caller's setting leaks into any function that leaves it unsaid.
_OPTIONS = {"fastmath": False, "error_model": "numpy", "nogil": True}
_NOT_FOR_PYTHON = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}

_SCALARS = {"f": types.float64, "i": types.int64}
_MEAN_ARGUMENTS = "i f f f2"  # events, exposure, theta and the law's table

_PACKAGE = "bayesfrail.kernels"
_FOLDER = Path(__file__).parent
# Parsing every module with ast would slow each import of the package.
_IMPORT = re.compile(r"^ *(?:from (?P<origin>[\w.]+) )?import (?P<names>\([^)]*\)|.*)", re.MULTILINE)


@cache
def _read(file: Path) -> str:
    return file.read_text(encoding="utf-8")


@cache
def _kernel_imports(file: Path) -> set[Path]:
    """The files of the kernel modules that a file imports, whether whole or name by name."""
    names = []
    for statement in _IMPORT.finditer(_read(file)):
        origin = statement["origin"]
        members = re.findall(r"[\w.]+", statement["names"])
        if origin is None:
            names += members
        elif origin == _PACKAGE:
            names += [f"{origin}.{member}" for member in members]
        else:
            names.append(origin)
    stems = [name.removeprefix(f"{_PACKAGE}.") for name in names if name.startswith(f"{_PACKAGE}.")]
    files = [_FOLDER / f"{stem}.py" for stem in stems]
    return {file for file in files if file.is_file()}


@cache
def source_hash(module: str) -> str:
    """A hash of an imported module's source, and of every kernel module that it imports, however indirectly."""
    files = [Path(str(sys.modules[module].__file__))]
    for file in files:  # the list grows as imports are found
        files.extend(sorted(_kernel_imports(file).difference(files)))
    source = "".join(map(_read, files))
    return hashlib.sha256(source.encode()).hexdigest()[:12]


def _stamp(function: Function) -> Function:
    """Put the hash in the name from which numba makes the compiled symbol and the cache file."""
    function.__qualname__ += "_" + source_hash(function.__module__)
    return function


def helper(function: Function) -> Dispatcher:
    """Compile a function that only kernels call and that allocates nothing, so needs no reference counting."""
    return numba.njit(_stamp(function), _nrt=False, **_NOT_FOR_PYTHON, **_OPTIONS)


def inlined(function: Function) -> Dispatcher:
    """Compile a helper into each of its callers, for where the cost of calling it shows."""
    return numba.njit(_stamp(function), forceinline=True, _nrt=False, **_NOT_FOR_PYTHON, **_OPTIONS)


def builder(function: Function) -> Dispatcher:
    """Compile a function that only kernels call and that allocates arrays."""
    return numba.njit(_stamp(function), **_NOT_FOR_PYTHON, **_OPTIONS)


def _argument_type(code: str) -> types.Type:
    """The numba type for one of the codes that ``kernel`` describes."""
    if code == "mean":
        return types.FunctionType(types.float64(*_signature(_MEAN_ARGUMENTS)))
    letter = code[0]
    dimensions = code[1:]
    scalar = _SCALARS[letter.lower()]
    if not dimensions:
        return scalar
    return types.Array(scalar, int(dimensions), "C", readonly=letter.islower())


def _signature(arguments: str) -> tuple[types.Type, ...]:
    return tuple(_argument_type(code) for code in arguments.split())


class Kernel:
    """A function compiled on first use, for one signature, and cached on disk.

    Attributes
    ----------
    name : str
        The function's name in its module.
    key : str
        Text that changes whenever the compiled code would.
    """

    def __init__(self, function: Function, arguments: str) -> None:
        self._function = _stamp(function)
        self._arguments = arguments
        self.name = function.__name__
        self.key = f"{function.__module__}.{function.__qualname__}"
        self.__module__ = function.__module__
        self.__doc__ = function.__doc__

    @cached_property
    def jitted(self) -> Dispatcher:
        """The compiled function, which other compiled code can call."""
        dispatcher = numba.njit(self._function, **_OPTIONS)
        with contextlib.suppress(RuntimeError):  # no folder can be written to, so it is compiled in every process
            dispatcher.enable_caching()
        dispatcher.compile(_signature(self._arguments))
        dispatcher.disable_compile()
        return dispatcher

    def __call__(self, *arguments: object) -> Any:
        return self.jitted(*arguments)

    def __reduce__(self) -> str:
        """Pickle by name, as a function does."""
        return self.name

    def __repr__(self) -> str:
        return self.name


def kernel(arguments: str) -> Callable[[Function], Kernel]:
    """Declare a kernel by its argument types.

    ``f`` and ``i`` are a float64 and an int64, ``f2`` is a C-contiguous array of two dimensions, a capital marks an
    array that the kernel writes to, and ``mean`` is a frailty law's conditional-mean function.
    """
    return lambda function: Kernel(function, arguments)
