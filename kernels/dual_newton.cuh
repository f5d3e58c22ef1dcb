// Newton's method on the dual, which solver/root_search.py explains. One block takes one
// start through all its steps and line searches, so the host never has to look.
#include "root_search.cuh"

constexpr double UNLIMITED = 1e300;

// What has one entry for each constraint.
struct Small {
  double multipliers[MAX_CONSTRAINTS], step[MAX_CONSTRAINTS];
  double overlaps[MAX_CONSTRAINTS], drift[MAX_CONSTRAINTS], scale[MAX_CONSTRAINTS];
  double system[MAX_CONSTRAINTS][MAX_CONSTRAINTS + 1];  // the last column is the right-hand side
};

// Call use(item, the sum of term(item, i) for i below `length`) for each item, a warp to each.
template <typename Term, typename Use>
__device__ void sum_by_warps(int n_items, Index length, Term term, Use use) {
  for (int item = threadIdx.x / WARP; item < n_items; item += WARPS) {
    double sum = 0;
    for (Index i = threadIdx.x % WARP; i < length; i += WARP) sum += term(item, i);
    sum = warp_sum(sum);
    if (threadIdx.x % WARP == 0) use(item, sum);
  }
  __syncthreads();
}

__device__ double dot(const double* left, const double* right, int n) {
  double sum = 0;
#pragma unroll 1
  for (int i = 0; i < n; ++i) sum += left[i] * right[i];
  return sum;
}

// Gaussian elimination with row pivoting, by one thread: the system is tiny.
__device__ void solve(Small& small, int n) {
  auto& rows = small.system;
  for (int column = 0; column < n; ++column) {
    int pivot = column;
    for (int row = column + 1; row < n; ++row)
      if (fabs(rows[row][column]) > fabs(rows[pivot][column])) pivot = row;
    for (int i = column; i <= n; ++i) {
      const double held = rows[pivot][i];
      rows[pivot][i] = rows[column][i], rows[column][i] = held;
    }
    for (int row = column + 1; row < n; ++row) {
      const double ratio = rows[row][column] / rows[column][column];
      for (int i = column; i <= n; ++i) rows[row][i] -= ratio * rows[column][i];
    }
  }
  for (int row = n - 1; row >= 0; --row) {
    const double known = dot(rows[row] + row + 1, small.step + row + 1, n - row - 1);
    small.step[row] = (rows[row][n] - known) / rows[row][row];
  }
}

struct Dual {
  const T *gradient, *basis;
  int n;  // constraints
  Groups groups;
  double radius, floor;
  double *x, *breakpoints;
  // Scratch: z for each entry, `along` for each constraint and group, the others for each group.
  double *z, *ramp, *alive, *lost, *along;

  __device__ double constraint(int row, Index entry) const {
    return basis[row * groups.n_entries + entry];
  }

  // Shrink at multipliers + share * step, and store x, breakpoints and overlaps.
  __device__ Root evaluate(Small& small, double share) const {
    __syncthreads();
    for (Index entry = threadIdx.x; entry < groups.n_entries; entry += THREADS) {
      double along_basis = 0;
      for (int row = 0; row < n; ++row)
        along_basis += (small.multipliers[row] + share * small.step[row]) * constraint(row, entry);
      z[entry] = gradient[entry] - along_basis;
    }
    __syncthreads();
    const Root root = shrink_in_block(z, groups, radius, floor, breakpoints, ramp, x);
    __syncthreads();
    sum_by_warps(
        n, groups.n_entries, [&](int row, Index entry) { return constraint(row, entry) * x[entry]; },
        [&](int row, double sum) { small.overlaps[row] = sum; });
    return root;
  }

  __device__ bool is_orthogonal(const Small& small, const Root& root, double slack) const {
    const double noise = 1e-15 * root.threshold / (root.length > 0 ? root.length : 1.0);
    double largest = 0;
    for (int row = 0; row < n; ++row) largest = greater(largest, fabs(small.overlaps[row]));
    return largest <= OVERLAP_TOLERANCE + lesser(noise, WORST_OVERLAP_TOLERANCE) + slack;
  }

