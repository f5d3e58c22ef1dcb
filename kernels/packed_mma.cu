// Products with two-bit genotypes, on tensor cores. Twins: packed_product and packed_adjoint in
// accel/portable.py. Each row of calls is a whole number of Quads.
//
// The sum is cut into slices. In a slice, a vector is rounded to whole multiples of a unit, and
// each multiple is written as 2, 4 or 8 signed digits in base 256. A *column* is one digit of one
// vector, a *tile* is 8 columns, and a block carries a *group* of LANES tiles. The calls become
// three *planes* of zeros and ones, for the codes 0, 1 and 2; code 3 follows by subtraction.
// Planes times columns are exact in int32, so the rounding of the vector is the only error.
#ifndef RESIDENT_BLOCKS
#define RESIDENT_BLOCKS (LANES > 2 ? 1 : 2)
#endif
#include "mma.cuh"

constexpr int TILES = LANES, COLUMNS = 8 * TILES, PLANES = 3;
constexpr unsigned ONES = 0x01010101;

// The bits of `mask` at which the two-bit code that begins there is `code`.
__device__ __forceinline__ unsigned marks_of(unsigned calls, int code, unsigned mask) {
  return (code & 1 ? calls : ~calls) & (code & 2 ? calls >> 1 : ~(calls >> 1)) & mask;
}

// The unit for values up to `top`. With 8 digits it is a power of two, so that counts stay exact.
__device__ double unit_for(double top, Index n_digits) {
  int exponent;
  const double fraction = frexp(top, &exponent), most = n_digits == 2 ? 0x7f7f : 0x7f7f7f7f;
  return greater(n_digits == 8 ? ldexp(ceil(fraction), exponent - 62) : top / most, 0x1p-1000);
}

// A NaN counts as infinite, so that it reaches the result through the unit.
__device__ double magnitude(double value) { return value == value ? fabs(value) : ldexp(1.0, 1024); }

// The bytes of the result are the signed digits of value / unit.
__device__ Index digits_of(double value, double unit) {
  const unsigned long long signs = 0x8080808080808080;
  return ((Index)rint(value / unit) + signs) ^ signs;
}

// Join this lane's two digit sums with those of the other lanes that hold the same vector.
__device__ double joined(int low, int high, int n_digits) {
  const int rank = threadIdx.x % (n_digits / 2);
  double sum = (low + 256.0 * high) * double(1LL << 16 * rank);
  if (n_digits > 2) sum += __shfl_xor_sync(ALL_LANES, sum, 1);
  if (n_digits > 4) sum += __shfl_xor_sync(ALL_LANES, sum, 2);
  return sum;
}

// ---- X Q. A step is 32 variants, and a warp owns 128 samples.

constexpr int STEP_VARIANTS = 32, WARP_SAMPLES = 128;

// A block rounds one slice of one vector. `digits` is [group][step][plane][tile][lane], in
// Fragments. figures[slice, vector] has the unit, and the sum that calls of code 3 would give.
KERNEL variant_digits(const double* __restrict__ table, const double* __restrict__ vectors,
                      Index n_vectors, Index n_variants, Index width, Index n_digits,
                      Index slice_length, Byte* digits, double* figures) {
  const Index vector = blockIdx.x, n_steps = (n_variants - 1) / STEP_VARIANTS + 1;
  const Range slice = piece_of(STEP_VARIANTS * n_steps, slice_length, blockIdx.y);
  auto value = [&](Index variant, int code) {
    double sum = 0;
    for (Index level = 0; level < width && variant < n_variants; ++level)
      sum += table[(4 * variant + code) * width + level] *
             vectors[(vector * n_variants + variant) * width + level];
    return sum;
  };
  double top = 0, base = 0;
  for (Index variant = slice.first + threadIdx.x; variant < slice.stop; variant += THREADS) {
    const double last = value(variant, 3);
    for (int code = 0; code < PLANES; ++code)
      top = greater(top, magnitude(value(variant, code) - last));
    base += last;
  }
  const double unit = unit_for(block_max(top), n_digits);
  base = block_sum(base);
  double* figure = figures + 2 * (blockIdx.y * n_vectors + vector);
  if (threadIdx.x == 0) figure[0] = unit, figure[1] = base;

  for (Index variant = slice.first + threadIdx.x; variant < slice.stop; variant += THREADS) {
    const double last = value(variant, 3);
    const int k = variant % STEP_VARIANTS, place = k % 16 / 4 * 8 + k / 16 * 4 + k % 4;
    for (int code = 0; code < PLANES; ++code) {
      const Index bytes = digits_of(value(variant, code) - last, unit);
      for (int digit = 0; digit < n_digits; ++digit) {
        const Index column = vector * n_digits + digit;
        const Index step = column / COLUMNS * n_steps + variant / STEP_VARIANTS;
        digits[((step * PLANES + code) * COLUMNS + column % COLUMNS) * 32 + place] =
            bytes >> 8 * digit;
      }
    }
  }
}

