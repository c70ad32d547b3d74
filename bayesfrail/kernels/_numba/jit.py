"""The decorators that declare, compile and cache kernels.

A *kernel* is a numba function with one signature, compiled on first use and cached on disk. Python calls those declared
with ``kernel``. Those declared with a ``KernelSignature`` are called by other kernels, by address. The remaining
decorators are for *helpers*, the functions that kernels are made of.
"""

import contextlib
import gc
import hashlib
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Annotated, Any, TypeAlias, TypeVar, get_args

import numba
from numba import types
from numba.extending import overload

from bayesfrail._runtime.private_names import CFunc, CompileResult, Dispatcher, Signature, global_compiler_lock
from bayesfrail._types import Array
from bayesfrail.kernels._numba import intrinsics
from bayesfrail.kernels._numba.source_hash import source_hash

AnyFunction: TypeAlias = Callable[..., Any]
_Function = TypeVar("_Function", bound=AnyFunction)

# For the fields of a NamedTuple that a kernel takes, each with the code of its type. Kernels write to the last three.
Integer: TypeAlias = Annotated[int, "i"]
IndexVector: TypeAlias = Annotated[Array, "i1"]
IndexMatrix: TypeAlias = Annotated[Array, "i2"]
Vector: TypeAlias = Annotated[Array, "f1"]
Matrix: TypeAlias = Annotated[Array, "f2"]
Array3D: TypeAlias = Annotated[Array, "f3"]
OutVector: TypeAlias = Annotated[Array, "F1"]
OutMatrix: TypeAlias = Annotated[Array, "F2"]
OutArray3D: TypeAlias = Annotated[Array, "F3"]

# fastmath is spelled out because a caller's setting leaks into any function that leaves it unsaid.
_OPTIONS = {"fastmath": False, "error_model": "numpy", "nogil": True}
_NOT_FOR_PYTHON = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}

_INLINED = {"forceinline": True, "_nrt": False, **_NOT_FOR_PYTHON}

_SCALARS = {"f": types.float64, "i": types.int64, "r": types.unsigned_range_state64_type}


def _append_source_hash(function: AnyFunction) -> AnyFunction:
    """Append the source hash to the name from which numba makes the compiled symbol and the cache file."""
    suffix = "_" + source_hash(function.__module__)
    function.__qualname__ = function.__qualname__.removesuffix(suffix) + suffix
    return function


def kernel_helper(function: AnyFunction) -> Dispatcher:
    """Compile a function that only kernels call and that allocates nothing, so needs no reference counting."""
    return numba.njit(_append_source_hash(function), _nrt=False, **_NOT_FOR_PYTHON, **_OPTIONS)


def inlined(function: AnyFunction) -> Dispatcher:
    """Compile a helper into each of its callers, so that a loop that calls it can vectorise."""
    return numba.njit(_append_source_hash(function), **_INLINED, **_OPTIONS)


def inlined_in_numba_ir(function: AnyFunction) -> Dispatcher:
    """Inline a function before its caller is typed, for one that takes NamedTuples or returns views."""
    return numba.njit(_append_source_hash(function), inline="always", **_OPTIONS)


def inlined_fma(function: AnyFunction) -> Dispatcher:
    """Compile a helper like ``inlined``, and allow fused multiply-adds, which round a product and a sum as one."""
    return numba.njit(_append_source_hash(function), **_INLINED, **_OPTIONS | {"fastmath": {"contract"}})


def reassociating_helper(function: AnyFunction) -> Dispatcher:
    """Compile a helper whose sums may be reordered, so that they vectorise. The order is the same at every call."""
    return numba.njit(
        _append_source_hash(function), _nrt=False, **_NOT_FOR_PYTHON, **_OPTIONS | {"fastmath": {"contract", "reassoc"}}
    )


def allocating_helper(function: AnyFunction) -> Dispatcher:
    """Compile a function that only kernels call and that allocates arrays."""
    return numba.njit(_append_source_hash(function), _nrt=True, **_NOT_FOR_PYTHON, **_OPTIONS)


def _argument_type(code: str) -> types.Type:
    """Return the numba type for one of the codes that ``kernel`` describes."""
    letter = code[0]
    dimensions = code[1:]
    scalar = _SCALARS[letter.lower()]
    if not dimensions:
        return scalar
    return types.Array(scalar, int(dimensions), "C", readonly=letter.islower())


def namedtuple_numba_type(record: type[tuple]) -> types.BaseTuple:
    """Return the numba type of a NamedTuple whose fields are NamedTuples or have aliases such as ``Vector``."""
    members = []
    for annotation in record.__annotations__.values():
        metadata = get_args(annotation)
        members.append(_argument_type(metadata[-1]) if metadata else namedtuple_numba_type(annotation))
    return intrinsics.NamedTupleType(members, record)


def _signature(*arguments: str | type[tuple]) -> tuple[types.Type, ...]:
    argument_types: list[types.Type] = []
    for part in arguments:
        argument_types += map(_argument_type, part.split()) if isinstance(part, str) else [namedtuple_numba_type(part)]
    return tuple(argument_types)


def make_jitable(function: _Function, key: str, compiled: AnyFunction | None = None) -> _Function:
    """Let compiled code call a Python function too, or else ``compiled`` in its place.

    ``key`` must differ between any two functions of one name, since cached code finds functions by their names.
    """
    body = compiled or function
    body.__qualname__ += "_" + hashlib.sha256(key.encode()).hexdigest()[:12]
    options = {"forceinline": True, **_OPTIONS}
    overload(function, jit_options=options, strict=False)(lambda *arguments: body)
    return function


