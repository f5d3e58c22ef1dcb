"""Launchers of kernels/packed.cu and coded.cu. After `gpu`, the arguments are their twins'."""

from smca_accel.accel.cuda.device import Gpu
from smca_accel.accel.cuda.sources import LANES, Program, blocks_for
from smca_accel.backend import Array

# A sum is sliced until there are this many blocks: a constant, so that every GPU adds alike.
_ENOUGH_BLOCKS = 1024
# Slices are whole tiles of the kernels. They are short, so that a working set fills a GPU too.
_SLICE_UNIT = 64
# Slicing a sum this short would save less than the launch that adds the slices.
_SHORT_SUM = 256


def packed_product(
    gpu: Gpu, packed: Array, table: Array, vectors: Array, n_samples: int, approximate: int = False
) -> Array:
    n_vectors, (n_variants, n_bytes), width = vectors.shape[0], packed.shape, table.shape[2]
    program = _program("packed.cu", n_vectors, approximate)
    values = gpu.empty(n_vectors, n_variants, 4, dtype=program.dtype)
    grid = (blocks_for(n_vectors * n_variants * 4),)
    gpu.launch(program, "code_values", grid, table, vectors, n_vectors, n_variants, width, values)
    arguments = packed, values, n_vectors, n_variants, n_samples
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
    arguments = packed, _cast(gpu, vectors, program), n_vectors, n_variants, n_samples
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
