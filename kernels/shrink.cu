// Twin: shrink in solver/root_search.py. blockIdx.x is the problem: a row of z with its
// radius and floor. Arrays are C-contiguous.
#include "root_search.cuh"

KERNEL shrink(const T* z, const Index* labels, const Index* members, const Index* bounds,
              const Index* by_weight, const double* weights, Index n_groups, Index n_entries,
              const double* radii, const double* floors, double* breakpoints, double* ramps, T* x,
              double* figures) {
  const Index problem = blockIdx.x, entries = problem * n_entries, groups = problem * n_groups;
  const Root root = shrink_in_block(z + entries, GROUPS, radii[problem], floors[problem],
                                    breakpoints + groups, ramps + groups, x + entries);
  store_figures(root, figures + 3 * problem);
}

// Long vectors are spread over gridDim.y blocks, at most THREADS. Blocks cannot wait for each
// other, so each pass is a launch; those after the search has ended return at once.

// What a problem carries from one launch to the next. A pass reads one half and writes the other.
struct Workspace {
  double tops[THREADS];
  Search searches[2];
  Moments moments[2][THREADS];
  Root root;
};
static_assert(sizeof(Workspace) <= WORKSPACE_DOUBLES * sizeof(double), "enlarge the workspace");

__device__ Workspace& workspace_of(double* workspaces) {
  return *reinterpret_cast<Workspace*>(workspaces + (Index)blockIdx.x * WORKSPACE_DOUBLES);
}

__device__ Range share_of(Index count) {
  return piece_of(count, (count - 1) / gridDim.y + 1, blockIdx.y);
}

__device__ Distances long_distances(const Workspace& space, const double* breakpoints,
                                    Index n_groups, Index n_blocks) {
  const double top = block_max(threadIdx.x < n_blocks ? space.tops[threadIdx.x] : 0.0);
  return {breakpoints + blockIdx.x * n_groups, top, nullptr};
}

KERNEL long_breakpoints(const T* z, const Index* labels, const Index* members, const Index* bounds,
                   const Index* by_weight, const double* weights, Index n_groups, Index n_entries,
                   double* breakpoints, double* workspaces) {
  const double top = store_breakpoints(z + blockIdx.x * n_entries, GROUPS, share_of(n_groups),
                                  breakpoints + blockIdx.x * n_groups);
  if (threadIdx.x == 0) workspace_of(workspaces).tops[blockIdx.y] = top;
}

// Every block advances its own copy of the search, from the same sums in the same order.
KERNEL long_pass(const double* breakpoints, const double* weights, Index n_groups,
                 const double* radii, const double* floors, Index number, double* workspaces) {
  Workspace& space = workspace_of(workspaces);
  const int now = number % 2, before = 1 - now;
  Search search;
  if (number > 0) search = space.searches[before];
  if (search.phase != Search::DONE) {
    const Distances distances = long_distances(space, breakpoints, n_groups, gridDim.y);
    if (number > 0) {
      Moments sums;
      if (threadIdx.x < gridDim.y) sums = space.moments[before][threadIdx.x];
      search.advance(sums.over_block(), radii[blockIdx.x], relative_floor(floors[blockIdx.x],
                                                                          distances));
    }
    if (search.phase != Search::DONE) {
      const Moments sums = search.pass(distances, weights, share_of(n_groups));
      if (threadIdx.x == 0) space.moments[now][blockIdx.y] = sums;
    }
  }
  if (threadIdx.x == 0 && blockIdx.y == 0) space.searches[now] = search;
}

// One block a problem, which has real work only if the top groups tie.
KERNEL long_settle(const double* breakpoints, const Index* labels, const Index* members,
                   const Index* bounds, const Index* by_weight, const double* weights,
                   Index n_groups, Index n_entries, const double* radii, const double* floors,
                   Index n_blocks, Index last_pass, double* ramps, double* workspaces,
                   double* figures) {
  Workspace& space = workspace_of(workspaces);
  const Index problem = blockIdx.x;
  const Root root = settle(space.searches[last_pass % 2], long_distances(space, breakpoints,
                                                                         n_groups, n_blocks),
                           GROUPS, radii[problem], floors[problem], ramps + problem * n_groups);
  store_figures(root, figures + 3 * problem);
  if (threadIdx.x == 0) space.root = root;
}

KERNEL long_apply(const T* z, const Index* labels, const Index* members, const Index* bounds,
                  const Index* by_weight, const double* weights, Index n_groups, Index n_entries,
                  double* workspaces, T* x) {
  const Root root = workspace_of(workspaces).root;
  const Index entries = blockIdx.x * n_entries;
  root.apply(z + entries, GROUPS, share_of(n_entries), x + entries);
}
