// The last step of a product whose sum was cut into slices.
#include "block.cuh"

KERNEL add_slices(const double* totals, Index n_slices, Index size, double* out) {
  const Index position = global_thread();
  if (position >= size) return;
  double sum = 0;
  for (Index slice = 0; slice < n_slices; ++slice) sum += totals[slice * size + position];
  out[position] = sum;
}