  // Store the Hessian's sums in `system`, `drift` and `scale`. Returns the survivors' mass.
  __device__ double store_sums(Small& small, const Root& root) const {
    const Index n_groups = groups.n_groups;
    double mass = 0;
    for (Index group = threadIdx.x; group < n_groups; group += THREADS) {
      const bool survives = root.factor(group) > 0;
      alive[group] = survives;
      lost[group] = survives ? root.threshold / breakpoints[group] : 0.0;
      mass += survives * groups.weights[group] * groups.weights[group];
    }
    mass = block_sum(mass);
    for (int row = 0; row < n; ++row)
      sum_groups(
          groups, {0, n_groups}, [&](Index entry) { return constraint(row, entry) * z[entry]; },
          [&](Index group, double sum) {
            const double norm = breakpoints[group] * groups.weights[group];
            along[row * n_groups + group] = alive[group] ? sum / norm : 0.0;
          });
    __syncthreads();

    sum_by_warps(
        n, n_groups,
        [&](int row, Index group) { return along[row * n_groups + group] * groups.weights[group]; },
        [&](int row, double sum) { small.drift[row] = sum; });
    sum_by_warps(
        n, groups.n_entries,
        [&](int row, Index entry) {
          return alive[groups.labels[entry]] * constraint(row, entry) * constraint(row, entry);
        },
        [&](int row, double sum) { small.scale[row] = sqrt(greater(sum, 1e-24)); });
    // No group is empty, so counting through the entries also counts through the groups.
    for (int row = 0; row < n; ++row)
      sum_by_warps(
          row + 1, groups.n_entries,
          [&](int column, Index i) {
            const Index group = groups.labels[i];
            double sum = (alive[group] - lost[group]) * constraint(row, i) * constraint(column, i);
            if (i < n_groups) sum += lost[i] * along[row * n_groups + i] * along[column * n_groups + i];
            return sum;
          },
          [&](int column,
              double sum) { small.system[row][column] = small.system[column][row] = sum; });
    return mass;
  }

  __device__ void store_step(Small& small, const Root& root) const {
    const double mass = store_sums(small, root);
    if (threadIdx.x == 0) {
      const double on_sphere = root.length > floor, room = mass - on_sphere * radius * radius;
      const double follows = root.threshold > 0 && room > 1e-12 ? 1 / sqrt(room) : 0.0;
      double squares = 0;
      for (int row = 0; row < n; ++row) {
        const double overlap = small.overlaps[row];
        small.drift[row] = follows * (small.drift[row] - radius * on_sphere * overlap);
        const bool is_rounding = fabs(overlap) <= OVERLAP_TOLERANCE / 10;
        small.system[row][n] = is_rounding ? 0.0 : overlap / small.scale[row];
        squares += small.system[row][n] * small.system[row][n];
      }
      for (int row = 0; row < n; ++row) {
        for (int column = 0; column < n; ++column) {
          double& cell = small.system[row][column];
          cell -= on_sphere * small.overlaps[row] * small.overlaps[column];
          cell -= small.drift[row] * small.drift[column];
          cell /= small.scale[row] * small.scale[column];
        }
        small.system[row][row] += DAMPING * sqrt(squares) + 1e-12;
      }
      solve(small, n);
      for (int row = 0; row < n; ++row) small.step[row] *= root.length / small.scale[row];
    }
    __syncthreads();
  }

  // Improve small.multipliers, and leave x, breakpoints and overlaps at the result.
  __device__ Root minimise(Small& small, double slack, bool is_wanted, Index max_steps) const {
    const int thread = threadIdx.x;
    if (thread < n) small.step[thread] = 0;
    // Each turn tries a share of the step: first none, to evaluate the starting point.
    double share = 0, length = 0, slope = 0, before = UNLIMITED, reach = UNLIMITED;
    for (Index steps = 0, backtracks = 0;;) {
      const Root root = evaluate(small, share);
      const double wanted_value = before * (1 + 1e-14) - SUFFICIENT_DECREASE * share * slope;
      const bool decreased = root.value <= wanted_value;
      if (!decreased && ++backtracks < MAX_BACKTRACKS) {
        share /= 4;
        reach = 2 * share * length;
        continue;
      }
      if (thread < n) small.multipliers[thread] += share * small.step[thread];
      const bool wanted = decreased && is_wanted && root.length > 0;
      if (!wanted || steps++ == max_steps || is_orthogonal(small, root, slack)) return root;

      store_step(small, root);
      length = sqrt(dot(small.step, small.step, n));
      slope = dot(small.step, small.overlaps, n);
      share = length > reach ? reach / length : 1.0;
      before = root.value, reach = lesser(4 * reach, UNLIMITED), backtracks = 0;
    }
  }
};
