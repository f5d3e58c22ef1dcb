"""The products on a GPU, with the signatures of their twins in `portable`."""

from smca_accel.accel import portable
from smca_accel.accel.cuda.dispatch import with_cuda_kernel
from smca_accel.backend import Array

NAME = "cuda"

# Tensor cores come first, then the kernels for any GPU, and then the portable code.
packed_product = with_cuda_kernel(with_cuda_kernel(portable.packed_product), "mma_product")
packed_adjoint = with_cuda_kernel(with_cuda_kernel(portable.packed_adjoint), "mma_adjoint")
coded_lookup = with_cuda_kernel(portable.coded_lookup)
coded_sums = with_cuda_kernel(portable.coded_sums)
# A matrix product, which the library does well.
coded_pairs = portable.coded_pairs


def packed_gram(
    packed: Array, table: Array, vectors: Array, common_codes: Array, approximate: int = False
) -> Array:
    levels = packed_adjoint(packed, table, vectors, common_codes, approximate)
    return packed_product(packed, table, levels, vectors.shape[1], approximate)
