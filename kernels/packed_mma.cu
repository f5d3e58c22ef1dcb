// Products with two-bit genotypes, on tensor cores. Twins: packed_product and packed_adjoint in
// accel/portable.py. Each row of calls is a whole number of Quads.
//
// The sum is cut into slices. In a slice, a vector is rounded to whole multiples of a unit, and
// each multiple is written as 2, 4 or 8 signed digits in base 256. A *column* is one digit of one
// vector, a *tile* is 8 columns, and a block carries a *group* of LANES tiles. The calls become
// three *planes* of zeros and ones, for the codes 0, 1 and 2; code 3 follows by subtraction.
// Planes times columns are exact in int32, so the rounding of the vector is the only error.
//
// A launch has three phases: it rounds the vectors, multiplies each slice, and adds the slices.
#define RESIDENT_BLOCKS (LANES > 1 ? 1 : 2)
#include "mma.cuh"
#include "phases.cuh"

constexpr int TILES = LANES, COLUMNS = 8 * TILES, PLANES = 3;

// The unit for values up to `top`. With 8 digits it is a power of two, so that counts stay exact.
__device__ double unit_for(double top, int n_digits) {
  int exponent = 0;
  const double fraction = frexp(top, &exponent), most = n_digits == 2 ? 0x7f7f : 0x7f7f7f7f;
  return greater(n_digits == 8 ? ldexp(ceil(fraction), exponent - 62) : top / most, 0x1p-1000);
}

// A NaN counts as infinite, so that it reaches the result through the unit.
__device__ double magnitude(double value) {
  return value == value ? fabs(value) : ldexp(1.0, 1024);
}

// The bytes of the result are the signed digits of value / unit.
__device__ Index digits_of(double value, double unit) {
  const unsigned long long signs = 0x8080808080808080;
  return ((Index)rint(value / unit) + signs) ^ signs;
}

// Join this lane's two digit sums with those of the other lanes that hold the same vector.
__device__ double joined(int low, int high, int n_digits) {
  const int rank = threadIdx.x & (n_digits / 2 - 1);
  double sum = (low + 256.0 * high) * double(1LL << 16 * rank);
  if (n_digits > 2) sum += __shfl_xor_sync(ALL_LANES, sum, 1);
  if (n_digits > 4) sum += __shfl_xor_sync(ALL_LANES, sum, 2);
  return sum;
}

// What the two products have in common. Only the calls, the table and the vectors are inputs.
struct Operands {
  const Byte* packed;
  const double *table, *vectors, *row_scales;
  Index is_scaled, n_vectors, n_variants, n_bytes, width, n_samples;
  Index n_digits, slice_length, n_slices;
  // [group][step][plane, or half of a word][tile][lane], in Fragments.
  Byte* digits;
  // For each slice and vector: the unit, and then what the calls would give if all had code 3.
  double* figures;
  // The result of each slice.
  double* totals;

  __device__ double scale_of(Index sample) const { return is_scaled ? row_scales[sample] : 1.0; }

  __device__ unsigned n_groups() const { return (n_vectors * n_digits - 1) / COLUMNS + 1; }

  // The vector of this lane's two columns in a tile. It can be beyond the last.
  __device__ Index vector_in(unsigned group, int tile) const {
    return (group * COLUMNS + 8 * tile + 2 * (threadIdx.x % 4)) / (unsigned)n_digits;
  }

  // Store one value's digits. `line` counts the sets of COLUMNS Fragments within a group.
  __device__ void store(Index bytes, Index vector, Index n_lines, Index line, int place) const {
    for (int digit = 0; digit < n_digits; ++digit) {
      const unsigned column = vector * n_digits + digit;
      digits[((column / COLUMNS * n_lines + line) * COLUMNS + column % COLUMNS) * 32 + place] =
          bytes >> 8 * digit;
    }
  }
};

