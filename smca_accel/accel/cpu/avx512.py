"""The inner loops of `permutes`, written in LLVM's IR so that their sums stay in registers.

Every array here is made of rows of 16 values. A row of uint32 *keys* holds eight nibbles in each
lane, and a nibble chooses one of the 16 values of a *table*: AVX-512 does that for a whole row in
one instruction.
"""

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

from smca_accel.accel.cpu.simd import address, read, shuffle, write

ROW = 16
NIBBLES = 8
PLANES = 3

_KEYS = ir.VectorType(ir.IntType(32), ROW)
_SUMS = ir.VectorType(ir.DoubleType(), ROW)


def is_available() -> bool:
    """Whether Numba compiles for AVX-512: the CPU has it, and NUMBA_CPU_FEATURES allows it."""
    features = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    return "+avx512f" in features.split(",")


class _Term(NamedTuple):
    """Add to row `total` what nibble `nibble` of row `key` chooses from row `table`."""

    total: int
    table: int
    key: int
    nibble: int


def _summing(terms_for: Callable[[int], list[_Term]]) -> Any:
    """An intrinsic that adds `terms_for(len(lanes))` to float64 `sums`, for `n_steps` steps.

    Rows count from `sum_row`, `table_row` and `key_row`. Each step takes new tables and keys.
    """

    @intrinsic
    def add_choices(
        typing_context: Any,
        sums: Any,
        sum_row: Any,
        tables: Any,
        table_row: Any,
        keys: Any,
        key_row: Any,
        n_steps: Any,
        lanes: Any,
    ) -> Any:
        terms = terms_for(lanes.count)
        n_totals, n_tables, n_keys, _ = (1 + max(column) for column in zip(*terms, strict=True))

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            def row(at: int, number: int, step: Any = None, per_step: int = 0) -> Any:
                offset = context.get_constant(types.intp, ROW * number)
                if step is not None:
                    offset = builder.add(offset, builder.mul(step, step.type(ROW * per_step)))
                return builder.gep(address(context, builder, signature, args, ROW, at), [offset])

            kind = ir.VectorType(context.get_value_type(tables.dtype), ROW)
            totals = [cgutils.alloca_once_value(builder, kind(None)) for _ in range(n_totals)]
            count = context.cast(builder, args[6], signature.args[6], types.intp)
            with cgutils.for_range(builder, count) as loop:
                for term in terms:
                    table = read(builder, row(2, term.table, loop.index, n_tables), kind)
                    key = row(4, term.key, loop.index, n_keys)
                    chosen, total = _choose(builder, table, key, term.nibble), totals[term.total]
                    builder.store(builder.fadd(builder.load(total), chosen), total)
            for number, total in enumerate(totals):
                share, target = _in_order(builder, builder.load(total)), row(0, number)
                write(builder, target, builder.fadd(read(builder, target, _SUMS), share))
            return context.get_dummy_value()

        arguments = sums, sum_row, tables, table_row, keys, key_row, n_steps, lanes
        return types.none(*arguments), generate

    return add_choices


# A step has one row of keys, a table for each vector, and a total for each vector and nibble.
add_by_nibble = _summing(
    lambda n_vectors: [
        _Term(NIBBLES * vector + nibble, vector, 0, nibble)
        for nibble, vector in product(range(NIBBLES), range(n_vectors))
    ]
)
# A step has keys for each plane, a table for each nibble and vector, and a total for each vector
# and plane.
add_by_plane = _summing(
    lambda n_vectors: [
        _Term(PLANES * vector + plane, n_vectors * nibble + vector, plane, nibble)
        for nibble, vector, plane in product(range(NIBBLES), range(n_vectors), range(PLANES))
    ]
)


def _choose(builder: Any, table: Any, keys: Any, nibble: int) -> Any:
    """The values that a nibble of the row at address `keys` chooses.

    The instructions ignore the bits above the nibble, so a load that starts a few bytes late
    stands in for a shift. For float64 it also gives the even lanes, and then the odd ones.
    """

    def indices(bits: int, first_byte: int) -> Any:
        kind = ir.VectorType(ir.IntType(bits), 512 // bits)
        pointer = builder.bitcast(keys, cgutils.voidptr_t)
        loaded = read(
            builder, builder.gep(pointer, [ir.IntType(64)(first_byte + nibble // 2)]), kind
        )
        return builder.lshr(loaded, kind([4 * (nibble % 2)] * kind.count))

    if table.type != _SUMS:
        return _call(builder, "permvar.sf.512", table, indices(32, 0))
    return _choose_doubles(builder, table, indices(64, 0), indices(64, 4))


def _choose_doubles(builder: Any, table: Any, *indices: Any) -> Any:
    low, high = _halves(builder, table)
    left, right = (_call(builder, "vpermi2var.pd.512", low, own, high) for own in indices)
    return shuffle(builder, left, right, range(ROW))


def _halves(builder: Any, row: Any) -> list[Any]:
    return [shuffle(builder, row, row, range(first, first + ROW // 2)) for first in (0, ROW // 2)]


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    kind = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.avx512.{name}")
    return builder.call(function, arguments)


def _in_order(builder: Any, total: Any) -> Any:
    """A sum of choices as float64, in the order of the keys' lanes."""
    if total.type != _SUMS:
        return builder.fpext(total, _SUMS)
    return shuffle(builder, total, total, (lane // 2 + 8 * (lane % 2) for lane in range(ROW)))


@intrinsic
def spread(typing_context: Any, values: Any, lanes: Any) -> Any:
    """values[lanes], for a row of float64 and a row of uint32."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = builder.zext(args[1], ir.VectorType(ir.IntType(64), ROW))
        return _choose_doubles(builder, args[0], *_halves(builder, wide))

    return values(values, lanes), generate


@intrinsic
def store_first(typing_context: Any, array: Any, index: Any, row: Any, count: Any) -> Any:
    """Store the first `count` values of `row` from flat position `index` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        target = address(context, builder, signature, args)
        with builder.if_else(builder.icmp_signed("==", args[3], args[3].type(ROW))) as (
            whole,
            part,
        ):
            with whole:
                write(builder, target, args[2])
            with part, cgutils.for_range(builder, args[3]) as loop:
                value = builder.extract_element(args[2], loop.index)
                builder.store(value, builder.gep(target, [loop.index]))
        return context.get_dummy_value()

    return types.none(array, index, row, count), generate


@intrinsic
def transpose_words(typing_context: Any, array: Any, index: Any, stride: Any, words: Any) -> Any:
    """Set words[j, i] to the uint32 at byte `index + i * stride + 4 * j` of `array`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = address(context, builder, signature, args)
        step = context.cast(builder, args[2], signature.args[2], types.intp)
        offsets = (builder.mul(step, step.type(i)) for i in range(ROW))
        rows = [read(builder, builder.gep(first, [offset]), _KEYS) for offset in offsets]
        # Four perfect shuffles of the rows' two halves make a transpose.
        interleaved = [i // 2 + ROW * (i % 2) for i in range(2 * ROW)]
        for _ in range(4):
            rows = [
                shuffle(builder, upper, lower, positions)
                for upper, lower in zip(rows[: ROW // 2], rows[ROW // 2 :], strict=True)
                for positions in (interleaved[:ROW], interleaved[ROW:])
            ]
        target = context.make_array(words)(context, builder, args[3]).data
        for number, row in enumerate(rows):
            write(builder, builder.gep(target, [step.type(ROW * number)]), row)
        return context.get_dummy_value()

    return types.none(array, index, stride, words), generate
