"""Short vectors for Numba kernels, which LLVM lowers to the widest registers the CPU has.

A kernel takes a tuple `lanes` of zeros. Its type fixes the vectors' dtype and length at compile
time, so one source serves 8 or 16 float32 lanes, 8 float64 lanes and a single float64.

Nothing here checks bounds. Numba's cache does not see edits to this file: after one, delete
`__pycache__` in this folder.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

kernel = njit(nogil=True, cache=True, error_model="numpy")


@kernel
def aligned_zeros(n_rows: int, lanes: Any) -> np.ndarray:
    """Rows that start on cache lines: a vector that straddles two costs two loads."""
    size = n_rows * len(lanes)
    buffer = np.full(size + 16, lanes[0])
    skip = (-np.int64(buffer.ctypes.data) % 64) // buffer.itemsize
    return buffer[skip : skip + size].reshape(n_rows, len(lanes))


class Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Vector({dtype} x {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


def _address(context: Any, builder: Any, signature: Any, args: Any, stride: int = 1) -> Any:
    """Of element `stride * args[1]` of the C-contiguous array `args[0]`."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.gep(data, [builder.mul(index, index.type(stride))])


@intrinsic
def load(typing_context: Any, array: Any, row: Any, lanes: Any) -> Any:
    """Vector number `row` of a C-contiguous array."""
    vector = Vector(array.dtype, lanes.count)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, vector.count)
        pointer = builder.bitcast(address, context.get_value_type(vector).as_pointer())
        return builder.load(pointer, align=array.dtype.bitwidth // 8)

    return vector(array, row, lanes), generate


@intrinsic
def store(typing_context: Any, array: Any, row: Any, vector: Any) -> Any:
    """Overwrite vector number `row` of a C-contiguous array of the vector's dtype."""
    if array.dtype != vector.dtype:
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, vector.count)
        pointer = builder.bitcast(address, args[2].type.as_pointer())
        builder.store(args[2], pointer, align=array.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.none(array, row, vector), generate


@intrinsic
def load_word(typing_context: Any, array: Any, index: Any) -> Any:
    """The eight bytes from flat position `index` on, as a little-endian uint64."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        return builder.load(builder.bitcast(address, ir.IntType(64).as_pointer()), align=1)

    return types.uint64(array, index), generate


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Start fetching flat position `index`. Past the array's end this is harmless."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, args), cgutils.voidptr_t)
        int32 = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, int32, int32, int32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, into_every_cache, as_data = int32(0), int32(3), int32(1)
        builder.call(function, [address, for_reading, into_every_cache, as_data])
        return context.get_dummy_value()

    return types.none(array, index), generate


@intrinsic
def _add(typing_context: Any, left: Any, right: Any) -> Any:
    return left(left, right), lambda context, builder, signature, args: builder.fadd(*args)


@overload(operator.add)
@overload(operator.iadd)
def _add_vectors(left: Any, right: Any) -> Any:
    def implementation(left: Any, right: Any) -> Any:
        return _add(left, right)

    return implementation if isinstance(left, Vector) and left == right else None
