// Twin: shrink in solver/root_search.py. A problem is a row of z with its radius and floor.
// Arrays are C-contiguous.
#include "root_search.cuh"
#include "phases.cuh"

KERNEL shrink(const T* z, const Index* labels, const Index* members, const Index* bounds,
              const Index* by_weight, const double* weights, Index n_groups, Index n_entries,
              const double* radii, const double* floors, double* breakpoints, double* ramps, T* x,
              double* figures) {
  const Index problem = blockIdx.x, entries = problem * n_entries, groups = problem * n_groups;
  const Root root = shrink_in_block(z + entries, GROUPS, radii[problem], floors[problem],
                                    breakpoints + groups, ramps + groups, x + entries);
  store_figures(root, figures + 3 * problem);
}

// What a long problem carries from phase to phase. A pass reads one half and writes the other.
struct Workspace {
  double tops[THREADS];
  Search searches[2];
  Moments moments[2][THREADS];
  Root root;
};
static_assert(sizeof(Workspace) <= WORKSPACE_DOUBLES * sizeof(double), "enlarge the workspace");

// The same for a long vector, in up to THREADS pieces. The phases are the breakpoints, the passes of
// the bisection, one that measures and one that collects, the breaking of a tie, and the result.
// The passes after the search has ended do nothing.
KERNEL long_shrink(const T* z, const Index* labels, const Index* members, const Index* bounds,
                   const Index* by_weight, const double* weights, Index n_groups, Index n_entries,
                   const double* radii, const double* floors, Index n_pieces, int* counters,
                   double* workspaces, double* breakpoints, double* ramps, T* x, double* figures) {
  constexpr int LAST_PASS = MAX_PASSES + 2;
  in_pieces<LAST_PASS + 3>(n_pieces, counters, [&](int phase, Index problem, Index piece) {
    Workspace& space = *reinterpret_cast<Workspace*>(workspaces + problem * WORKSPACE_DOUBLES);
    const Index entries = problem * n_entries, groups = problem * n_groups;
    const Range ours = share_of(n_groups, n_pieces, piece);
    auto distances = [&] {
      const double top = block_max(threadIdx.x < n_pieces ? space.tops[threadIdx.x] : 0.0);
      return Distances{breakpoints + groups, top, nullptr};
    };
    if (phase == 0) {
      const double top = store_breakpoints(z + entries, GROUPS, ours, breakpoints + groups);
      if (threadIdx.x == 0) space.tops[piece] = top;
    } else if (phase <= LAST_PASS) {
      // Every block advances its own copy of the search, from the same sums in the same order.
      const int now = phase % 2, before = 1 - now;
      Search search;
      if (phase > 1) search = space.searches[before];
      if (search.phase != Search::DONE) {
        const Distances all = distances();
        if (phase > 1) {
          Moments sums;
          if (threadIdx.x < n_pieces) sums = space.moments[before][threadIdx.x];
          search.advance(sums.over_block(), radii[problem], relative_floor(floors[problem], all));
        }
        if (search.phase != Search::DONE) {
          const Moments sums = search.pass(all, weights, ours);
          if (threadIdx.x == 0) space.moments[now][piece] = sums;
        }
      }
      if (threadIdx.x == 0 && piece == 0) space.searches[now] = search;
    } else if (phase == LAST_PASS + 2) {
      const Root root = space.root;
      root.apply(z + entries, GROUPS, share_of(n_entries, n_pieces, piece), x + entries);
    } else if (piece == 0) {
      const Root root = settle(space.searches[LAST_PASS % 2], distances(), GROUPS, radii[problem],
                               floors[problem], ramps + groups);
      store_figures(root, figures + 3 * problem);
      if (threadIdx.x == 0) space.root = root;
    }
  });
}