@contextlib.contextmanager
def gc_disabled() -> Iterator[None]:
    """Pause garbage collection, which slows compiling and tracing because they make millions of small objects."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Kernel:
    """A function compiled on first use, for one signature, and cached on disk.

    Attributes
    ----------
    name : str
        The function's name in its module.
    cache_key : str
        Text that changes whenever the compiled code would.
    """

    def __init__(
        self,
        function: AnyFunction,
        arguments: tuple[types.Type, ...],
        result: types.Type | None = None,
        **options: bool,
    ) -> None:
        self._function = _append_source_hash(function)
        self._arguments = arguments
        self._result = result
        self._options = options
        self.name = function.__name__
        self.cache_key = f"{function.__module__}.{function.__qualname__}"
        self.__module__ = function.__module__
        self.__doc__ = function.__doc__

    @cached_property
    def _dispatcher(self) -> Dispatcher:
        dispatcher = numba.njit(
            self._function,
            pipeline_class=intrinsics.InterruptSafeCompiler,
            no_cfunc_wrapper=True,
            **self._options,
            **_OPTIONS,
        )
        with contextlib.suppress(RuntimeError):  # no folder can be written to, so it is compiled in every process
            dispatcher.enable_caching()
        return dispatcher

    @cached_property
    def jitted(self) -> Dispatcher:
        """The compiled function."""
        dispatcher: Any = self._dispatcher
        with global_compiler_lock, gc_disabled():
            if not dispatcher.signatures:  # another thread may have come first
                dispatcher.compile(self._arguments if self._result is None else self._result(*self._arguments))
                dispatcher.disable_compile()
        return dispatcher

    @property
    def _compiled(self) -> CompileResult:
        return self.jitted.overloads[self._arguments]  # type: ignore[attr-defined]

    @cached_property
    def address(self) -> int:
        """The address by which another kernel can call this one, in this process."""
        return intrinsics.function_address(self._compiled)

    @cached_property
    def address_getter(self) -> Callable[[], int]:
        """A function that gives ``address``, in Python or in compiled code that is to be cached."""
        lookup = intrinsics.make_address_lookup(self.cache_key, self.address)
        return make_jitable(lambda: self.address, self.cache_key, compiled=lambda: lookup())

    @cached_property
    def jitable(self) -> AnyFunction:
        """The kernel, for Python or for compiled code that is to call it by its address."""
        lookup = intrinsics.make_address_lookup(self.cache_key, self.address)
        call = intrinsics.make_address_caller(self._compiled.signature)
        run = self.jitted
        return make_jitable(
            lambda *arguments: run(*arguments), self.cache_key, compiled=lambda *arguments: call(lookup(), arguments)
        )

    def make_address_caller(self) -> intrinsics.Intrinsic:
        """Return ``call(address, (arguments))``, by which another kernel calls this one, without compiling either.

        This kernel must return nothing.
        """
        return intrinsics.make_address_caller(types.none(*self._arguments))

    def __call__(self, *arguments: object) -> Any:
        return self.jitted(*arguments)

    def __reduce__(self) -> str:
        """Pickle by name, as a function does."""
        return self.name

    def __repr__(self) -> str:
        return self.name


def kernel(*arguments: str | type[tuple], counts_references: bool = True) -> Callable[[AnyFunction], Kernel]:
    """Declare a kernel by its argument types: NamedTuples, and codes with spaces between them.

    ``f`` and ``i`` are a float64 and an int64, ``f2`` is a C-contiguous array of two dimensions, a capital marks an
    array that the kernel writes to, and ``r`` is an ``unsigned_range``.

    Counting the references to each slice is slow. A kernel with ``counts_references=False`` must call
    ``intrinsics.free_array`` on each new array that a helper returns to it.
    """
    return lambda function: Kernel(function, _signature(*arguments), _nrt=counts_references)


def compile_c_function(function: AnyFunction, signature: Signature, counts_references: bool = True) -> CFunc:
    """Compile a function that C can call, and cache it on disk as a kernel is."""
    options = {"_nrt": counts_references, **_OPTIONS}
    compiled = CFunc(_append_source_hash(function), (signature.args, signature.return_type), locals={}, options=options)
    with contextlib.suppress(RuntimeError):
        compiled.enable_caching()
    with gc_disabled():
        compiled.compile()
    return compiled


class KernelSignature:
    """A decorator for kernels of one signature, which only other kernels call, by address.

    Parameters
    ----------
    *arguments
        As for ``kernel``.
    returns : str, optional
        The type code of the kernels' result, if they have one.
    allocates : bool
        Whether the kernels may make arrays.

    Attributes
    ----------
    call_by_address : function
        ``call_by_address(callee.address, (arguments))`` calls one of these kernels from within another kernel.
    """

    def __init__(self, *arguments: str | type[tuple], returns: str | None = None, allocates: bool = False) -> None:
        self._signature = (_argument_type(returns) if returns else types.none)(*_signature(*arguments))
        self._allocates = allocates
        self.call_by_address = intrinsics.make_address_caller(self._signature)

    def __call__(self, function: AnyFunction) -> Kernel:
        signature = self._signature
        return Kernel(function, signature.args, signature.return_type, _nrt=self._allocates, no_cpython_wrapper=True)


@inlined_in_numba_ir
def unsigned_range(first: int, last: int) -> range:
    """Return a range of indices that numba knows not to be negative, so that a loop over them can vectorise."""
    return range(numba.uint64(first), numba.uint64(last))
