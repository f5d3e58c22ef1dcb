"""Launchers of the kernels in pairs.cu. After `gpu`, the arguments are those of their twins.

The kernels keep the lines as the last axis of the planes. What `planes_of` returns is a view of
such an array, so the others need not copy it.
"""

from smca_accel.accel.cuda.device import WARPS, Gpu, Program, blocks_for
from smca_accel.backend import Array

_PAIRS = Program("pairs.cu", "float64")


def planes_of(gpu: Gpu, packed: Array, variants: Array, samples: Array, by_sample: bool) -> Array:
    lines, bits = (samples, variants) if by_sample else (variants, samples)
    (n_lines,), (n_bits,) = lines.shape, bits.shape
    planes = gpu.empty(3, -(-n_bits // 64), n_lines, dtype="int64")
    arguments = packed, packed.shape[1], lines, n_lines, bits, n_bits, int(by_sample), planes
    gpu.launch(_PAIRS, "planes_of", (blocks_for(planes.shape[1] * n_lines),), *arguments)
    return gpu.backend.xp.permute_dims(planes, (2, 0, 1))


def band_r2(gpu: Gpu, planes: Array, reach: int, filled: bool = False) -> Array:
    r2 = gpu.empty(planes.shape[0], reach)
    if reach:
        grid = (blocks_for(planes.shape[0] * reach),)
        gpu.launch(_PAIRS, "band_r2", grid, *_lines_last(gpu, planes), reach, int(filled), r2)
    return r2


def candidates(gpu: Gpu, planes: Array, first: int, stop: int, limit: float) -> Array:
    marks = gpu.empty(stop - first, stop, dtype="bool")
    grid = -(-stop // 32), -(-(stop - first) // WARPS)
    arguments = *_lines_last(gpu, planes), first, stop, float(limit), marks
    gpu.launch(_PAIRS, "candidates", grid, *arguments)
    return marks


def _lines_last(gpu: Gpu, planes: Array) -> tuple[Array, int, int]:
    return gpu.backend.xp.permute_dims(planes, (1, 2, 0)), planes.shape[0], planes.shape[2]
