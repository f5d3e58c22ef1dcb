// Work on long vectors in one launch, although each phase needs all of the phase before it.
// Include it after block.cuh.

// Call work(phase, problem, piece) for every piece of every problem, one phase after another.
//
// With one piece, a block takes a whole problem. Otherwise the grid has a block for each call. A
// block learns its call from a ticket, and waits until the earlier phases are done. Those have
// lower tickets and so are running already, however few blocks fit on the device at once.
// `counters` has the tickets taken and the calls finished. It is zero before and after a launch.
template <typename Work>
__device__ void in_phases(int n_phases, Index n_pieces, int* counters, Work work) {
  __shared__ int ticket;
  int phase = 0, stop = n_phases, task = blockIdx.x;
  if (n_pieces > 1) {
    const int n_tasks = gridDim.x / n_phases;
    if (threadIdx.x == 0) {
      ticket = atomicAdd(counters, 1);
      while (*(volatile int*)(counters + 1) < ticket / n_tasks * n_tasks) continue;
      __threadfence();
    }
    __syncthreads();
    phase = ticket / n_tasks, stop = phase + 1, task = ticket % n_tasks;
  }
#pragma unroll 1
  for (; phase < stop; ++phase) {
    work(phase, task / n_pieces, task % n_pieces);
    __syncthreads();
  }
  if (n_pieces > 1 && threadIdx.x == 0) {
    __threadfence();
    if (atomicAdd(counters + 1, 1) == (int)gridDim.x - 1) counters[0] = counters[1] = 0;
  }
}

__device__ Range share_of(Index count, Index n_pieces, Index piece) {
  return piece_of(count, (count - 1) / n_pieces + 1, piece);
}
