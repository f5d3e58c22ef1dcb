"""Short vectors for Numba kernels.

A kernel takes a tuple `lanes` of zeros. Its type fixes a dtype and a length at compile time, so
one source serves both precisions and any number of lanes. LLVM lowers the vectors to the widest
registers that the CPU has.

Nothing here checks bounds.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_CACHE_LINE = 64


@intrinsic
def zeros(typing_context: Any, count: Any, example: Any) -> Any:
    """Allocate `count` numbers like `example` or, if that is a tuple `lanes`, as many rows of them.

    They start on a cache line, since a vector that straddles two loads slowly. NumPy's functions
    would also take seconds to compile.
    """
    has_lanes = isinstance(example, types.UniTuple)
    kind = types.Array(example.dtype if has_lanes else types.unliteral(example), 1 + has_lanes, "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        element, whole = context.get_data_type(kind.dtype), args[0].type
        item = whole(context.get_abi_sizeof(element))
        row = whole(item.constant * (example.count if has_lanes else 1))
        size = builder.mul(args[0], row)
        memory = context.nrt.meminfo_alloc_aligned(builder, size, _CACHE_LINE)
        cgutils.memset(builder, data := context.nrt.meminfo_data(builder, memory), size, 0)
        shape, strides = (
            ([args[0], whole(example.count)], [row, item]) if has_lanes else ([args[0]], [item])
        )
        array = context.make_array(kind)(context, builder)
        context.populate_array(
            array,
            data=builder.bitcast(data, element.as_pointer()),
            shape=shape,
            strides=strides,
            itemsize=item,
            meminfo=memory,
        )
        return array._getvalue()

    return kind(types.intp, example), generate


@intrinsic
def clear(typing_context: Any, array: Any) -> Any:
    """Fill a C-contiguous array with zeros."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = context.make_array(array)(context, builder, args[0])
        cgutils.memset(builder, parts.data, builder.mul(parts.nitems, parts.itemsize), 0)
        return context.get_dummy_value()

    return types.none(array), generate


class Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Vector({dtype} x {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


def address(
    context: Any, builder: Any, signature: Any, args: Any, stride: int = 1, at: int = 0
) -> Any:
    """Return the address of element `stride * args[at + 1]` of the C-contiguous `args[at]`."""
    data = context.make_array(signature.args[at])(context, builder, args[at]).data
    index = context.cast(builder, args[at + 1], signature.args[at + 1], types.intp)
    return builder.gep(data, [builder.mul(index, index.type(stride))])


def read(builder: Any, pointer: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(pointer, kind.as_pointer()), align=1)


def write(builder: Any, pointer: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(pointer, value.type.as_pointer()), align=1)


def shuffle(builder: Any, left: Any, right: Any, positions: Any) -> Any:
    """Return the lanes of `left`, then `right`, at constant `positions`."""
    mask = [ir.IntType(32)(position) for position in positions]
    return builder.shuffle_vector(left, right, ir.VectorType(ir.IntType(32), len(mask))(mask))


@intrinsic
def load(typing_context: Any, array: Any, row: Any, lanes: Any) -> Any:
    """Load vector number `row` of a C-contiguous array."""
    vector = Vector(array.dtype, lanes.count)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = address(context, builder, signature, args, vector.count)
        return read(builder, pointer, context.get_value_type(vector))

    return vector(array, row, lanes), generate


@intrinsic
def load_bytes(typing_context: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Return the bytes from flat position `index` on, as little-endian integers like `lanes`."""
    result = Vector(lanes.dtype, lanes.count)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = address(context, builder, signature, args)
        return read(builder, pointer, context.get_value_type(result))

    return result(array, index, lanes), generate


@intrinsic
def store(typing_context: Any, array: Any, row: Any, vector: Any) -> Any:
    """Overwrite vector number `row` of a C-contiguous array."""
    if array.dtype != vector.dtype:
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        write(builder, address(context, builder, signature, args, vector.count), args[2])
        return context.get_dummy_value()

    return types.none(array, row, vector), generate


@intrinsic
def store_at(typing_context: Any, array: Any, index: Any, vector: Any, room: Any) -> Any:
    """Store `vector` from flat position `index` on, or as much of it as there is `room` for."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        target = address(context, builder, signature, args)
        fits = builder.icmp_signed(">=", args[3], args[3].type(vector.count))
        with builder.if_else(fits, likely=True) as (whole, part):
            with whole:
                write(builder, target, args[2])
            with part, cgutils.for_range(builder, args[3]) as loop:
                value = builder.extract_element(args[2], loop.index)
                builder.store(value, builder.gep(target, [loop.index]))
        return context.get_dummy_value()

    return types.none(array, types.intp, vector, types.intp), generate


@intrinsic
def any_set(typing_context: Any, vector: Any) -> Any:
    """Return whether a vector of integers is not all zero."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], ir.IntType(vector.count * vector.dtype.bitwidth))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(vector), generate


@intrinsic
def size_as_integer(typing_context: Any, array: Any, index: Any) -> Any:
    """Return the bits of the float64 at flat position `index`, without its sign."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = read(builder, address(context, builder, signature, args), ir.IntType(64))
        return builder.and_(bits, bits.type(2**63 - 1))

    return types.int64(array, index), generate


@intrinsic
def as_float(typing_context: Any, bits: Any) -> Any:
    """Return the float64 that has these bits. NumPy's `view` would take long to compile."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], ir.DoubleType())

    return types.float64(types.int64), generate


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Start fetching flat position `index`. Past the array's end this is harmless."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = builder.bitcast(address(context, builder, signature, args), cgutils.voidptr_t)
        int32 = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, int32, int32, int32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, into_second_cache, as_data = int32(0), int32(2), int32(1)
        builder.call(function, [pointer, for_reading, into_second_cache, as_data])
        return context.get_dummy_value()

    return types.none(array, index), generate


def _define(instruction: str, *operators: Any) -> None:
    """Let `operators` take a vector on the left, and one like it or a scalar on the right."""

    def result_of(typing_context: Any) -> Any:
        def typer(left: Any, right: Any) -> Any:
            fits = isinstance(left, Vector) and (left == right or isinstance(right, types.Number))
            return left if fits else None

        return typer

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (left, right), other = signature.args, args[1]
        if not isinstance(right, Vector):
            other = repeat(builder, context.cast(builder, other, right, left.dtype), left.count)
        return getattr(builder, instruction)(args[0], other)

    for symbol in operators:
        type_callable(symbol)(result_of)
        for right in Vector, types.Number:
            lower_builtin(symbol, Vector, right)(generate)


_define("fadd", operator.add, operator.iadd)
_define("fmul", operator.mul)
_define("and_", operator.and_)
_define("or_", operator.or_)
_define("xor", operator.xor)
_define("shl", operator.lshift)
_define("lshr", operator.rshift)


def repeat(builder: Any, scalar: Any, count: int) -> Any:
    first = builder.insert_element(ir.VectorType(scalar.type, 1)(None), scalar, ir.IntType(32)(0))
    return shuffle(builder, first, first, [0] * count)
