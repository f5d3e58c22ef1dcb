// Several phases of work in one launch, although each needs all of the one before it.
// Include it after block.cuh.

// Call work(phase, task) for each of the `size_of(phase)` tasks of each phase. The grid has a block
// for each call.
//
// A block learns its call from a ticket, and waits until the earlier phases are done. Those have
// lower tickets and so are running already, however few blocks fit on the device at once.
// `counters` has the tickets taken and the calls finished. It is zero before and after a launch.
template <typename SizeOf, typename Work>
__device__ __forceinline__ void by_ticket(SizeOf size_of, int* counters, Work work) {
  __shared__ int our_phase, our_task;
  if (threadIdx.x == 0) {
    const int ticket = atomicAdd(counters, 1);
    int phase = 0, earlier = 0;
#pragma unroll 1
    while (ticket >= earlier + size_of(phase)) earlier += size_of(phase++);
    while (*(volatile int*)(counters + 1) < earlier) continue;
    __threadfence();
    our_phase = phase, our_task = ticket - earlier;
  }
  __syncthreads();
  work(our_phase, our_task);
  __syncthreads();
  if (threadIdx.x == 0) {
    __threadfence();
    if (atomicAdd(counters + 1, 1) == (int)gridDim.x - 1) counters[0] = counters[1] = 0;
  }
}

// The same for two or three phases of these sizes.
template <typename Work>
__device__ __forceinline__ void in_phases(Index first, Index second, Index third, int* counters,
                                          Work work) {
  by_ticket([&](int phase) { return phase == 0 ? first : phase == 1 ? second : third; }, counters, work);
}

// Call work(phase, problem, piece) for each piece of each problem, in N phases. If
// there is only one piece, the grid has a block for each problem, which takes all of its phases.
template <int N, typename Work>
__device__ void in_pieces(Index n_pieces, int* counters, Work work) {
  if (n_pieces == 1) {
#pragma unroll 1
    for (int phase = 0; phase < N; ++phase) work(phase, blockIdx.x, 0), __syncthreads();
    return;
  }
  by_ticket([](int) { return (int)gridDim.x / N; }, counters,
            [&](int phase, int task) { work(phase, task / n_pieces, task % n_pieces); });
}

__device__ Range share_of(Index count, Index n_pieces, Index piece) {
  return piece_of(count, (count - 1) / n_pieces + 1, piece);
}
