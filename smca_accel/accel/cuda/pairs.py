"""Launchers of kernels/pairs.cu. After `gpu`, the arguments are their twins', with int64 planes."""

from smca_accel.accel.cuda.device import Gpu
from smca_accel.accel.cuda.sources import Program, blocks_for
from smca_accel.backend import Array

_PROGRAM = Program("pairs.cu", "float64")


def band_r2(gpu: Gpu, planes: Array, reach: int) -> Array:
    n_variants, _, n_words = planes.shape
    r2 = gpu.empty(n_variants, reach)
    if reach:
        grid = (blocks_for(n_variants * reach),)
        gpu.launch(_PROGRAM, "band_r2", grid, planes, n_variants, n_words, reach, r2)
    return r2


def candidates(gpu: Gpu, planes: Array, first: int, stop: int, limit: float) -> Array:
    marks, grid = gpu.empty(stop - first, stop, dtype="bool"), (blocks_for(stop), stop - first)
    arguments = planes, planes.shape[2], first, stop, float(limit), marks
    gpu.launch(_PROGRAM, "candidates", grid, *arguments)
    return marks
