// The 8-bit matrix product of the tensor cores (sm_80 and later), and the same for an emulator.
#include "block.cuh"

// Sixteen bytes, which one instruction loads.
struct alignas(16) Quad {
  unsigned words[4];
};

// The part of a 32 x 8 matrix of signed bytes that one lane holds.
struct alignas(8) Fragment {
  unsigned low, high;
};

#ifndef __CUDA_ARCH__
// Add the products of two rows with two columns. An emulator would be very slow at this without
// vector instructions.
[[gnu::noinline, gnu::optimize("O3")]] static void add_square(int* sums, const Byte* rows,
                                                              const signed char* columns) {
  int a = 0, b = 0, c = 0, d = 0;
#pragma GCC unroll 1
  for (int k = 0; k < 32; ++k) {
    const short upper = rows[k], lower = rows[8 * 32 + k], left = columns[k], right = columns[32 + k];
    a += upper * left, b += upper * right, c += lower * left, d += lower * right;
  }
  sums[0] += a, sums[1] += b, sums[2] += c, sums[3] += d;
}
#endif

// A warp adds a @ b[tile] to sums[tile], where `a` is 16 x 32 and unsigned. Lane 4g + t holds:
//   a[0] and a[1]: rows g and g + 8, at columns 4t to 4t + 3; a[2] and a[3]: the same, 16 further on
//   b.low and b.high: column g, at rows 4t to 4t + 3, and 16 further on
//   sums[0] and sums[1]: row g, at columns 2t and 2t + 1; sums[2] and sums[3]: row g + 8
// This is the layout of m16n8k32 in the PTX manual, and of CUTLASS's SM80_16x8x32_S32U8S8S32_TN.
template <int N>
__device__ __forceinline__ void multiply(int (&sums)[N][4], const unsigned (&a)[4],
                                         const Fragment (&b)[N]) {
#ifdef __CUDA_ARCH__
#pragma unroll
  for (int tile = 0; tile < N; ++tile)
    asm("mma.sync.aligned.m16n8k32.row.col.s32.u8.s8.s32 "
        "{%0,%1,%2,%3}, {%4,%5,%6,%7}, {%8,%9}, {%0,%1,%2,%3};"
        : "+r"(sums[tile][0]), "+r"(sums[tile][1]), "+r"(sums[tile][2]), "+r"(sums[tile][3])
        : "r"(a[0]), "r"(a[1]), "r"(a[2]), "r"(a[3]), "r"(b[tile].low), "r"(b[tile].high));
#else
  // Two sets, because a lane can be one product ahead of the others.
  __shared__ unsigned rows[2][WARPS][16][8], columns[2][WARPS][N][8][8], turns[THREADS];
  const int warp = threadIdx.x / WARP, g = threadIdx.x % WARP / 4, t = threadIdx.x % 4;
  const int set = turns[threadIdx.x]++ % 2;
  auto &left = rows[set][warp];
  auto &right = columns[set][warp];
  for (int i = 0; i < 4; ++i) left[g + 8 * (i % 2)][t + 4 * (i / 2)] = a[i];
  for (int tile = 0; tile < N; ++tile) right[tile][g][t] = b[tile].low, right[tile][g][t + 4] = b[tile].high;
  __syncwarp();
  for (int tile = 0; tile < N; ++tile)
    add_square(sums[tile], (const Byte*)left[g], (const signed char*)right[tile][2 * t]);
#endif
}

// Byte i of the result is the byte of (low, high) that the low three bits of nibble i of `choice`
// name. If the nibble's top bit is set, that byte must be 0 or 255.
__device__ __forceinline__ unsigned choose_bytes(unsigned low, unsigned high, unsigned choice) {
  unsigned result = 0;
#ifdef __CUDA_ARCH__
  asm("prmt.b32 %0, %1, %2, %3;" : "=r"(result) : "r"(low), "r"(high), "r"(choice));
#else
  const unsigned long long bytes = (unsigned long long)high << 32 | low;
  auto chosen = [&](int i) { return (bytes >> 8 * (choice >> 4 * i & 7) & 255) << 8 * i; };
  result = chosen(0) | chosen(1) | chosen(2) | chosen(3);
#endif
  return result;
}

// Transpose four words as a square of bytes.
__device__ __forceinline__ Quad transposed(const unsigned* words) {
  const unsigned a = choose_bytes(words[0], words[1], 0x5140);
  const unsigned b = choose_bytes(words[2], words[3], 0x5140);
  const unsigned c = choose_bytes(words[0], words[1], 0x7362);
  const unsigned d = choose_bytes(words[2], words[3], 0x7362);
  return {{choose_bytes(a, b, 0x5410), choose_bytes(a, b, 0x7632), choose_bytes(c, d, 0x5410),
           choose_bytes(c, d, 0x7632)}};
}
