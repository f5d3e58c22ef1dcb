// Counts over pairs of bit planes. Twins: band_r2 in accel/pairs.py, and candidates in
// accel/pairs.py. `planes` is (n, 3, n_words): is called, is homozygous, is so for allele 2.
#include "block.cuh"

struct Words {
  Index called, same, low;
};

__device__ Words words_of(const Index* planes, Index line, Index n_words, Index word) {
  const Index* at = planes + 3 * line * n_words + word;
  return {at[0], at[n_words], at[2 * n_words]};
}

__device__ int bits(Index word) { return __popcll((unsigned long long)word); }

// A thread owns a variant and a lag. Most of a warp reads the same variant.
KERNEL band_r2(const Index* __restrict__ planes, Index n_variants, Index n_words, Index reach,
               double* r2) {
  const Index position = global_thread(), variant = position / reach, lag = position % reach + 1;
  if (variant >= n_variants) return;
  Index n = 0, xx = 0, yy = 0, x_low = 0, y_low = 0, xy = 0;
  for (Index word = 0; word < n_words && lag <= variant; ++word) {
    const Words x = words_of(planes, variant, n_words, word);
    const Words y = words_of(planes, variant - lag, n_words, word);
    n += bits(x.called & y.called), xx += bits(x.same & y.called), yy += bits(y.same & x.called);
    x_low += bits(x.low & y.called), y_low += bits(y.low & x.called);
    xy += bits(x.same & y.same) - 2 * bits(x.same & y.same & (x.low ^ y.low));
  }
  const Index x = xx - 2 * x_low, y = yy - 2 * y_low;
  const double spread = double(n * xx - x * x) * double(n * yy - y * y), cross = n * xy - x * y;
  r2[position] = spread > 0 ? cross * cross / spread : 0.0;
}

// A thread owns a pair of samples, and a block shares the later one.
KERNEL candidates(const Index* __restrict__ planes, Index n_words, Index first, Index stop,
                  double limit, bool* marks) {
  const Index other = global_thread(), sample = first + blockIdx.y;
  if (other >= stop) return;
  bool may_be_related = other < sample;
  Index squares = 0, ours = 0, theirs = 0, word = 0;
  for (Index end = FIRST_KINSHIP_WORDS; may_be_related && word < n_words; end *= 2) {
    for (; word < lesser(end, n_words); ++word) {
      const Words x = words_of(planes, sample, n_words, word);
      const Words y = words_of(planes, other, n_words, word);
      const Index both = x.called & y.called;
      squares += bits(both & (x.same ^ y.same)) + 4 * bits(x.same & y.same & (x.low ^ y.low));
      ours += bits(both & ~x.same), theirs += bits(both & ~y.same);
    }
    const double fewer = lesser(ours, theirs);
    may_be_related = fewer == 0 || 0.5 - squares / (4 * fewer) + KINSHIP_SLACK / sqrt(fewer) > limit;
  }
  marks[blockIdx.y * stop + other] = may_be_related;
}
