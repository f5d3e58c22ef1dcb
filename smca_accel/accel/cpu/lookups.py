"""Sums of the values that nibbles choose from tables, for the kernels on packed calls.

One instruction of any current CPU looks up a whole *row* of nibbles, the *keys*, in 16 bytes. So a
table's 16 values are rounded to integers of 28 bits, and stored as four digits of seven: two such
digits add up within a byte. Sums of these integers are exact. A second table, of what the rounding
left, brings the precision to that of float64. Coarse values need only the first two digits, which
halves the work. Values of one byte need only one, so four vectors share a table and its keys.

Nothing here checks bounds.
"""

from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

from smca_accel.accel.cpu.simd import address, read, repeat, shuffle, write
from smca_accel.accel.interface import COARSE, ONE_BYTE

_FEATURES = (get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES).split(
    ","
)
# The widest look-up that Numba may compile for: its bytes, and LLVM's name for it.
_WIDTH, _INSTRUCTION = next(
    (
        (width, f"llvm.x86.{name}")
        for feature, width, name in (
            ("+avx512bw", 64, "avx512.pshuf.b.512"),
            ("+avx2", 32, "avx2.pshuf.b"),
            ("+ssse3", 16, "ssse3.pshuf.b.128"),
        )
        if feature in _FEATURES
    ),
    (16, None),
)

ROW = _WIDTH
TABLE_BYTES = 64
# Values below 2 ** BITS in size can be tabulated. Two of them, made positive, take 28 bits.
BITS, COARSE_BITS = 26, 12
DIGITS = 4
# A digit by itself stands for its value less this.
MIDDLE_DIGIT = 64

# After adding this, a float64's last bits are the nearest integer plus 2 ** BITS.
_ROUNDER = 1.5 * 2**52 + 2**BITS