// The grid is (groups times runs of samples, slices). totals is (slices, n_vectors, n_samples).
KERNEL mma_product(const Byte* __restrict__ packed, const Byte* __restrict__ digits,
                   const double* __restrict__ figures, Index n_vectors, Index n_variants,
                   Index n_bytes, Index n_samples, Index n_digits, Index slice_length,
                   double* __restrict__ totals) {
  const int lane = threadIdx.x % WARP, g = lane / 4, t = lane % 4;
  const unsigned n_groups = (n_vectors * n_digits - 1) / COLUMNS + 1, group = blockIdx.x % n_groups;
  const Index run = (Index)(blockIdx.x / n_groups) * WARPS + threadIdx.x / WARP;
  if (run * WARP_SAMPLES >= n_samples) return;
  const Range slice = piece_of(n_variants, slice_length, blockIdx.y);
  const Index n_steps = (n_variants - 1) / STEP_VARIANTS + 1;
  const Fragment* fragments = (const Fragment*)digits + lane +
                              (group * n_steps + slice.first / STEP_VARIANTS) * PLANES * TILES * WARP;

  // A lane reads the same 16 samples of 8 variants. Past either end it reads calls that count for
  // nothing, which is quicker than reading none.
  const unsigned n_words = n_bytes / 4, last = slice.stop - slice.first - 1;
  const unsigned* calls = (const unsigned*)packed + slice.first * n_words +
                          lesser<Index>(8 * run + g, n_words - 1);
  unsigned coming[8];
  auto fetch = [&](unsigned first) {
#pragma unroll
    for (int i = 0; i < 8; ++i)
      coming[i] = calls[(unsigned long long)lesser(first + 4 * t + i % 4 + i / 4 * 16, last) * n_words];
  };
  fetch(0);

  int sums[8][TILES][4] = {};
#pragma unroll 1
  for (unsigned first = 0; first <= last; first += STEP_VARIANTS) {
    const Quad low = transposed(coming), high = transposed(coming + 4);
    fetch(first + STEP_VARIANTS);
#pragma unroll
    for (int code = 0; code < PLANES; ++code, fragments += TILES * WARP) {
      Fragment b[TILES];
#pragma unroll
      for (int tile = 0; tile < TILES; ++tile) b[tile] = fragments[tile * WARP];
#pragma unroll
      for (int pair = 0; pair < 8; ++pair) {
        // The marks are left where they are in their bytes, and the sums are scaled afterwards.
        const unsigned mask = ONES << 4 * (pair % 2), x = low.words[pair / 2], y = high.words[pair / 2];
        multiply(sums[pair], {marks_of(x, code, mask), marks_of(x, code, mask << 2),
                              marks_of(y, code, mask), marks_of(y, code, mask << 2)}, b);
      }
    }
  }

#pragma unroll
  for (int tile = 0; tile < TILES; ++tile) {
    const Index vector = (group * COLUMNS + 8 * tile + 2 * t) / (unsigned)n_digits;
    const Index line = blockIdx.y * n_vectors + lesser(vector, n_vectors - 1);
    const double unit = figures[2 * line], base = figures[2 * line + 1];
#pragma unroll
    for (int i = 0; i < 16; ++i) {
      const int* both = sums[i / 2][tile] + 2 * (i % 2);
      const double sum = joined(both[0] >> 2 * (i % 4), both[1] >> 2 * (i % 4), n_digits);
      const Index sample = run * WARP_SAMPLES + 16 * g + i;
      if (vector < n_vectors && sample < n_samples && ((t ^ i) & (n_digits / 2 - 1)) == 0)
        totals[line * n_samples + sample] = base + unit * sum;
    }
  }
}

