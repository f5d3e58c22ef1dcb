// What every kernel shares. The launcher defines THREADS, the threads of a block, and T, which is
// float or double. No header is included, so that NVRTC needs nothing but this text.
//
// No kernel uses atomics. Every sum is taken in an order fixed by the shapes, so runs repeat.

typedef long long Index;
typedef unsigned char Byte;

// Asking for no more than one block per multiprocessor keeps the compiler from spilling registers.
// The number of blocks that must fit on one multiprocessor, which limits a thread's registers.
#ifndef RESIDENT_BLOCKS
#define RESIDENT_BLOCKS 1
#endif
#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT_BLOCKS)

constexpr int WARP = 32;
constexpr int WARPS = THREADS / WARP;
constexpr unsigned ALL_LANES = 0xffffffffu;

template <typename Number>
__device__ Number lesser(Number a, Number b) { return b < a ? b : a; }

template <typename Number>
__device__ Number greater(Number a, Number b) { return b > a ? b : a; }

struct Range {
  Index first, stop;
};

// Piece number `piece` of 0..count, cut into runs of `length`.
__device__ Range piece_of(Index count, Index length, Index piece) {
  return {lesser(piece * length, count), lesser((piece + 1) * length, count)};
}

__device__ Index global_thread() { return (Index)blockIdx.x * THREADS + threadIdx.x; }

// Every lane gets the same bits, because each level of the tree adds the same pair.
__device__ double warp_sum(double value) {
  for (int offset = WARP / 2; offset > 0; offset /= 2)
    value += __shfl_xor_sync(ALL_LANES, value, offset);
  return value;
}

// Combine a value from each thread, and give the result to all. This is also a barrier.
template <typename Combine>
__device__ double block_reduce(double value, Combine combine) {
  __shared__ double of_warp[WARPS];
  for (int offset = WARP / 2; offset > 0; offset /= 2)
    value = combine(value, __shfl_xor_sync(ALL_LANES, value, offset));
  if (threadIdx.x % WARP == 0) of_warp[threadIdx.x / WARP] = value;
  __syncthreads();
  value = of_warp[0];
  for (int warp = 1; warp < WARPS; ++warp) value = combine(value, of_warp[warp]);
  __syncthreads();
  return value;
}

__device__ double block_sum(double value) {
  return block_reduce(value, [](double a, double b) { return a + b; });
}

__device__ double block_max(double value) {
  return block_reduce(value, [](double a, double b) { return greater(a, b); });
}
