"""Low-level operations that numba's Python lacks: calls by address, stack arrays, raw pointers and bit casts.

A kernel that calls another by its *address* does not hold a copy of it. So each is compiled once, whatever it is
combined with. This is the only module that writes LLVM's instructions, through numba's API for extensions. A *word* is
64 bits.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic, lower_cast, models, register_model

from bayesfrail._runtime.private_names import (
    BaseContext,
    Compiler,
    CompileResult,
    Conversion,
    EnvironmentManager,
    PythonAPI,
    Signature,
    cgutils,
)
from bayesfrail._runtime.private_names import Context as TypingContext
from bayesfrail._types import Array

Intrinsic: TypeAlias = Callable[..., Any]  # only compiled code can call one
_Values: TypeAlias = Sequence[ir.Value]
_Definition: TypeAlias = tuple[Signature, Callable[[BaseContext, ir.IRBuilder, Signature, _Values], ir.Value]]

_WORD = ir.IntType(64)
_WORD_BYTES = 8
_CACHE_LINE_BYTES = 64


class NamedTupleType(types.NamedTuple):
    """The numba type of a kernel's NamedTuple argument. A read-only field also accepts a writable array."""

    def __init__(self, members: Sequence[types.Type], cls: type[tuple]) -> None:
        super().__init__(members, cls)
        self.name = cls.__name__

    def can_convert_from(self, typing: TypingContext, other: types.Type) -> Conversion | None:
        if getattr(other, "instance_class", None) is not self.instance_class:
            return None
        conversions = [typing.can_convert(from_type, to_type) for from_type, to_type in zip(other, self)]
        return None if None in conversions else max(Conversion.safe, *conversions)


register_model(NamedTupleType)(models.TupleModel)


@lower_cast(types.BaseNamedTuple, NamedTupleType)
def _cast_namedtuple(
    context: BaseContext, builder: ir.IRBuilder, from_type: types.BaseTuple, to_type: NamedTupleType, value: ir.Value
) -> ir.Value:
    members = zip(cgutils.unpack_tuple(builder, value, len(from_type)), from_type, to_type)
    return context.make_tuple(builder, to_type, [context.cast(builder, *member) for member in members])


class _InterruptSafeAPI(PythonAPI):
    """numba's calls into Python's C API, changed so that returning arrays runs no Python code.

    numba looks up the class of each array that it returns by calling a Python function, and does not check for an
    error. A Ctrl-C that came during the kernel is raised in that function, which gives a ``SystemError`` or a crash.
    Here the class is one of the compiled function's constants instead, as the array's dtype already is.
    """

    def from_native_return(self, numba_type: types.Type, value: ir.Value, constants: EnvironmentManager) -> ir.Value:
        def new_reference(index: int) -> ir.Value:
            constant = constants.read_const(index)
            self.incref(constant)
            return constant

        api = PythonAPI(self.context, self.builder)
        api.serialize_object = constants.add_const
        api.unserialize = new_reference
        return api.from_native_return(numba_type, value, constants)


