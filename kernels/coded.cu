// Products with a table of codes, whose type is CODE. Twins: coded_lookup and coded_sums in
// accel/portable.py. Arrays are C-contiguous, and every variable has at least two slots.
//
// Both kernels take the slots in windows of THREADS, so a variable may have any number of levels.
#include "products.cuh"

constexpr int TILE_ROWS = WARP;
constexpr int WINDOW_VARIABLES = THREADS / 2 + 1;

__device__ Index variable_of(Index slot, const Index* offsets, Index n_variables) {
  Index low = 0, high = n_variables;
  while (high - low > 1) {
    const Index middle = (low + high) / 2;
    if (offsets[middle] <= slot) low = middle; else high = middle;
  }
  return low;
}

// A thread owns a row, so a warp reads neighbouring codes.
KERNEL coded_lookup(const CODE* __restrict__ codes, const Index* __restrict__ offsets,
                    const T* __restrict__ values, Index n_vectors, Index n_variables, Index n_rows,
                    Index n_slots, Index slice_length, double* totals) {
  __shared__ T window[LANES][THREADS];
  const Index row = global_thread();
  const Range slots = piece_of(n_slots, slice_length, blockIdx.y);
  T sums[LANES] = {};

  for (Index first = slots.first, tile = 0; first < slots.stop; first += THREADS, ++tile) {
    const Index stop = lesser(first + THREADS, slots.stop);
    for (int lane = 0; lane < LANES; ++lane)
      window[lane][threadIdx.x] = lane_entry(values, n_vectors, n_slots, lane, first + threadIdx.x);
    __syncthreads();

    Index variable = variable_of(first, offsets, n_variables);
    for (; row < n_rows && offsets[variable] < stop; ++variable) {
      const Index slot = offsets[variable] + codes[variable * n_rows + row];
      if (slot < first || slot >= stop) continue;
#pragma unroll
      for (int lane = 0; lane < LANES; ++lane) sums[lane] += window[lane][slot - first];
    }
    __syncthreads();
    if (ends_total(tile, stop == slots.stop))
      empty_into(totals, n_vectors, n_rows, row, tile, sums);
  }
}

// A thread owns a slot and looks at every row, which takes the place of an atomic scatter.
KERNEL coded_sums(const CODE* __restrict__ codes, const Index* __restrict__ offsets,
                  const T* __restrict__ vectors, Index n_vectors, Index n_variables, Index n_rows,
                  Index n_slots, Index slice_length, double* totals) {
  // An odd length puts neighbouring variables in different banks.
  __shared__ int tile_codes[WINDOW_VARIABLES][TILE_ROWS + 1];
  __shared__ T entries[LANES][TILE_ROWS];
  const Index slot = global_thread();
  const Range window = piece_of(n_slots, THREADS, blockIdx.x);
  const Index first_variable = variable_of(window.first, offsets, n_variables);
  const int n_seen = (int)(variable_of(window.stop - 1, offsets, n_variables) - first_variable) + 1;
  const Index variable = variable_of(slot, offsets, n_variables);
  const int in_tile = (int)(variable - first_variable), slot_code = (int)(slot - offsets[variable]);
  const Range rows = piece_of(n_rows, slice_length, blockIdx.y);
  T sums[LANES] = {};

  for (Index first = rows.first, tile = 0; first < rows.stop; first += TILE_ROWS, ++tile) {
    const int count = (int)lesser<Index>(TILE_ROWS, rows.stop - first);
    const int column = threadIdx.x % WARP;
    for (int seen = threadIdx.x / WARP; seen < n_seen && column < count; seen += WARPS)
      tile_codes[seen][column] = codes[(first_variable + seen) * n_rows + first + column];
    for (int lane = threadIdx.x / WARP; lane < LANES; lane += WARPS)
      entries[lane][column] = lane_entry(vectors, n_vectors, n_rows, lane, first + column);
    __syncthreads();

    for (int row = 0; row < count; ++row) {
      if (tile_codes[in_tile][row] != slot_code) continue;
#pragma unroll
      for (int lane = 0; lane < LANES; ++lane) sums[lane] += entries[lane][row];
    }
    __syncthreads();
    if (ends_total(tile, first + count == rows.stop))
      empty_into(totals, n_vectors, n_slots, slot, tile, sums);
  }
}