// Run the three phases. A warp multiplies a run of the output, whose length is `n_outputs`.
template <typename Product>
__device__ __forceinline__ void run(const Product& product, Index n_runs, Index n_outputs,
                                    int* counters, double* out) {
  const unsigned n_groups = product.n_groups(), across = n_groups * ((n_runs - 1) / WARPS + 1);
  const Index size = product.n_vectors * n_outputs, n_slices = product.n_slices;
  const Index n_adding = gridDim.x - (product.n_vectors + across) * n_slices;
  in_phases(product.n_vectors * n_slices, across * n_slices, n_adding, counters,
            [&](int phase, unsigned task) {
    if (phase == 0) {
      product.round(task % (unsigned)product.n_vectors, task / (unsigned)product.n_vectors);
    } else if (phase == 1) {
      // Groups come first, so that the blocks that read the same calls run together.
      const unsigned run = task % across / n_groups * WARPS + threadIdx.x / WARP;
      if (run < n_runs) product.multiply_run(task % n_groups, run, task / across);
    } else {
      const Range range = share_of(size, n_adding, task);
      for (Index position = range.first + threadIdx.x; position < range.stop; position += THREADS) {
        double sum = 0;
#pragma unroll 8
        for (Index slice = 0; slice < n_slices; ++slice) sum += product.totals[slice * size + position];
        out[position] = sum;
      }
    }
  });
}

// X Q. A step is 32 variants, and a warp owns 128 samples.
struct Forward : Operands {
  static constexpr int STEP = 32, RUN = 128;

  __device__ Index n_steps() const { return (n_variants - 1) / STEP + 1; }

  // Store what each plane adds to a call of code 3, and return what that call gives.
  __device__ double values_of(Index vector, Index variant, double (&values)[PLANES]) const {
    double sums[4] = {};
    for (Index level = 0; level < width && variant < n_variants; ++level) {
      const double entry = vectors[(vector * n_variants + variant) * width + level];
#pragma unroll
      for (int code = 0; code < 4; ++code) sums[code] += table[(4 * variant + code) * width + level] * entry;
    }
#pragma unroll
    for (int code = 0; code < PLANES; ++code) values[code] = sums[code] - sums[3];
    return sums[3];
  }

  __device__ void round(Index vector, Index slice) const {
    const Range range = piece_of(STEP * n_steps(), slice_length, slice);
    double top = 0, base = 0, values[PLANES];
    for (Index variant = range.first + threadIdx.x; variant < range.stop; variant += THREADS) {
      base += values_of(vector, variant, values);
      for (double value : values) top = greater(top, magnitude(value));
    }
    const double unit = unit_for(block_max(top), n_digits);
    base = block_sum(base);
    double* figure = figures + 2 * (slice * n_vectors + vector);
    if (threadIdx.x == 0) figure[0] = unit, figure[1] = base;

    for (Index variant = range.first + threadIdx.x; variant < range.stop; variant += THREADS) {
      values_of(vector, variant, values);
      const int k = variant % STEP, place = k % 16 / 4 * 8 + k / 16 * 4 + k % 4;
#pragma unroll
      for (int code = 0; code < PLANES; ++code)
        store(digits_of(values[code], unit), vector, PLANES * n_steps(),
              variant / STEP * PLANES + code, place);
    }
  }

  // The bits of `mask` at which the two-bit code that begins there is `code`.
  static __device__ unsigned marks(unsigned calls, int code, unsigned mask) {
    return (code & 1 ? calls : ~calls) & (code & 2 ? calls >> 1 : ~(calls >> 1)) & mask;
  }