class InterruptSafeCompiler(Compiler):
    """numba's compiler, for functions that may return arrays to Python while a signal is pending."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(*arguments)
        context = self.state.targetctx
        self.state.targetctx = context.subtarget(get_python_api=partial(_InterruptSafeAPI, context))


def function_address(compiled: CompileResult) -> int:
    """Return the address of a compiled function in this process."""
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def make_address_lookup(symbol: str, address: int) -> Intrinsic:
    """Return an intrinsic that gives ``address``. Cached code holds only ``symbol``, which is resolved as it loads."""
    binding.add_symbol(symbol, address)

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values) -> ir.Value:
        declared = cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.VoidType(), []), symbol)
        return builder.ptrtoint(declared, _WORD)

    @intrinsic
    def lookup(typing: object) -> _Definition:
        return types.int64(), generate

    return lookup


def make_address_caller(callee: Signature) -> Intrinsic:
    """Return the intrinsic ``call(address, (arguments))``, for compiled functions with the signature ``callee``."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values) -> ir.Value:
        address, packed = values
        convention = context.call_conv
        function = builder.inttoptr(address, convention.get_function_type(callee.return_type, callee.args).as_pointer())
        arguments = cgutils.unpack_tuple(builder, packed, len(callee.args))
        status, result = convention.call_function(builder, function, callee.return_type, callee.args, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    @intrinsic
    def call(typing: object, address: types.Type, arguments: types.Type) -> _Definition:
        return callee.return_type(types.int64, types.Tuple(callee.args)), generate

    return call


@intrinsic
def call_c_function(typing: object, address: types.Type, argument: types.Type) -> _Definition:
    """Call the C function at ``address``, which takes one word and returns one."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values) -> ir.Value:
        target, word = values
        return builder.call(builder.inttoptr(target, ir.FunctionType(_WORD, [_WORD]).as_pointer()), [word])

    return types.int64(types.int64, types.uint64), generate


def _array_at(
    context: BaseContext, builder: ir.IRBuilder, numba_type: types.Array, pointer: ir.Value, shape: _Values
) -> ir.Value:
    """Return a C-contiguous array of words at ``pointer``, which does not own its memory."""
    strides = [_WORD(_WORD_BYTES)]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(numba_type)(context, builder)
    data = builder.bitcast(pointer, array.data.type)
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=_WORD(_WORD_BYTES), meminfo=None)
    return array._getvalue()


def stack_allocator(*shape: int) -> Intrinsic:
    """Return an intrinsic that gives an empty float array on the stack, which lasts until its caller returns."""
    numba_type = types.Array(types.float64, len(shape), "C")

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values) -> ir.Value:
        buffer = cgutils.alloca_once(builder, ir.DoubleType(), size=math.prod(shape))
        buffer.align = _CACHE_LINE_BYTES
        return _array_at(context, builder, numba_type, buffer, [_WORD(length) for length in shape])

    @intrinsic
    def reserve(typing: object) -> _Definition:
        return numba_type(), generate

    return reserve


def _words(value: object) -> Iterable[int]:
    if isinstance(value, tuple):
        return (word for member in value for word in _words(member))
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous and value.itemsize == _WORD_BYTES
        return value.ctypes.data, *value.shape
    assert isinstance(value, int)
    return (value,)


def pack_pointers(value: tuple) -> Array:
    """Flatten nested tuples of integers and arrays to words, for ``make_pointer_unpacker`` to read back.

    An array becomes its address and shape, so the caller must keep it alive.
    """
    return np.fromiter(_words(value), np.int64)


def make_pointer_unpacker(numba_type: types.BaseTuple) -> Intrinsic:
    """Return the intrinsic ``read(pointer)``, which rebuilds a tuple of this type from ``pack_pointers``'s words."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values) -> ir.Value:
        (pointer,) = values
        words = builder.bitcast(pointer, _WORD.as_pointer())
        positions = iter(range(2**31))

        def next_word() -> ir.Value:
            return builder.load(builder.gep(words, [_WORD(next(positions))]))

        def build(part: types.Type) -> ir.Value:
            if isinstance(part, types.BaseTuple):
                return context.make_tuple(builder, part, [build(member) for member in part])
            if isinstance(part, types.Array):
                data = builder.inttoptr(next_word(), _WORD.as_pointer())
                return _array_at(context, builder, part, data, [next_word() for _ in range(part.ndim)])
            return next_word()

        return build(numba_type)

    @intrinsic
    def read(typing: object, pointer: types.Type) -> _Definition:
        return numba_type(types.voidptr), generate

    return read


def _make_bitcast(result: types.Type, argument: types.Type) -> Intrinsic:
    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values) -> ir.Value:
        return builder.bitcast(*values, context.get_value_type(result))

    @intrinsic
    def reinterpret(typing: object, value: types.Type) -> _Definition:
        return result(argument), generate

    return reinterpret


float_to_bits = _make_bitcast(types.int64, types.float64)
float_from_bits = _make_bitcast(types.float64, types.int64)


@intrinsic
def free_array(typing: object, array: types.Array) -> _Definition:
    """Free a new array that nothing else refers to, in a kernel that does not count references.

    Taking away its one reference would not do: some versions of numba drop such a call as needless.
    """

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values) -> ir.Value:
        owner = context.make_array(array)(context, builder, *values).meminfo
        destructor_type = ir.FunctionType(ir.VoidType(), [owner.type])
        with builder.if_then(cgutils.is_not_null(builder, owner)):
            builder.call(
                cgutils.get_or_insert_function(builder.module, destructor_type, "NRT_MemInfo_call_dtor"), [owner]
            )
        return context.get_dummy_value()

    return types.none(array), generate