// ---- Xᵀ P. A step is 256 samples, and a warp owns STACKS times 16 variants.

#ifndef STACKS
#define STACKS 2
#endif
constexpr int STEP_SAMPLES = 256;

// A block rounds one slice of one vector. `digits` is [group][step][half word][tile][lane], in
// Fragments. figures[slice, vector] has the unit, and then the sum of each digit.
KERNEL sample_digits(const double* __restrict__ vectors, Index n_vectors, Index n_samples,
                     Index n_digits, Index slice_length, Byte* digits, double* figures) {
  const Index vector = blockIdx.x, n_steps = (n_samples - 1) / STEP_SAMPLES + 1;
  const Range slice = piece_of(STEP_SAMPLES * n_steps, slice_length, blockIdx.y);
  auto value = [&](Index i) { return i < n_samples ? vectors[vector * n_samples + i] : 0.0; };
  double top = 0;
  for (Index sample = slice.first + threadIdx.x; sample < slice.stop; sample += THREADS)
    top = greater(top, magnitude(value(sample)));
  const double unit = unit_for(block_max(top), n_digits);

  int sums[8] = {};
  for (Index sample = slice.first + threadIdx.x; sample < slice.stop; sample += THREADS) {
    const Index bytes = digits_of(value(sample), unit);
    const int k = sample % STEP_SAMPLES, half = k % 64 / 8;
    const int place = k / 64 * 8 + k % 2 * 4 + k % 8 / 2;
#pragma unroll
    for (int digit = 0; digit < 8; ++digit) {
      if (digit >= n_digits) break;
      const Index column = vector * n_digits + digit;
      const Index step = column / COLUMNS * n_steps + sample / STEP_SAMPLES;
      digits[((step * 8 + half) * COLUMNS + column % COLUMNS) * 32 + place] = bytes >> 8 * digit;
      sums[digit] += (signed char)(bytes >> 8 * digit);
    }
  }
  double* figure = figures + (1 + n_digits) * (blockIdx.y * n_vectors + vector);
#pragma unroll
  for (int digit = 0; digit < 8; ++digit) {
    if (digit >= n_digits) break;
    const double total = block_sum(sums[digit]);
    if (threadIdx.x == 0) figure[0] = unit, figure[1 + digit] = total;
  }
}

