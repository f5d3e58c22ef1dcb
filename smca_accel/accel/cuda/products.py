"""Launchers of the products in kernels/. After `gpu`, the arguments are those of their twins."""

from smca_accel.accel.cuda.device import (
    LANES,
    ROW_ALIGNMENT,
    TILES,
    WARPS,
    Gpu,
    Program,
    blocks_for,
)
from smca_accel.accel.interface import COARSE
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
# The samples or the variants that a warp owns, as in packed_mma.cu.
_WARP_SAMPLES, _WARP_VARIANTS = 128, 32
# Reading and unpacking the calls once more costs about as much as this many tiles.
_TILES_PER_READING = 2
_SLICES = Program("slices.cu", "float64")


def mma_product(
    gpu: Gpu, packed: Array, table: Array, vectors: Array, n_samples: int, approximate: int = False
) -> Array | None:
    """Do `packed_product` on tensor cores, or return None if the GPU has none for bytes."""
    if not gpu.has_tensor_cores:
        return None
    n_vectors, (n_variants, _, width), packed = vectors.shape[0], table.shape, _aligned(gpu, packed)
    # A rare genotype has a value far above the others, so two digits would be too few.
    n_digits = 4 if approximate else 8
    program, n_groups = _tiled(n_vectors * n_digits)
    across = n_groups * -(-n_samples // (WARPS * _WARP_SAMPLES))
    length, n_slices = _slices(n_variants, across)
    digits = gpu.empty(n_groups * 8 * program.lanes, 3 * _rounded_up(n_variants, 32), dtype="uint8")
    figures, totals = gpu.empty(n_slices, n_vectors, 2), gpu.empty(n_slices, n_vectors, n_samples)
    sizes = n_vectors, n_variants, width, n_digits, length
    grid = n_vectors, n_slices
    gpu.launch(program, "variant_digits", grid, table, vectors, *sizes, digits, figures)
    shape = n_vectors, *packed.shape, n_samples, n_digits, length
    gpu.launch(program, "mma_product", (across, n_slices), packed, digits, figures, *shape, totals)
    return _added(gpu, totals)


def mma_adjoint(
    gpu: Gpu,
    packed: Array,
    table: Array,
    vectors: Array,
    common_codes: Array,
    approximate: int = False,
) -> Array | None:
    """Do `packed_adjoint` on tensor cores, or return None if the GPU has none for bytes."""
    if not gpu.has_tensor_cores:
        return None
    (n_vectors, n_samples), (n_variants, _, width) = vectors.shape, table.shape
    packed, n_digits = (
        _aligned(gpu, packed),
        2 if approximate == COARSE else 4 if approximate else 8,
    )
    program, n_groups = _tiled(n_vectors * n_digits)
    across = n_groups * -(-n_variants // (WARPS * _WARP_VARIANTS))
    length, n_slices = _slices(n_samples, across)
    digits = gpu.empty(n_groups * 8 * program.lanes, _rounded_up(n_samples, 256), dtype="uint8")
    figures = gpu.empty(n_slices, n_vectors, 1 + n_digits)
    totals, sizes = (
        gpu.empty(n_slices, n_vectors, n_variants * width),
        (n_samples, n_digits, length),
    )
    grid = n_vectors, n_slices
    gpu.launch(program, "sample_digits", grid, vectors, n_vectors, *sizes, digits, figures)
    arguments = packed, digits, figures, table, width, n_vectors, *packed.shape, *sizes
    gpu.launch(program, "mma_adjoint", (across, n_slices), *arguments, totals)
    return _added(gpu, totals)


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


def _tiled(n_columns: int) -> tuple[Program, int]:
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


def _added(gpu: Gpu, totals: Array) -> Array:
    n_slices, n_vectors, length = totals.shape
    if n_slices == 1:
        return totals[0, ...]
    out, size = gpu.empty(n_vectors, length), n_vectors * length
    gpu.launch(_SLICES, "add_slices", (blocks_for(size),), totals, n_slices, size, out)
    return out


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
    return _added(gpu, totals)


def _program(file: str, n_vectors: int, approximate: int, code_dtype: str = "uint8") -> Program:
    return Program(file, "float32" if approximate else "float64", LANES[n_vectors > 1], code_dtype)


def _code_dtype(gpu: Gpu, codes: Array) -> str:
    return "uint8" if codes.dtype == gpu.backend.xp.uint8 else "int32"


def _cast(gpu: Gpu, vectors: Array, program: Program) -> Array:
    xp = gpu.backend.xp
    return xp.astype(vectors, getattr(xp, program.dtype), copy=False)
