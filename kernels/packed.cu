// Products with two-bit genotypes. Twins: packed_product and packed_adjoint in accel/portable.py.
// Arrays are C-contiguous. A shared table has 16 entries, so a warp reads it without conflicts.
#include "products.cuh"

constexpr int TILE_VARIANTS = 64;
constexpr int TILE_BYTES = WARP;

// values[vector, variant, code]: what a call with that code adds to the product.
KERNEL code_values(const double* table, const double* vectors, Index n_vectors, Index n_variants,
                   Index width, T* values) {
  const Index position = global_thread();
  if (position >= n_vectors * n_variants * 4) return;
  const double* weights = table + position % (n_variants * 4) * width;
  const double* entries = vectors + position / 4 * width;
  double value = 0;
  for (Index level = 0; level < width; ++level) value += weights[level] * entries[level];
  values[position] = T(value);
}

// A thread owns one byte of every variant, so a warp reads 32 neighbouring bytes.
KERNEL packed_product(const Byte* __restrict__ packed, const T* __restrict__ values,
                      Index n_vectors, Index n_variants, Index n_bytes, Index n_samples,
                      Index slice_length, double* totals) {
  // For each pair of variants, the sum for each pair of codes: one look-up serves two calls.
  __shared__ T pairs[TILE_VARIANTS / 2][LANES][16];
  const Index byte = global_thread();
  const Range variants = piece_of(n_variants, slice_length, blockIdx.y);
  T sums[4][LANES] = {};

  for (Index first = variants.first, tile = 0; first < variants.stop; first += TILE_VARIANTS,
       ++tile) {
    const int count = (int)lesser<Index>(TILE_VARIANTS, variants.stop - first);
    for (int entry = threadIdx.x; entry < TILE_VARIANTS / 2 * LANES * 16; entry += THREADS) {
      const int key = entry % 16, lane = entry / 16 % LANES, pair = entry / (16 * LANES);
      auto value = [&](int offset, int code) {
        if (offset >= count) return T(0);
        return lane_entry(values, n_vectors, 4 * n_variants, lane, 4 * (first + offset) + code);
      };
      pairs[pair][lane][key] = value(2 * pair, key % 4) + value(2 * pair + 1, key / 4);
    }
    __syncthreads();

    for (int offset = 0; offset < count && byte < n_bytes; offset += 2) {
      const Byte* calls = packed + (first + offset) * n_bytes + byte;
      const unsigned low = calls[0], high = offset + 1 < count ? calls[n_bytes] : 0;
#pragma unroll
      for (int place = 0; place < 4; ++place) {
        const unsigned key = (low >> 2 * place & 3) | (high >> 2 * place & 3) << 2;
#pragma unroll
        for (int lane = 0; lane < LANES; ++lane) sums[place][lane] += pairs[offset / 2][lane][key];
      }
    }
    __syncthreads();

    if (ends_total(tile, first + count == variants.stop)) {
#pragma unroll
      for (int place = 0; place < 4; ++place)
        empty_into(totals, n_vectors, n_samples, 4 * byte + place, tile, sums[place]);
    }
  }
}

// Which of a byte's four calls have `code`. Bits 0 to 3 stand for calls 0, 2, 1 and 3.
__device__ unsigned calls_with(unsigned calls, unsigned code) {
  const unsigned same = ~(calls ^ code * 0x55), marks = same & same >> 1 & 0x55;
  return (marks | marks >> 3) & 15;
}

// totals[slice, vector, code, variant]: the sum of the vector over the samples with that code.
// A thread owns a variant. Its bytes come through shared memory, so that loads are coalesced.
KERNEL packed_code_sums(const Byte* __restrict__ packed, const T* __restrict__ vectors,
                        Index n_vectors, Index n_variants, Index n_bytes, Index n_samples,
                        Index slice_length, double* totals) {
  // Rows of 9 words start in different banks.
  __shared__ Byte calls[THREADS][TILE_BYTES + 4];
  // For each byte, the sum over each subset of its four samples.
  __shared__ T subsets[TILE_BYTES][LANES][16];
  const Index variant = global_thread();
  const Index first_variant = variant - threadIdx.x;
  const Range bytes = piece_of(n_bytes, slice_length, blockIdx.y);
  T sums[4][LANES] = {};

  for (Index first = bytes.first, tile = 0; first < bytes.stop; first += TILE_BYTES, ++tile) {
    const int count = (int)lesser<Index>(TILE_BYTES, bytes.stop - first);
    const int column = threadIdx.x % WARP;
#pragma unroll 2
    for (int row = threadIdx.x / WARP; row < THREADS; row += WARPS) {
      const bool exists = first_variant + row < n_variants && column < count;
      calls[row][column] = exists ? packed[(first_variant + row) * n_bytes + first + column] : 0;
    }
#pragma unroll 1
    for (int entry = threadIdx.x; entry < TILE_BYTES * LANES * 16; entry += THREADS) {
      const int key = entry % 16, lane = entry / 16 % LANES, byte = entry / (16 * LANES);
      T sum = 0;
#pragma unroll
      for (int bit = 0; bit < 4; ++bit) {
        const Index sample = 4 * (first + byte) + bit % 2 * 2 + bit / 2;
        if (key >> bit & 1) sum += lane_entry(vectors, n_vectors, n_samples, lane, sample);
      }
      subsets[byte][lane][key] = sum;
    }
    __syncthreads();

#pragma unroll 1
    for (int byte = 0; byte < count; ++byte) {
#pragma unroll
      for (int code = 0; code < 4; ++code) {
        const unsigned key = calls_with(calls[threadIdx.x][byte], code);
#pragma unroll
        for (int lane = 0; lane < LANES; ++lane) sums[code][lane] += subsets[byte][lane][key];
      }
    }
    __syncthreads();

    if (ends_total(tile, first + count == bytes.stop) && variant < n_variants) {
#pragma unroll
      for (int code = 0; code < 4; ++code)
        empty_into(totals, n_vectors, 4 * n_variants, code * n_variants + variant, tile, sums[code]);
    }
  }
}

// out[vector, variant, level], from code_sums[vector, code, variant].
KERNEL level_sums(const double* table, const double* code_sums, Index n_vectors, Index n_variants,
                  Index width, double* out) {
  const Index position = global_thread();
  if (position >= n_vectors * n_variants * width) return;
  const Index level = position % width, variant = position / width % n_variants;
  const Index vector = position / (width * n_variants);
  double sum = 0;
  for (int code = 0; code < 4; ++code)
    sum += table[(4 * variant + code) * width + level] *
           code_sums[(4 * vector + code) * n_variants + variant];
  out[position] = sum;
}
