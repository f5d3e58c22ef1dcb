// What the products share. LANES is the number of vectors that a thread carries.
//
// The grid is (pieces of the output, slices of the sum, groups of LANES vectors). Each slice adds
// to its own float64 copy of the output; running sums of type T are emptied into it often
// enough to stay short.
//
// A second block computes while the first waits at a barrier. Eight float64 lanes leave no room.
#define RESIDENT_BLOCKS (sizeof(T) * LANES < 64 ? 2 : 1)
#include "block.cuh"

constexpr int TILES_PER_TOTAL = 16;

// Whether the running sums should be emptied after this tile.
__device__ bool ends_total(Index tile, bool is_last) {
  return is_last || (tile + 1) % TILES_PER_TOTAL == 0;
}

// Move a thread's sums to totals[slice, vector, position], of shape (slices, n_vectors, size).
// The first move overwrites, so that the output need not be zeroed.
__device__ __forceinline__ void empty_into(double* totals, Index n_vectors, Index size,
                                           Index position, Index tile, T (&sums)[LANES]) {
#pragma unroll
  for (int lane = 0; lane < LANES; ++lane) {
    const Index vector = (Index)blockIdx.z * LANES + lane;
    if (vector < n_vectors && position < size) {
      double& total = totals[(blockIdx.y * n_vectors + vector) * size + position];
      total = (tile < TILES_PER_TOTAL ? 0.0 : total) + sums[lane];
    }
    sums[lane] = 0;
  }
}

// vectors[vector, position] for one of this block's lanes, or zero past either end.
__device__ T lane_entry(const T* vectors, Index n_vectors, Index size, int lane, Index position) {
  const Index vector = (Index)blockIdx.z * LANES + lane;
  return vector < n_vectors && position < size ? vectors[vector * size + position] : T(0);
}

KERNEL add_slices(const double* totals, Index n_slices, Index size, double* out) {
  const Index position = global_thread();
  if (position >= size) return;
  double sum = 0;
  for (Index slice = 0; slice < n_slices; ++slice) sum += totals[slice * size + position];
  out[position] = sum;
}