def _integers(bits: int, n_bytes: int) -> Any:
    return ir.VectorType(ir.IntType(bits), 8 * n_bytes // bits)


def _every(vector: Any, value: float) -> Any:
    """Return a constant like `vector`, with `value` in every lane."""
    return vector.type([value] * vector.type.count)


def _at(builder: Any, pointer: Any, offset: int) -> Any:
    return builder.gep(pointer, [ir.IntType(64)(offset)])


@intrinsic
def store_table(
    typing_context: Any,
    tables: Any,
    number: Any,
    values: Any,
    pair: Any,
    multiplier: Any,
    coarse: Any,
) -> Any:
    """Tabulate multiplier * (values[2 * pair, nibble % 4] + values[2 * pair + 1, nibble // 4]).

    Both rows of `values` are overwritten by what rounding leaves, from −½ to ½. If `coarse`, the
    values must be below 2 ** COARSE_BITS in size.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = address(context, builder, signature, args, 8, at=2)
        exact = read(builder, source, ir.VectorType(ir.DoubleType(), 8))
        exact = builder.fmul(exact, repeat(builder, args[4], 8))
        shifted = builder.fadd(exact, _every(exact, _ROUNDER))
        write(builder, source, builder.fsub(exact, builder.fsub(shifted, _every(exact, _ROUNDER))))

        whole = builder.trunc(builder.bitcast(shifted, _integers(64, 64)), _integers(32, 32))
        sums = builder.add(*_by_nibble(builder, whole))
        # This makes the first two digits a positive number by themselves.
        offset = builder.shl(builder.zext(args[5], ir.IntType(32)), ir.IntType(32)(COARSE_BITS + 1))
        sums = builder.add(sums, repeat(builder, offset, 16))
        # Give 14 bits to each half of a sum, and then 7 to each byte.
        upper = builder.and_(builder.shl(sums, _every(sums, 2)), _every(sums, 0x3FFF0000))
        sums = builder.or_(upper, builder.and_(sums, _every(sums, 0x3FFF)))
        sums = builder.add(sums, builder.and_(sums, _every(sums, 0x3F803F80)))
        digits = builder.bitcast(sums, _integers(8, TABLE_BYTES))
        by_digit = (DIGITS * nibble + digit for digit in range(DIGITS) for nibble in range(16))
        target = address(context, builder, signature, args, TABLE_BYTES)
        write(builder, target, shuffle(builder, digits, digits, by_digit))
        return context.get_dummy_value()

    return types.none(tables, number, values, pair, types.float64, types.boolean), generate


@intrinsic
def store_digit(
    typing_context: Any,
    tables: Any,
    number: Any,
    digit: Any,
    values: Any,
    pair: Any,
    multiplier: Any,
) -> Any:
    """Do `store_table` for sums that are below MIDDLE_DIGIT in size, and fill only one digit."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = address(context, builder, signature, args, 8, at=3)
        exact = read(builder, source, ir.VectorType(ir.DoubleType(), 8))
        exact = builder.fmul(exact, repeat(builder, args[5], 8))
        single = builder.fptrunc(exact, ir.VectorType(ir.FloatType(), 8))
        sums = builder.fadd(*_by_nibble(builder, single))
        # After this, a float32's last byte is the nearest integer plus MIDDLE_DIGIT.
        sums = builder.fadd(sums, _every(sums, 1.5 * 2**23 + MIDDLE_DIGIT))
        digits = builder.trunc(builder.bitcast(sums, _integers(32, 64)), _integers(8, 16))
        table = address(context, builder, signature, args, TABLE_BYTES)
        write(builder, builder.gep(table, [builder.mul(args[2], args[2].type(16))]), digits)
        return context.get_dummy_value()

    return types.none(tables, number, types.intp, values, pair, types.float64), generate


def _by_nibble(builder: Any, values: Any) -> tuple[Any, Any]:
    """Return, for each nibble, its choice among the first four values and among the last four."""
    return (
        shuffle(builder, values, values, (nibble % 4 for nibble in range(16))),
        shuffle(builder, values, values, (4 + nibble // 4 for nibble in range(16))),
    )


@intrinsic
def add_choices(
    typing_context: Any,
    sums: Any,
    sum_rows: Any,
    tables: Any,
    first_table: Any,
    keys: Any,
    first_key: Any,
    units: Any,
    first_unit: Any,
    count: Any,
    numbers: Any,
    approximate: Any,
) -> Any:
    """Add to float64 `sums` what `count` rows of keys choose, each from its own table.

    `sum_rows` is a range's start, stop and step. Its first row takes the sum, except that with
    ONE_BYTE each digit has a row, and a unit, of its own. A unit is the worth of 1 in the tables.

    `count` is even and at most 512, which keeps each digit's total within 16 bits. Lane 4 j + r of
    the keys has its sum at position j + r * ROW / 4. `numbers` gives each row's table, counted from
    the first; None takes them in order.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        table_bytes = address(context, builder, signature, args, TABLE_BYTES, at=2)
        key_bytes = builder.bitcast(
            address(context, builder, signature, args, ROW // 4, at=4), cgutils.voidptr_t
        )
        unit, n_rows, precision = (
            address(context, builder, signature, args, at=6),
            args[8],
            args[10],
        )
        first, stop, step = cgutils.unpack_tuple(builder, args[1])
        doubles = ir.VectorType(ir.DoubleType(), ROW // 4)
        target = context.make_array(sums)(context, builder, args[0]).data

        def table_of(row: Any) -> Any:
            if numbers != types.none:
                listed = context.make_array(numbers)(context, builder, args[9]).data
                row = builder.load(builder.gep(listed, [row]))
            return builder.gep(table_bytes, [builder.mul(row, row.type(TABLE_BYTES))])

        def signed(total: Any, excess: int) -> Any:
            """Take from a total what stands too high in each table."""
            surplus = builder.trunc(builder.mul(n_rows, n_rows.type(excess)), ir.IntType(32))
            return builder.sitofp(builder.sub(total, repeat(builder, surplus, ROW // 4)), doubles)

        def add(row: Any, place: int, total: Any, unit: Any) -> None:
            start = builder.gep(target, [builder.mul(row, row.type(ROW))])
            slot = _at(builder, start, place * ROW // 4)
            total = builder.fmul(total, repeat(builder, builder.load(unit), ROW // 4))
            write(builder, slot, builder.fadd(read(builder, slot, doubles), total))

        def add_together(totals: list[list[Any]]) -> None:
            for place, digits in enumerate(zip(*totals, strict=True)):
                *lower, last = (
                    builder.add(digits[at], builder.shl(digits[at + 1], _every(digits[0], 7)))
                    for at in range(0, len(totals), 2)
                )
                total = signed(last, 2**13)
                for low in lower:
                    total = builder.fmul(total, _every(total, 2.0**14))
                    total = builder.fadd(total, builder.sitofp(low, doubles))
                add(first, place, total, unit)

        def add_apart(totals: list[list[Any]]) -> None:
            for digit, places in enumerate(totals):
                row = builder.add(first, builder.mul(step, step.type(digit)))
                with builder.if_then(builder.icmp_signed("<", row, stop)):
                    for place, total in enumerate(places):
                        add(row, place, signed(total, MIDDLE_DIGIT), _at(builder, unit, digit))

        def when(value: int) -> Any:
            return builder.if_else(builder.icmp_signed("==", precision, precision.type(value)))

        with when(COARSE) as (if_coarse, otherwise):
            with if_coarse:
                add_together(_digit_totals(builder, table_of, key_bytes, n_rows, DIGITS // 2))
            with otherwise:
                totals = _digit_totals(builder, table_of, key_bytes, n_rows, DIGITS)
                with when(ONE_BYTE) as (if_one_byte, if_precise):
                    with if_one_byte:
                        add_apart(totals)
                    with if_precise:
                        add_together(totals)
        return context.get_dummy_value()

    rows = types.UniTuple(types.intp, 3)
    arguments = sums, rows, tables, first_table, keys, first_key, units, first_unit, types.intp
    return types.none(*arguments, numbers, types.intp), generate


def _digit_totals(
    builder: Any, table_of: Any, keys: Any, count: Any, n_digits: int
) -> list[list[Any]]:
    """Return the 32-bit totals of the lanes 4 j + r, for each digit and each r from 0 to 3."""
    shorts = _integers(16, ROW)
    # Bytes are added two at a time, as they lie. The odd ones' own total untangles them later.
    mixed, odd = (
        [cgutils.alloca_once_value(builder, shorts(None)) for _ in range(n_digits)]
        for _ in range(2)
    )
    with cgutils.for_range_slice(builder, count.type(0), count, count.type(2)) as (number, _):
        tables = [table_of(builder.add(number, number.type(i))) for i in range(2)]
        key = builder.gep(keys, [builder.mul(number, number.type(ROW))])
        rows = [read(builder, _at(builder, key, ROW * i), _integers(8, ROW)) for i in range(2)]
        for digit in range(n_digits):
            first, second = (
                _look_up(builder, _at(builder, table, 16 * digit), row)
                for table, row in zip(tables, rows, strict=True)
            )
            both = builder.bitcast(builder.add(first, second), shorts)
            for total, term in ((mixed, both), (odd, builder.lshr(both, _every(both, 8)))):
                builder.store(builder.add(builder.load(total[digit]), term), total[digit])

    totals = []
    for digit in range(n_digits):
        upper = builder.load(odd[digit])
        lower = builder.sub(builder.load(mixed[digit]), builder.shl(upper, _every(upper, 8)))
        words = [builder.bitcast(half, _integers(32, ROW)) for half in (lower, upper)]
        totals.append(
            [builder.and_(word, _every(word, 0xFFFF)) for word in words]
            + [builder.lshr(word, _every(word, 16)) for word in words]
        )
    return totals


def _look_up(builder: Any, pointer: Any, keys: Any) -> Any:
    """Return, for each key, the byte that it chooses among the 16 at `pointer`."""
    table = read(builder, pointer, _integers(8, 16))
    if _INSTRUCTION is None:
        # LLVM knows this pattern, and gives ARM its own instruction for it.
        chosen, nibbles = keys, builder.and_(keys, _every(keys, 15))
        for lane in map(ir.IntType(32), range(ROW)):
            byte = builder.extract_element(table, builder.extract_element(nibbles, lane))
            chosen = builder.insert_element(chosen, byte, lane)
        return chosen
    kind = ir.FunctionType(keys.type, [keys.type] * 2)
    function = cgutils.get_or_insert_function(builder.module, kind, _INSTRUCTION)
    return builder.call(
        function, [shuffle(builder, table, table, [*range(16)] * (ROW // 16)), keys]
    )


@intrinsic
def transpose_bytes(typing_context: Any, array: Any, index: Any, stride: Any, columns: Any) -> Any:
    """Fill 16 rows of `columns` from 16 bytes at each of `ROW` positions `index + i * stride`.

    Position i gets the lane whose sum `add_choices` puts at i.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = address(context, builder, signature, args)

        def piece(lane: int) -> Any:
            offset = builder.mul(args[2], args[2].type(lane // 4 + lane % 4 * ROW // 4))
            return read(builder, builder.gep(first, [offset]), _integers(8, 16))

        def joined(lane: int, width: int) -> Any:
            if width == 16:
                return piece(lane)
            half = width // 2
            return shuffle(builder, joined(lane, half), joined(lane + half, half), range(width))

        rows = [joined(lane, ROW) for lane in range(16)]
        # Four perfect shuffles make a transpose, within every 16 lanes at once.
        for _ in range(4):
            rows = [
                shuffle(
                    builder,
                    upper,
                    lower,
                    (i // 16 * 16 + half + i % 16 // 2 + i % 2 * ROW for i in range(ROW)),
                )
                for upper, lower in zip(rows[:8], rows[8:], strict=True)
                for half in (0, 8)
            ]
        target = context.make_array(columns)(context, builder, args[3]).data
        for number, row in enumerate(rows):
            write(builder, _at(builder, target, number * ROW // 4), row)
        return context.get_dummy_value()

    return types.none(array, index, types.intp, columns), generate
