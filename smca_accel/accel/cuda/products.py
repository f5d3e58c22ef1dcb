"""Launchers of the products in kernels/. After `gpu`, the arguments are those of their twins."""

from functools import cache
from typing import NamedTuple

from smca_accel.accel.cuda.device import (
    LANES,
    ROW_ALIGNMENT,
    TILES,
    WARPS,
    Gpu,
    Program,
    blocks_for,
)
from smca_accel.accel.interface import COARSE, scaling_input, scaling_output
from smca_accel.backend import Array

# A sum is sliced until there are this many blocks: a constant, so that every GPU adds alike.
_ENOUGH_BLOCKS = 1024
# Slices are whole tiles of the kernels. They are short, so that a working set fills a GPU too.
_SLICE_UNIT = 64
# Slicing a sum this short would save less than the launch that adds the slices.
_SHORT_SUM = 256

# On tensor cores a slice has one unit of rounding. At this length, two digits keep the error of
# any vector within about a thousandth of its norm.
_LONGEST_SLICE, _SHORTEST_SLICE = 1 << 14, 1 << 8
# Reading and unpacking the calls once more costs about as much as this many tiles.
_TILES_PER_READING = 2


def mma_product(
    gpu: Gpu,
    packed: Array,
    table: Array,
    vectors: Array,
    n_samples: int,
    approximate: int = False,
    row_scales: Array | None = None,
) -> Array | None:
    """Do `packed_product` on tensor cores, or return None if the GPU has none for bytes."""
    # A rare genotype has a value far above the others, so two digits would be too few.
    n_digits, n_variants = 4 if approximate else 8, packed.shape[0]
    layout = _Layout(
        "mma_product", n_variants, 3 * _rounded_up(n_variants, 32), -(-n_samples // 128)
    )
    return _multiply(
        gpu, layout, packed, table, vectors, row_scales, n_samples, n_samples, n_digits
    )


def mma_adjoint(
    gpu: Gpu,
    packed: Array,
    table: Array,
    vectors: Array,
    common_codes: Array,
    approximate: int = False,
    row_scales: Array | None = None,
) -> Array | None:
    """Do `packed_adjoint` on tensor cores, or return None if the GPU has none for bytes."""
    n_digits = 2 if approximate >= COARSE else 4 if approximate else 8
    n_samples, (n_variants, _, width) = vectors.shape[1], table.shape
    layout = _Layout("mma_adjoint", n_samples, _rounded_up(n_samples, 256), -(-n_variants // 32))
    sizes = n_samples, n_variants * width, n_digits
    return _multiply(gpu, layout, packed, table, vectors, row_scales, *sizes)


class _Layout(NamedTuple):
    """How a kernel of packed_mma.cu divides its work."""

    kernel: str
    n_terms: int
    bytes_per_column: int
    # A warp takes a run of the samples or of the variants.
    n_runs: int


def _multiply(
    gpu: Gpu,
    layout: _Layout,
    packed: Array,
    table: Array,
    vectors: Array,
    row_scales: Array | None,
    n_samples: int,
    n_outputs: int,
    n_digits: int,
) -> Array | None:
    if not gpu.has_tensor_cores:
        return None
    n_vectors, packed = vectors.shape[0], _aligned(gpu, packed)
    program, n_groups = tiled(n_vectors * n_digits)
    across = n_groups * -(-layout.n_runs // WARPS)
    length, n_slices = _slices(layout.n_terms, across)
    out = totals = gpu.empty(n_vectors, n_outputs)
    n_adding = 0
    if n_slices > 1:
        totals = gpu.empty(n_slices, n_vectors, n_outputs)
        n_adding = min(blocks_for(n_vectors * n_outputs), _ENOUGH_BLOCKS)
    gpu.launch(
        program,
        layout.kernel,
        ((n_vectors + across) * n_slices + n_adding,),
        packed,
        table,
        vectors,
        table if row_scales is None else row_scales,
        int(row_scales is not None),
        n_vectors,
        *packed.shape,
        table.shape[2],
        n_samples,
        n_digits,
        length,
        n_slices,
        gpu.empty(n_groups * 8 * program.lanes, layout.bytes_per_column, dtype="uint8"),
        gpu.empty(n_slices, n_vectors, 1 + n_digits),
        totals,
        gpu.counters,
        out,
    )
    return out


def _aligned(gpu: Gpu, packed: Array) -> Array:
    """Return the calls with their rows padded for the tensor cores, unless they are already."""
    if (n_bytes := packed.shape[1]) % ROW_ALIGNMENT == 0:
        return packed
    padded = empty_calls(gpu, *packed.shape)
    padded[:, :n_bytes] = packed
    return padded


def empty_calls(gpu: Gpu, n_variants: int, n_bytes: int) -> Array:
    """Allocate calls with padded rows. What the padding holds never counts."""
    return gpu.empty(n_variants, _rounded_up(n_bytes, ROW_ALIGNMENT), dtype="uint8")


@cache
def tiled(n_columns: int) -> tuple[Program, int]:
    """Return the program that takes `n_columns` of digits quickest, and its number of groups."""
    tiles = min(TILES, key=lambda size: -(-n_columns // (8 * size)) * (size + _TILES_PER_READING))
    return Program("packed_mma.cu", "float64", tiles), -(-n_columns // (8 * tiles))


def _slices(n_terms: int, n_blocks: int) -> tuple[int, int]:
    """Return the length and the number of the slices, if each of them takes `n_blocks`."""
    wanted = max(1, _ENOUGH_BLOCKS // n_blocks, -(-n_terms // _LONGEST_SLICE))
    length = _rounded_up(-(-n_terms // wanted), _SHORTEST_SLICE)
    return length, -(-n_terms // length)


def _rounded_up(count: int, step: int) -> int:
    return count + -count % step


@scaling_output
def packed_product(
    gpu: Gpu, packed: Array, table: Array, vectors: Array, n_samples: int, approximate: int = False
) -> Array:
    n_vectors, (n_variants, n_bytes), width = vectors.shape[0], packed.shape, table.shape[2]
    program = _program("packed.cu", n_vectors, approximate)
    values = gpu.empty(n_vectors, n_variants, 4, dtype=program.dtype)
    grid = (blocks_for(n_vectors * n_variants * 4),)
    gpu.launch(program, "code_values", grid, table, vectors, n_vectors, n_variants, width, values)
    arguments = packed, values, n_vectors, n_variants, n_bytes, n_samples
    shape = n_vectors, n_samples
    return _sliced_sum(gpu, program, "packed_product", arguments, shape, n_bytes, n_variants)


@scaling_input
def packed_adjoint(
    gpu: Gpu,
    packed: Array,
    table: Array,
    vectors: Array,
    common_codes: Array,
    approximate: int = False,
) -> Array:
    (n_vectors, n_samples), (n_variants, n_bytes) = vectors.shape, packed.shape
    program, width = _program("packed.cu", n_vectors, approximate), table.shape[2]
    arguments = packed, _cast(gpu, vectors, program), n_vectors, n_variants, n_bytes, n_samples
    shape = n_vectors, 4 * n_variants
    sums = _sliced_sum(gpu, program, "packed_code_sums", arguments, shape, n_variants, n_bytes)
    out = gpu.empty(n_vectors, n_variants * width)
    grid = (blocks_for(n_vectors * n_variants * width),)
    gpu.launch(program, "level_sums", grid, table, sums, n_vectors, n_variants, width, out)
    return out


def coded_lookup(
    gpu: Gpu, codes: Array, offsets: Array, values: Array, approximate: int = False
) -> Array:
    (n_vectors, n_slots), n_rows = values.shape, codes.shape[1]
    program = _program("coded.cu", n_vectors, approximate, _code_dtype(gpu, codes))
    arguments = codes, offsets, _cast(gpu, values, program), n_vectors, *codes.shape, n_slots
    shape = n_vectors, n_rows
    return _sliced_sum(gpu, program, "coded_lookup", arguments, shape, n_rows, n_slots)


def coded_sums(
    gpu: Gpu, codes: Array, offsets: Array, vectors: Array, n_slots: int, approximate: int = False
) -> Array:
    n_vectors, n_rows = vectors.shape
    program = _program("coded.cu", n_vectors, approximate, _code_dtype(gpu, codes))
    arguments = codes, offsets, _cast(gpu, vectors, program), n_vectors, *codes.shape, n_slots
    shape = n_vectors, n_slots
    return _sliced_sum(gpu, program, "coded_sums", arguments, shape, n_slots, n_rows)


def _sliced_sum(
    gpu: Gpu,
    program: Program,
    kernel: str,
    arguments: tuple[object, ...],
    shape: tuple[int, int],
    n_threads: int,
    n_terms: int,
) -> Array:
    """Run a kernel whose threads each add `n_terms`, in slices, into an output of `shape`."""
    across, deep = blocks_for(n_threads), -(-shape[0] // program.lanes)
    wanted = max(1, _ENOUGH_BLOCKS // (across * deep)) if n_terms > _SHORT_SUM else 1
    length = _SLICE_UNIT * -(-n_terms // (wanted * _SLICE_UNIT))
    n_slices = -(-n_terms // length)
    totals = gpu.empty(n_slices, *shape)
    gpu.launch(program, kernel, (across, n_slices, deep), *arguments, length, totals)
    if n_slices == 1:
        return totals[0, ...]
    out, size = gpu.empty(*shape), shape[0] * shape[1]
    gpu.launch(program, "add_slices", (blocks_for(size),), totals, n_slices, size, out)
    return out


def _program(file: str, n_vectors: int, approximate: int, code_dtype: str = "uint8") -> Program:
    return Program(file, "float32" if approximate else "float64", LANES[n_vectors > 1], code_dtype)


def _code_dtype(gpu: Gpu, codes: Array) -> str:
    return "uint8" if codes.dtype == gpu.backend.xp.uint8 else "int32"


def _cast(gpu: Gpu, vectors: Array, program: Program) -> Array:
    xp = gpu.backend.xp
    return xp.astype(vectors, getattr(xp, program.dtype), copy=False)
