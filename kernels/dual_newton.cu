// Twin: minimise_dual in solver/root_search.py.
#include "dual_newton.cuh"

// `options` is (batch, 4): radius, floor, slack, and whether the start is wanted. `scratch` is
// (batch, n_entries + (3 + n_constraints) * n_groups). `figures` is (batch, 4): those of the root,
// and whether x is orthogonal.
KERNEL minimise_dual(const T* gradients, const Index* labels, const Index* members,
                     const Index* bounds, const Index* by_weight, const double* weights,
                     Index n_groups, Index n_entries, const T* basis, Index n_constraints,
                     const double* options, const double* first_multipliers, Index max_steps,
                     double* scratch, double* multipliers, double* x, double* breakpoints,
                     double* overlaps, double* figures) {
  __shared__ Small small;
  const Index start = blockIdx.x;
  const int n = (int)n_constraints, thread = threadIdx.x;
  options += 4 * start;
  double* z = scratch + start * (n_entries + (3 + n) * n_groups);
  double* by_group = z + n_entries;
  const Dual dual = {gradients + start * n_entries, basis, n, GROUPS, options[0], options[1],
                     x + start * n_entries, breakpoints + start * n_groups, z, by_group,
                     by_group + n_groups, by_group + 2 * n_groups, by_group + 3 * n_groups};
  if (thread < n) small.multipliers[thread] = first_multipliers[start * n + thread];
  const Root root = dual.minimise(small, options[2], options[3] != 0, max_steps);
  if (thread < n) {
    multipliers[start * n + thread] = small.multipliers[thread];
    overlaps[start * n + thread] = small.overlaps[thread];
  }
  store_figures(root, figures + 4 * start);
  if (thread == 0) figures[4 * start + 3] = dual.is_orthogonal(small, root, options[2]);
}