  __device__ __forceinline__ void multiply_run(unsigned group, unsigned run, unsigned slice) const {
    const int lane = threadIdx.x % WARP, g = lane / 4, t = lane % 4;
    const Range range = piece_of(n_variants, slice_length, slice);
    const Fragment* fragments = (const Fragment*)digits + lane +
                                (group * n_steps() + range.first / STEP) * PLANES * TILES * WARP;

    // A lane reads the same 16 samples of 8 variants. Past either end it reads calls that count
    // for nothing, which is quicker than reading none.
    const unsigned n_words = n_bytes / 4, last = range.stop - range.first - 1;
    const unsigned* calls = (const unsigned*)packed + range.first * n_words + lesser(8 * run + g, n_words - 1);
    unsigned coming[8];
    auto fetch = [&](unsigned first) {
#pragma unroll
      for (int i = 0; i < 8; ++i)
        coming[i] = calls[(unsigned long long)lesser(first + 4 * t + i % 4 + i / 4 * 16, last) * n_words];
    };
    fetch(0);

    int sums[8][TILES][4] = {};
#pragma unroll 1
    for (unsigned first = 0; first <= last; first += STEP) {
      const Quad low = transposed(coming), high = transposed(coming + 4);
      fetch(first + STEP);
#pragma unroll
      for (int code = 0; code < PLANES; ++code, fragments += TILES * WARP) {
        Fragment b[TILES];
#pragma unroll
        for (int tile = 0; tile < TILES; ++tile) b[tile] = fragments[tile * WARP];
#pragma unroll
        for (int pair = 0; pair < 8; ++pair) {
          // The marks are left where they are in their bytes, and the sums are scaled afterwards.
          const unsigned mask = 0x01010101 << 4 * (pair % 2);
          const unsigned x = low.words[pair / 2], y = high.words[pair / 2];
          multiply(sums[pair], {marks(x, code, mask), marks(x, code, mask << 2),
                                marks(y, code, mask), marks(y, code, mask << 2)}, b);
        }
      }
    }

#pragma unroll
    for (int tile = 0; tile < TILES; ++tile) {
      const Index vector = vector_in(group, tile), line = slice * n_vectors + lesser(vector, n_vectors - 1);
      const double unit = figures[2 * line], base = figures[2 * line + 1];
#pragma unroll
      for (int i = 0; i < 16; ++i) {
        const int* both = sums[i / 2][tile] + 2 * (i % 2);
        const double sum = joined(both[0] >> 2 * (i % 4), both[1] >> 2 * (i % 4), n_digits);
        const Index sample = (Index)run * RUN + 16 * g + i;
        // The lanes that hold the same sum take turns to store.
        if (vector < n_vectors && sample < n_samples && ((t ^ i) & (n_digits / 2 - 1)) == 0)
          totals[line * n_samples + sample] = scale_of(sample) * (base + unit * sum);
      }
    }
  }
};

// Xᵀ P. A step is 256 samples, and a warp owns 32 variants.
struct Adjoint : Operands {
  static constexpr int STEP = 256, RUN = 32, ROWS = RUN / 8;

  __device__ Index n_steps() const { return (n_samples - 1) / STEP + 1; }

  __device__ void round(Index vector, Index slice) const {
    const Range range = piece_of(STEP * n_steps(), slice_length, slice);
    auto value = [&](Index i) { return i < n_samples ? scale_of(i) * vectors[vector * n_samples + i] : 0.0; };
    double top = 0;
    for (Index sample = range.first + threadIdx.x; sample < range.stop; sample += THREADS)
      top = greater(top, magnitude(value(sample)));
    const double unit = unit_for(block_max(top), n_digits);

    // The sum of each digit, so that code 3 is found in exact arithmetic too.
    int sums[8] = {};
    for (Index sample = range.first + threadIdx.x; sample < range.stop; sample += THREADS) {
      const Index bytes = digits_of(value(sample), unit);
      const int k = sample % STEP, place = k / 64 * 8 + k % 2 * 4 + k % 8 / 2;
      store(bytes, vector, 8 * n_steps(), sample / STEP * 8 + k % 64 / 8, place);
#pragma unroll
      for (int digit = 0; digit < 8; ++digit) sums[digit] += (signed char)(bytes >> 8 * digit);
    }
    double* figure = figures + (1 + n_digits) * (slice * n_vectors + vector);
#pragma unroll
    for (int digit = 0; digit < 8; ++digit) {
      if (digit >= n_digits) break;
      const double total = block_sum(sums[digit]);
      if (threadIdx.x == 0) figure[0] = unit, figure[1 + digit] = total;
    }
  }