// The grid is (groups times runs of variants, slices). totals is (slices, n_vectors, n_levels).
KERNEL mma_adjoint(const Byte* __restrict__ packed, const Byte* __restrict__ digits,
                   const double* __restrict__ figures, const double* __restrict__ table,
                   Index width, Index n_vectors, Index n_variants, Index n_bytes, Index n_samples,
                   Index n_digits, Index slice_length, double* __restrict__ totals) {
  const int lane = threadIdx.x % WARP, g = lane / 4, t = lane % 4;
  const unsigned n_groups = (n_vectors * n_digits - 1) / COLUMNS + 1, group = blockIdx.x % n_groups;
  const Index first = ((Index)(blockIdx.x / n_groups) * WARPS + threadIdx.x / WARP) * 16 * STACKS;
  if (first >= n_variants) return;
  const Index n_steps = (n_samples - 1) / STEP_SAMPLES + 1;
  const Range steps = piece_of(n_steps, slice_length / STEP_SAMPLES, blockIdx.y);
  const Fragment* fragments =
      (const Fragment*)digits + lane + (group * n_steps + steps.first) * 8 * TILES * WARP;

  const unsigned n_quads = n_bytes / 16;
  const Quad* rows[2 * STACKS];
  Quad coming[2 * STACKS];
#pragma unroll
  for (int i = 0; i < 2 * STACKS; ++i)
    rows[i] = (const Quad*)packed + lesser(first + 8 * i + g, n_variants - 1) * n_quads;
  auto fetch = [&](unsigned step) {
#pragma unroll
    for (int i = 0; i < 2 * STACKS; ++i) coming[i] = rows[i][lesser(4 * step + t, n_quads - 1)];
  };
  fetch(steps.first);

  // threadIdx.y is 0. A plain constant would be copied to a register before each of its uses.
  const unsigned full = 255 + threadIdx.y;
  int sums[STACKS][PLANES][TILES][4] = {};
#pragma unroll 1
  for (unsigned step = steps.first; step < (unsigned)steps.stop; ++step) {
    Quad calls[2 * STACKS];
#pragma unroll
    for (int i = 0; i < 2 * STACKS; ++i) calls[i] = coming[i];
    fetch(step + 1);
#pragma unroll
    for (int half = 0; half < 8; ++half, fragments += TILES * WARP) {
      Fragment b[TILES];
#pragma unroll
      for (int tile = 0; tile < TILES; ++tile) b[tile] = fragments[tile * WARP];
#pragma unroll
      for (int stack = 0; stack < STACKS; ++stack) {
        const unsigned x = calls[2 * stack].words[half / 2] >> 16 * (half % 2);
        const unsigned y = calls[2 * stack + 1].words[half / 2] >> 16 * (half % 2);
#pragma unroll
        for (int code = 0; code < PLANES; ++code) {
          // Every other call chooses a byte: 255 if it has this code, and else 0.
          auto marks = [&](unsigned of) { return choose_bytes(full << 8 * code, full << 8 * code, of); };
          multiply(sums[stack][code], {marks(x), marks(y), marks(x >> 2), marks(y >> 2)}, b);
        }
      }
    }
  }

  const int team = n_digits / 2, rank = t % team;
#pragma unroll
  for (int tile = 0; tile < TILES; ++tile) {
    const Index vector = (group * COLUMNS + 8 * tile + 2 * t) / (unsigned)n_digits;
    const Index line = blockIdx.y * n_vectors + lesser(vector, n_vectors - 1);
    const double* figure = figures + (1 + n_digits) * line;
    const int all[2] = {(int)figure[1 + 2 * rank], (int)figure[2 + 2 * rank]};
#pragma unroll
    for (int i = 0; i < 2 * STACKS; ++i) {
      int rest[2] = {all[0], all[1]};
      double of_code[4];
#pragma unroll
      for (int code = 0; code < PLANES; ++code) {
        const int* both = sums[i / 2][code][tile] + 2 * (i % 2);
        const int low = both[0] / 255, high = both[1] / 255;
        of_code[code] = joined(low, high, n_digits), rest[0] -= low, rest[1] -= high;
      }
      of_code[3] = joined(rest[0], rest[1], n_digits);
      const Index variant = first + 8 * i + g;
      if (vector >= n_vectors || variant >= n_variants) continue;
#pragma unroll 1
      for (int level = rank; level < width; level += team) {
        double sum = 0;
#pragma unroll
        for (int code = 0; code < 4; ++code)
          sum += table[(4 * variant + code) * width + level] * of_code[code];
        totals[(line * n_variants + variant) * width + level] = figure[0] * sum;
      }
    }
  }
}
