// The terms that flipped signs add to a product. Twins: accel/signs.py. A group holds the columns
// that have one pattern of signs, and there are at most THREADS groups. A *term* is a row vector
// with its loadings. The first term counts with its signs less 1.
#define RESIDENT_BLOCKS 2
#include "block.cuh"
#include "phases.cuh"

constexpr int TERMS = 8, SAMPLES = 2 * THREADS;  // taken at once

// `sums` is (n_vectors, n_terms, n_groups).
KERNEL flipped_product(const double* masked, const double* whole, const double* vectors,
                       const Index* members, const Index* bounds, const double* signs,
                       const double* row_vectors, const double* loadings, Index n_vectors,
                       Index n_terms, Index n_groups, Index n_rows, Index n_columns, int* counters,
                       double* sums, double* out) {
  __shared__ double shared[THREADS][TERMS];
  const Index n_sets = (n_groups - 1) / WARPS + 1, n_pieces = (n_rows - 1) / THREADS + 1;
  in_phases(n_vectors * n_sets, n_vectors * n_pieces, 0, counters, [&](int phase, Index task) {
    const Index vector = task % n_vectors, piece = task / n_vectors;
    double* ours = sums + vector * n_terms * n_groups;
    if (phase == 0) {
      const Index group = piece * WARPS + threadIdx.x / WARP;
      for (Index term = 0; term < n_terms && group < n_groups; ++term) {
        double sum = 0;
        for (Index at = bounds[group] + threadIdx.x % WARP; at < bounds[group + 1]; at += WARP)
          sum += vectors[vector * n_columns + members[at]] * loadings[term * n_columns + members[at]];
        sum = warp_sum(sum);
        if (threadIdx.x % WARP == 0) ours[term * n_groups + group] = sum;
      }
      return;
    }
    const Index row = lesser(piece * THREADS + threadIdx.x, n_rows - 1), at = vector * n_rows + row;
    double result = 2 * masked[at] - whole[at];
    result += row_vectors[row] * block_sum(threadIdx.x < n_groups ? ours[threadIdx.x] : 0.0);
    for (Index first = 0; first < n_terms; first += TERMS) {
      for (int i = 0; i < TERMS && threadIdx.x < n_groups; ++i)
        shared[threadIdx.x][i] = first + i < n_terms ? ours[(first + i) * n_groups + threadIdx.x] : 0.0;
      __syncthreads();
      double totals[TERMS] = {};
#pragma unroll 4
      for (int group = 0; group < n_groups; ++group)
#pragma unroll
        for (int i = 0; i < TERMS; ++i) totals[i] += signs[group * n_rows + row] * shared[group][i];
#pragma unroll
      for (int i = 0; i < TERMS; ++i)
        if (first + i < n_terms) result -= totals[i] * row_vectors[(first + i) * n_rows + row];
      __syncthreads();
    }
    if (piece * THREADS + threadIdx.x < n_rows) out[at] = result;
  });
}

// `partials` is (n_vectors, n_terms, pieces of SAMPLES rows, n_groups), and `sums` lacks the pieces.
KERNEL flipped_adjoint(const double* difference, const double* vectors, const Index* labels,
                       const double* signs, const double* row_vectors, const double* loadings,
                       const double* scales, Index n_vectors, Index n_terms, Index n_groups,
                       Index n_rows, Index n_columns, int* counters, double* partials,
                       double* sums, double* out) {
  __shared__ double shared[TERMS][SAMPLES];
  const Index n_pieces = (n_rows - 1) / SAMPLES + 1, n_sets = (n_terms - 1) / TERMS + 1;
  const Index n_runs = gridDim.x / n_vectors - n_pieces * n_sets - n_terms;
  in_phases(n_vectors * n_pieces * n_sets, n_vectors * n_terms, n_vectors * n_runs, counters,
            [&](int phase, Index task) {
    const Index vector = task % n_vectors, rest = task / n_vectors;
    if (phase == 0) {
      const Index piece = rest % n_pieces, first = rest / n_pieces * TERMS;
      const Range rows = piece_of(n_rows, SAMPLES, piece);
      const int count = rows.stop - rows.first, n = lesser<Index>(TERMS, n_terms - first);
      for (int i = 0; i < n; ++i)
        for (Index row = rows.first + threadIdx.x; row < rows.stop; row += THREADS)
          shared[i][row - rows.first] = vectors[vector * n_rows + row] * row_vectors[(first + i) * n_rows + row];
      __syncthreads();
      for (Index group = threadIdx.x / WARP; group < n_groups; group += WARPS) {
        double totals[TERMS] = {};
#pragma unroll 4
        for (int at = threadIdx.x % WARP; at < count; at += WARP) {
          const double sign = signs[group * n_rows + rows.first + at];
#pragma unroll
          for (int i = 0; i < TERMS; ++i)
            if (i < n) totals[i] += (sign - (first + i == 0)) * shared[i][at];
        }
#pragma unroll
        for (int i = 0; i < TERMS; ++i) {
          if (i >= n) break;
          const double total = warp_sum(totals[i]);
          if (threadIdx.x % WARP == 0)
            partials[((vector * n_terms + first + i) * n_pieces + piece) * n_groups + group] = total;
        }
      }
    } else if (phase == 1 && threadIdx.x < n_groups) {
      const Index line = vector * n_terms + rest;
      double sum = 0;
#pragma unroll 8
      for (Index piece = 0; piece < n_pieces; ++piece)
        sum += partials[(line * n_pieces + piece) * n_groups + threadIdx.x];
      sums[line * n_groups + threadIdx.x] = sum;
    } else if (phase == 2) {
      const Range columns = share_of(n_columns, n_runs, rest);
      for (Index column = columns.first + threadIdx.x; column < columns.stop; column += THREADS) {
        double result = difference[vector * n_columns + column];
        for (Index term = 0; term < n_terms; ++term)
          result -= sums[(vector * n_terms + term) * n_groups + labels[column]] * loadings[term * n_columns + column];
        out[vector * n_columns + column] = scales[column] * result;
      }
    }
  });
}
