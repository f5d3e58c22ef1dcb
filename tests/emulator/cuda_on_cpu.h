// Runs unmodified CUDA kernels under a C++ compiler. Blocks run one after another. A block's
// threads are fibers, each running until it waits at a barrier or a shuffle; the order in which
// they take turns can be changed, which exposes a missing barrier.
#include <math.h>
#include <ucontext.h>

#include <algorithm>
#include <cstring>
#include <numeric>
#include <random>
#include <type_traits>
#include <utility>
#include <vector>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/common_interface_defs.h>
#endif

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static

struct Dim3 {
  unsigned x, y, z;
};
static Dim3 threadIdx, blockIdx, gridDim;

namespace emulator {

enum Status { OK, WRONG_ARGUMENTS, DIVERGENT_BARRIER };
enum Order { FORWARD, BACKWARD, SHUFFLED };
enum State { READY, AT_BARRIER, AT_SHUFFLE, FINISHED };

constexpr int MAX_THREADS = 1024, WARP_SIZE = 32;
// Not a power of two, or the stacks would compete for the same lines of the cache.
constexpr int STACK_BYTES = (1 << 16) + 17 * 64;

struct Fiber {
  ucontext_t context;
  void* registers[5];
  bool started;
  State state;
  int shuffles;
  const void* stack;
  size_t stack_bytes;
};

static Fiber fibers[MAX_THREADS], scheduler;
static char stacks[MAX_THREADS][STACK_BYTES];
// Two sets, because a lane can be one shuffle ahead of the others.
static double offered[2][MAX_THREADS];
static void (*run_kernel)(void**);
static void** kernel_arguments;

#ifdef __SANITIZE_ADDRESS__
static void arrived(void* fake_stack) {
  const void* stack;
  size_t bytes;
  __sanitizer_finish_switch_fiber(fake_stack, &stack, &bytes);
  if (!scheduler.stack) scheduler.stack = stack, scheduler.stack_bytes = bytes;
}
#else
static void arrived(void*) {}
#endif

[[gnu::noipa, gnu::no_sanitize_address]] static void resume(Fiber& to) {
  if (std::exchange(to.started, true)) __builtin_longjmp(to.registers, 1);
  setcontext(&to.context);
}

// swapcontext makes a system call, so ucontext only starts a fiber.
[[gnu::noipa, gnu::no_sanitize_address]] static void switch_to(Fiber& from, Fiber& to) {
  void* fake_stack = nullptr;
#ifdef __SANITIZE_ADDRESS__
  __sanitizer_start_switch_fiber(&fake_stack, to.stack, to.stack_bytes);
#endif
  if (!__builtin_setjmp(from.registers)) resume(to);
  arrived(fake_stack);
}

static void wait_as(State state) {
  fibers[threadIdx.x].state = state;
  switch_to(fibers[threadIdx.x], scheduler);
}

static void fiber_main() {
  arrived(nullptr);
  for (;;) {
    run_kernel(kernel_arguments);
    wait_as(FINISHED);
  }
}

static void create(int thread) {
  Fiber& fiber = fibers[thread];
  getcontext(&fiber.context);
  fiber.stack = fiber.context.uc_stack.ss_sp = stacks[thread];
  fiber.stack_bytes = fiber.context.uc_stack.ss_size = STACK_BYTES;
  makecontext(&fiber.context, fiber_main, 0);
}

static bool all_in(State state, int first, int count) {
  return std::all_of(fibers + first, fibers + first + count,
                     [=](const Fiber& fiber) { return fiber.state == state; });
}

// Each warp runs all the way to the barrier before the next starts: the widest legal skew.
static Status run_block(int n_threads, const std::vector<int>& warps, const std::vector<int>& lanes) {
  for (int thread = 0; thread < n_threads; ++thread) fibers[thread].shuffles = 0;
  do {
    for (int warp : warps) {
      do {
        for (int lane : lanes) {
          threadIdx.x = warp * WARP_SIZE + lane;
          switch_to(scheduler, fibers[threadIdx.x]);
        }
      } while (all_in(AT_SHUFFLE, warp * WARP_SIZE, WARP_SIZE));
    }
  } while (all_in(AT_BARRIER, 0, n_threads));
  return all_in(FINISHED, 0, n_threads) ? OK : DIVERGENT_BARRIER;
}

static std::vector<int> turns(int count, int order, std::mt19937& random) {
  std::vector<int> sequence(count);
  std::iota(sequence.begin(), sequence.end(), 0);
  if (order == BACKWARD) std::reverse(sequence.begin(), sequence.end());
  if (order == SHUFFLED) std::shuffle(sequence.begin(), sequence.end(), random);
  return sequence;
}

// `shape` is the grid, the threads, the order, and the first block to run along x, y and z.
static Status run_grid(const unsigned* shape) {
  const int n_threads = shape[3], order = shape[4];
  const unsigned* first = shape + 5;
  gridDim = {shape[0], shape[1], shape[2]};
  scheduler.started = true;
  for (int thread = 0; thread < n_threads; ++thread)
    if (!fibers[thread].started) create(thread);

  std::mt19937 random(1);
  const unsigned across = gridDim.x - first[0], down = gridDim.y - first[1];
  for (unsigned block : turns(across * down * (gridDim.z - first[2]), order, random)) {
    blockIdx = {first[0] + block % across, first[1] + block / across % down,
                first[2] + block / (across * down)};
    const auto warps = turns(n_threads / WARP_SIZE, order, random);
    if (Status status = run_block(n_threads, warps, turns(WARP_SIZE, order, random))) {
      for (Fiber& fiber : fibers) fiber.started = false;
      return status;
    }
  }
  return OK;
}

// The compiler's own view of a parameter, spelled as tests/emulation.py spells an argument.
template <typename Parameter>
constexpr int type_code() {
  using Value = std::remove_cv_t<std::remove_pointer_t<Parameter>>;
  return 100 * std::is_pointer_v<Parameter> + 10 * std::is_floating_point_v<Value> + sizeof(Value);
}

template <auto kernel, typename... Parameters, size_t... position>
void call(void (*)(Parameters...), void** arguments, std::index_sequence<position...>) {
  kernel(*static_cast<Parameters*>(arguments[position])...);
}

// As for cuLaunchKernel, `arguments` holds the address of each argument.
template <auto kernel, typename... Parameters>
int launch(void (*)(Parameters...), const unsigned* shape, void** arguments, const int* types, int count) {
  const std::vector<int> expected = {type_code<Parameters>()...};
  if (expected != std::vector<int>(types, types + count)) return WRONG_ARGUMENTS;
  kernel_arguments = arguments;
  run_kernel = [](void** all) { call<kernel>(kernel, all, std::index_sequence_for<Parameters...>()); };
  return run_grid(shape);
}

}  // namespace emulator

static void __syncthreads() { emulator::wait_as(emulator::AT_BARRIER); }

static void __syncwarp() { emulator::wait_as(emulator::AT_SHUFFLE); }

static void __threadfence() {}

static int atomicAdd(int* counter, int step) { return std::exchange(*counter, *counter + step); }

static int __popcll(unsigned long long word) { return __builtin_popcountll(word); }

static double __shfl_xor_sync(unsigned, double value, int offset) {
  double* values = emulator::offered[emulator::fibers[threadIdx.x].shuffles++ % 2];
  values[threadIdx.x] = value;
  emulator::wait_as(emulator::AT_SHUFFLE);
  return values[threadIdx.x ^ offset];
}

#define EXPORT(kernel)                                                                            \
  extern "C" int launch_##kernel(const unsigned* shape, void** arguments, const int* types, int count) { \
    return emulator::launch<kernel>(kernel, shape, arguments, types, count);                      \
  }