  __device__ __forceinline__ void multiply_run(unsigned group, unsigned run, unsigned slice) const {
    const int lane = threadIdx.x % WARP, t = lane % 4;
    const Index first = (Index)run * RUN + lane / 4;
    const Range steps = piece_of(n_steps(), slice_length / STEP, slice);
    const Fragment* fragments =
        (const Fragment*)digits + lane + (group * n_steps() + steps.first) * 8 * TILES * WARP;

    // A lane reads the same 64 samples of 4 variants.
    const unsigned n_quads = n_bytes / 16;
    const Quad* rows[ROWS];
    Quad coming[ROWS];
#pragma unroll
    for (int i = 0; i < ROWS; ++i) rows[i] = (const Quad*)packed + lesser(first + 8 * i, n_variants - 1) * n_quads;
    auto fetch = [&](unsigned step) {
#pragma unroll
      for (int i = 0; i < ROWS; ++i) coming[i] = rows[i][lesser(4 * step + t, n_quads - 1)];
    };
    fetch(steps.first);

    // threadIdx.y is 0. A plain constant would be copied to a register before each of its uses.
    const unsigned full = 255 + threadIdx.y;
    int sums[ROWS / 2][PLANES][TILES][4] = {};
#pragma unroll 1
    for (unsigned step = steps.first; step < (unsigned)steps.stop; ++step) {
      Quad calls[ROWS];
#pragma unroll
      for (int i = 0; i < ROWS; ++i) calls[i] = coming[i];
      fetch(step + 1);
#pragma unroll
      for (int half = 0; half < 8; ++half, fragments += TILES * WARP) {
        Fragment b[TILES];
#pragma unroll
        for (int tile = 0; tile < TILES; ++tile) b[tile] = fragments[tile * WARP];
#pragma unroll
        for (int pair = 0; pair < ROWS / 2; ++pair) {
          const unsigned x = calls[2 * pair].words[half / 2] >> 16 * (half % 2);
          const unsigned y = calls[2 * pair + 1].words[half / 2] >> 16 * (half % 2);
#pragma unroll
          for (int code = 0; code < PLANES; ++code) {
            // Every other call chooses a byte: 255 if it has this code, and else 0.
            auto marks = [&](unsigned of) { return choose_bytes(full << 8 * code, full << 8 * code, of); };
            multiply(sums[pair][code], {marks(x), marks(y), marks(x >> 2), marks(y >> 2)}, b);
          }
        }
      }
    }

    const int team = n_digits / 2, rank = t & (team - 1);
#pragma unroll
    for (int tile = 0; tile < TILES; ++tile) {
      const Index vector = vector_in(group, tile), line = slice * n_vectors + lesser(vector, n_vectors - 1);
      const double* figure = figures + (1 + n_digits) * line;
      const int all[2] = {(int)figure[1 + 2 * rank], (int)figure[2 + 2 * rank]};
#pragma unroll
      for (int i = 0; i < ROWS; ++i) {
        int rest[2] = {all[0], all[1]};
        double of_code[4];
#pragma unroll
        for (int code = 0; code < PLANES; ++code) {
          const int* both = sums[i / 2][code][tile] + 2 * (i % 2);
          const int low = both[0] / 255, high = both[1] / 255;
          of_code[code] = joined(low, high, n_digits), rest[0] -= low, rest[1] -= high;
        }
        of_code[3] = joined(rest[0], rest[1], n_digits);
        const Index variant = first + 8 * i;
        if (vector >= n_vectors || variant >= n_variants) continue;
#pragma unroll 1
        for (int level = rank; level < width; level += team) {
          double sum = 0;
#pragma unroll
          for (int code = 0; code < 4; ++code) sum += table[(4 * variant + code) * width + level] * of_code[code];
          totals[(line * n_variants + variant) * width + level] = figure[0] * sum;
        }
      }
    }
  }
};

// With one slice, `totals` is `out`, and the grid has no blocks for the last phase.
#define OPERANDS                                                                          \
  {packed, table, vectors, row_scales, is_scaled, n_vectors, n_variants, n_bytes, width, \
   n_samples, n_digits, slice_length, n_slices, digits, figures, totals}

KERNEL mma_product(const Byte* packed, const double* table, const double* vectors,
                   const double* row_scales, Index is_scaled, Index n_vectors, Index n_variants,
                   Index n_bytes, Index width, Index n_samples, Index n_digits, Index slice_length,
                   Index n_slices, Byte* digits, double* figures, double* totals, int* counters,
                   double* out) {
  run(Forward{OPERANDS}, (n_samples - 1) / Forward::RUN + 1, n_samples, counters, out);
}

KERNEL mma_adjoint(const Byte* packed, const double* table, const double* vectors,
                   const double* row_scales, Index is_scaled, Index n_vectors, Index n_variants,
                   Index n_bytes, Index width, Index n_samples, Index n_digits, Index slice_length,
                   Index n_slices, Byte* digits, double* figures, double* totals, int* counters,
                   double* out) {
  run(Adjoint{OPERANDS}, (n_variants - 1) / Adjoint::RUN + 1, n_variants * width, counters, out);
}
