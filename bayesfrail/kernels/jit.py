"""How kernels are compiled and cached.

Neither numba nor PyTensor notices an edit to a function that a cached function calls. Every compiled name therefore
carries a hash of its module's source and of the kernel modules that it imports.
"""

import hashlib
import re
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numba
from numba import types

# fastmath is spelled out because a caller's setting leaks into any function that leaves it unsaid.
_OPTIONS = {"fastmath": False, "error_model": "numpy", "nogil": True}


@cache
def source_hash(module: str) -> str:
    source = Path(__file__).with_name(module.rpartition(".")[2] + ".py").read_text(encoding="utf-8")
    imported = re.findall(r"^from (bayesfrail\.kernels\.\w+) import", source, flags=re.MULTILINE)
    return hashlib.sha256("".join([source, *map(source_hash, imported)]).encode()).hexdigest()[:12]


def _stamp(function: Callable[..., Any]) -> Callable[..., Any]:
    function.__qualname__ += "_" + source_hash(function.__module__)
    return function


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call and that allocates nothing, so needs no reference counting."""
    return numba.njit(_stamp(function), no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, **_OPTIONS)


def builder(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call and that allocates arrays."""
    return numba.njit(_stamp(function), no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)


def _type(code: str) -> Any:
    if code == "mean":
        return types.FunctionType(types.float64(*map(_type, ["i", "f", "f", "f2"])))
    scalar = {"f": types.float64, "i": types.int64}[code[0].lower()]
    return types.Array(scalar, int(code[1]), "C", readonly=code.islower()) if code[1:] else scalar


class Kernel:
    """A function compiled on first use, for one signature, and cached on disk."""

    def __init__(self, function: Callable[..., Any], arguments: str) -> None:
        self.name = function.__name__
        self.__module__, self.__doc__ = function.__module__, function.__doc__
        self._function, self._arguments = _stamp(function), arguments
        self.key = f"{function.__module__}.{function.__qualname__}"

    @cached_property
    def jitted(self) -> Any:
        dispatcher = numba.njit(self._function, cache=True, **_OPTIONS)
        dispatcher.compile(tuple(map(_type, self._arguments.split())))
        dispatcher.disable_compile()
        return dispatcher

    def __call__(self, *arguments: Any) -> Any:
        return self.jitted(*arguments)

    def __reduce__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return self.name


def kernel(arguments: str) -> Callable[[Callable[..., Any]], Kernel]:
    """Declare a kernel by its argument types.

    ``f`` and ``i`` are a float64 and an int64, ``f2`` is a C-contiguous array of two dimensions, a capital marks an
    array that the kernel writes to, and ``mean`` is a frailty law's conditional-mean function.
    """
    return lambda function: Kernel(function, arguments)
