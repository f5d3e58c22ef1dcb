"""Launchers of the kernels in signs.cu. After `gpu`, the arguments are those of their twins.

They return None if there are more patterns of signs than a block has threads.
"""

from smca_accel.accel.cuda.device import THREADS, WARPS, Gpu, Program, blocks_for
from smca_accel.backend import Array
from smca_accel.data.partition import Partition

_SIGNS = Program("signs.cu", "float64")
# What a block of the adjoint takes at once, as in the source.
_TERMS, _SAMPLES = 8, 2 * THREADS


def flipped_product(
    gpu: Gpu, masked: Array, whole: Array, q: Array, groups: Partition, *terms: Array
) -> Array | None:
    (n_vectors, n_rows), n_terms, n_groups = masked.shape, terms[1].shape[0], groups.n_groups
    if n_groups > THREADS:
        return None
    out, sums = gpu.empty(n_vectors, n_rows), gpu.empty(n_vectors, n_terms, n_groups)
    grid = (n_vectors * (-(-n_groups // WARPS) + blocks_for(n_rows)),)
    sizes = n_vectors, n_terms, n_groups, n_rows, groups.n_entries
    inputs = masked, whole, q, *groups.runs, *terms, *sizes
    gpu.launch(_SIGNS, "flipped_product", grid, *inputs, gpu.counters, sums, out)
    return out


def flipped_adjoint(
    gpu: Gpu, difference: Array, p: Array, groups: Partition, *terms: Array
) -> Array | None:
    (n_vectors, n_rows), n_terms, n_groups = p.shape, terms[1].shape[0], groups.n_groups
    if n_groups > THREADS:
        return None
    n_pieces, out = -(-n_rows // _SAMPLES), gpu.empty(*difference.shape)
    sums = (
        gpu.empty(n_vectors, n_terms, n_pieces, n_groups),
        gpu.empty(n_vectors, n_terms, n_groups),
    )
    n_tasks = n_pieces * -(-n_terms // _TERMS) + n_terms + min(blocks_for(groups.n_entries), 256)
    sizes = n_vectors, n_terms, n_groups, n_rows, groups.n_entries
    inputs = difference, p, groups.labels, *terms, *sizes
    gpu.launch(_SIGNS, "flipped_adjoint", (n_vectors * n_tasks,), *inputs, gpu.counters, *sums, out)
    return out
