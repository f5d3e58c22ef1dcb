"""The products on a GPU, with the signatures of their twins in `portable`."""

from smca_accel.accel import portable
from smca_accel.accel.cuda.dispatch import with_cuda_kernel

NAME = "cuda"

packed_product = with_cuda_kernel(portable.packed_product)
packed_adjoint = with_cuda_kernel(portable.packed_adjoint)
coded_lookup = with_cuda_kernel(portable.coded_lookup)
coded_sums = with_cuda_kernel(portable.coded_sums)
