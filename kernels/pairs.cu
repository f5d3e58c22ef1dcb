// Counts over pairs of bit planes. Their twins are in accel/pairs.py. `planes` is
// (3, n_words, n_lines): is called, is homozygous, is so for allele 2.
#define RESIDENT_BLOCKS 2
#include "block.cuh"

struct Words {
  Index called, same, low;
};

__device__ Words words_of(const Index* planes, Index n_lines, Index n_words, Index line, Index word) {
  const Index* at = planes + word * n_lines + line;
  return {at[0], at[n_words * n_lines], at[2 * n_words * n_lines]};
}

// A thread gathers one word of one line. The two halves of its 64 calls take alternate bits.
KERNEL planes_of(const Byte* __restrict__ packed, Index n_bytes, const Index* __restrict__ lines,
                 Index n_lines, const Index* __restrict__ places, Index n_places, Index by_sample,
                 Index* planes) {
  const Index position = global_thread(), word = position / n_lines, size = (n_places + 63) / 64 * n_lines;
  if (position >= size) return;
  const Index line = lines[position % n_lines];
  unsigned long long low = 0, high = 0;
  for (int bit = 0; bit < 64; ++bit) {
    const Index place = 64 * word + bit % 2 * 32 + bit / 2;
    unsigned long long code = 1;  // missing
    if (place < n_places) {
      const Index variant = by_sample ? places[place] : line, sample = by_sample ? line : places[place];
      code = packed[variant * n_bytes + (sample >> 2)] >> 2 * (sample & 3);
    }
    low |= (code & 1) << bit, high |= (code >> 1 & 1) << bit;
  }
  planes[position] = ~low | high, planes[size + position] = ~(low ^ high);
  planes[2 * size + position] = low & high;
}

__device__ int bits(Index word) { return __popcll((unsigned long long)word); }

// A thread owns a variant and a lag. Most of a warp reads the same variant.
KERNEL band_r2(const Index* __restrict__ planes, Index n_variants, Index n_words, Index reach,
               Index filled, double* r2) {
  const Index position = global_thread(), variant = position / reach, lag = position % reach + 1;
  if (variant >= n_variants) return;
  Index n = 0, xx = 0, yy = 0, x_low = 0, y_low = 0, xy = 0;
  for (Index word = 0; word < n_words && lag <= variant; ++word) {
    const Words x = words_of(planes, n_variants, n_words, variant, word);
    const Words y = words_of(planes, n_variants, n_words, variant - lag, word);
    n += bits(x.called & y.called), xx += bits(x.same & y.called), yy += bits(y.same & x.called);
    x_low += bits(x.low & y.called), y_low += bits(y.low & x.called);
    xy += bits(x.same & y.same) - 2 * bits(x.same & y.same & (x.low ^ y.low));
  }
  const Index x = xx - 2 * x_low, y = yy - 2 * y_low;
  double spread = double(n * xx - x * x) * double(n * yy - y * y), cross = n * xy - x * y;
  if (filled && lag <= variant) {
    double means[2];
    spread = 1;
    for (int side = 0; side < 2; ++side) {
      Index count = 0, squares = 0, sum = 0;
      for (Index word = 0; word < n_words; ++word) {
        const Words own = words_of(planes, n_variants, n_words, variant - side * lag, word);
        count += bits(own.called), squares += bits(own.same), sum += bits(own.same) - 2 * bits(own.low);
      }
      const double size = greater<Index>(count, 1);
      means[side] = sum / size, spread *= (count * squares - sum * sum) / size;
    }
    cross = xy - means[1] * x - means[0] * y + n * means[0] * means[1];
  }
  r2[position] = spread > 0 ? cross * fabs(cross) / spread : 0.0;
}

// A thread owns a pair of samples, and a warp shares the later one.
KERNEL candidates(const Index* __restrict__ planes, Index n_samples, Index n_words, Index first,
                  Index stop, double limit, bool* marks) {
  const Index other = (Index)blockIdx.x * WARP + threadIdx.x % WARP;
  const Index sample = first + (Index)blockIdx.y * WARPS + threadIdx.x / WARP;
  if (other >= stop || sample >= stop) return;
  bool may_be_related = other < sample;
  int squares = 0, ours = 0, theirs = 0;
  Index word = 0;
  for (Index end = FIRST_KINSHIP_WORDS; may_be_related && word < n_words; end *= 2) {
    for (; word < lesser(end, n_words); ++word) {
      const Words x = words_of(planes, n_samples, n_words, sample, word);
      const Words y = words_of(planes, n_samples, n_words, other, word);
      const Index both = x.called & y.called;
      squares += bits(both & (x.same ^ y.same)) + 4 * bits(x.same & y.same & (x.low ^ y.low));
      ours += bits(both & ~x.same), theirs += bits(both & ~y.same);
    }
    const double fewer = lesser(ours, theirs);
    may_be_related = fewer == 0 || 0.5 - squares / (4 * fewer) + KINSHIP_SLACK / sqrt(fewer) > limit;
  }
  marks[(sample - first) * stop + other] = may_be_related;
}
