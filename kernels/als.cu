// What an iteration of ALS does besides its two products. One block takes one start. T is double.
// Twins: usual_half_step in solver/half_step.py, and assess_iteration in solver/als.py.
#include "dual_newton.cuh"

template <typename Term>
__device__ double sum_over(Index count, Term term) {
  double sum = 0;
  for (Index i = threadIdx.x; i < count; i += THREADS) sum += term(i);
  return block_sum(sum);
}

template <typename Term>
__device__ double max_over(Index count, Term term) {
  double top = 0;
  for (Index i = threadIdx.x; i < count; i += THREADS) top = greater(top, term(i));
  return block_max(top);
}

__device__ double divisor(double value) { return value > 0 ? value : 1.0; }

// The distance of the first group that a count leaves out. The twin sorts; this bisects.
__device__ double first_distance_beyond(const Distances& distances, Index n_groups, Index count) {
  if (count >= n_groups) return 1;
  double low = 0, high = 1;
  // The ends snap to distances, so the interval loses at least one of them in each pass.
  while (low < high) {
    const double half = (low + high) / 2, middle = half < high ? half : low;
    double n_within = 0, below = 0, above = 1;
    for (Index group = threadIdx.x; group < n_groups; group += THREADS) {
      const double distance = distances(group);
      if (distance > middle) above = lesser(above, distance);
      else n_within += 1, below = greater(below, distance);
    }
    if (block_sum(n_within) > count) high = block_max(below);
    else low = -block_max(-above);
  }
  return low;
}

// Twin: radius_for_count in solver/root_search.py, without breaking ties.
__device__ double radius_for_count(const Distances& distances, const Groups& groups, double cut) {
  const double inside = cut * (1 - TIE_TOLERANCE) - TIE_TOLERANCE;
  const double last_in = max_over(groups.n_groups, [&](Index group) {
    return distances(group) < inside ? distances(group) : 0.0;
  });
  Search search;
  search.phase = Search::MEASURING, search.depth = cut - COUNT_MARGIN * (cut - last_in);
  const Moments sums = search.pass(distances, groups.weights, {0, groups.n_groups});
  if (sums.first > 0) return sums.first / divisor(sqrt(sums.second));
  return max_over(groups.n_groups, [&](Index group) { return groups.weights[group]; });
}

// The half-step of a vector with no limit: the gradient, projected off the basis twice.
KERNEL project(const double* gradients, const double* basis, Index n_constraints, Index n_entries,
               double* xs, double* multipliers) {
  __shared__ double along[MAX_CONSTRAINTS];
  const double* gradient = gradients + blockIdx.x * n_entries;
  double* x = xs + blockIdx.x * n_entries;
  const int n = (int)n_constraints;
  const double peak = divisor(max_over(n_entries, [&](Index i) { return fabs(gradient[i]); }));
  for (Index i = threadIdx.x; i < n_entries; i += THREADS) x[i] = gradient[i] / peak;
  for (int round = 0; round < 2; ++round) {
    __syncthreads();
    sum_by_warps(
        n, n_entries, [&](int row, Index i) { return basis[row * n_entries + i] * x[i]; },
        [&](int row, double sum) {
          along[row] = sum;
          if (round == 0) multipliers[blockIdx.x * n + row] = peak * sum;
        });
    for (Index i = threadIdx.x; i < n_entries; i += THREADS) {
      double part = 0;
      for (int row = 0; row < n; ++row) part += along[row] * basis[row * n_entries + i];
      x[i] -= part;
    }
  }
  const double length = divisor(sqrt(sum_over(n_entries, [&](Index i) { return x[i] * x[i]; })));
  for (Index i = threadIdx.x; i < n_entries; i += THREADS) x[i] /= length;
}

// The half-step under `radius`, or under `count` if that is positive. `scratch` is
// (batch, 2 * n_entries + (4 + n_constraints) * n_groups).
KERNEL sparse_step(const double* gradients, const Index* labels, const Index* members,
                   const Index* bounds, const Index* by_weight, const double* weights,
                   Index n_groups, Index n_entries, const double* basis, Index n_constraints,
                   double radius, Index count, double relative_floor, double slack,
                   const double* last_xs, const double* last_multipliers, const double* last_held,
                   double* scratch, double* xs, double* multipliers, double* thresholds,
                   double* held, bool* hard) {
  __shared__ Small small;
  const Groups groups = GROUPS;
  const Range every_group = {0, n_groups};
  const Index start = blockIdx.x, first = start * n_entries;
  const int n = (int)n_constraints, thread = threadIdx.x;
  double* gradient = scratch + start * (2 * n_entries + (4 + n) * n_groups);
  double *z = gradient + n_entries, *breakpoints = z + n_entries, *x = xs + first;
  double* by_group = breakpoints + n_groups;

  // Normalise in two stages, so that no scale overflows when it is squared.
  const double* given = gradients + first;
  const double peak = max_over(n_entries, [&](Index i) { return fabs(given[i]); });
  const double scale = peak * sqrt(sum_over(n_entries, [&](Index i) {
    const double entry = given[i] / divisor(peak);
    return entry * entry;
  }));
  for (Index i = thread; i < n_entries; i += THREADS) gradient[i] = given[i] / divisor(scale);
  if (thread < n) small.multipliers[thread] = last_multipliers[start * n + thread] / divisor(scale);
  __syncthreads();
  double top = 0;
  sum_groups(
      groups, every_group, [&](Index i) { return gradient[i] * gradient[i]; },
      [&](Index, double squares) { top = greater(top, squares); });
  top = sqrt(block_max(top));

  bool is_tied = false;
  if (count > 0) {
    for (Index i = thread; i < n_entries; i += THREADS) {
      double part = 0;
      for (int row = 0; row < n; ++row) part += small.multipliers[row] * basis[row * n_entries + i];
      z[i] = (gradient[i] - part) * (1 - last_held[first + i]);
    }
    __syncthreads();
    const double highest = store_breakpoints(z, groups, every_group, breakpoints);
    const Distances distances = {breakpoints, highest, nullptr};
    const double cut = first_distance_beyond(distances, n_groups, count);
    is_tied = cut == 0, radius = radius_for_count(distances, groups, cut);
  }

  const Dual dual = {gradient, basis, n, groups, radius, relative_floor * top, x, breakpoints, z,
                     by_group, by_group + n_groups, by_group + 2 * n_groups,
                     by_group + 3 * n_groups};
  const Root root = dual.minimise(small, slack, top > 0, WARM_NEWTON_STEPS);
  const double length = sqrt(sum_over(n_entries, [&](Index i) { return x[i] * x[i]; }));
  const bool is_solved = dual.is_orthogonal(small, root, slack) && length > 1 - 1e-12;
  const bool failed = top > 0 && !is_solved;

  const double* chosen = failed ? last_xs + first : x;
  sum_groups(
      groups, every_group, [&](Index i) { return chosen[i] * chosen[i]; },
      [&](Index group, double squares) { by_group[group] = sqrt(squares); });
  __syncthreads();
  for (Index i = thread; i < n_entries; i += THREADS) {
    const double distance = fabs(breakpoints[labels[i]] - root.threshold);
    held[first + i] = root.length > 0 && distance <= RESIDUE * root.length;
    x[i] = by_group[labels[i]] > RESIDUE ? chosen[i] : 0.0;
  }
  if (thread < n) multipliers[start * n + thread] = scale * small.multipliers[thread];
  if (thread == 0) thresholds[start] = scale * root.threshold, hard[start] = failed || is_tied;
}

__device__ double distance_between(const double* left, const double* right, Index count) {
  auto square = [&](Index i) { return (left[i] - right[i]) * (left[i] - right[i]); };
  return sqrt(sum_over(count, square));
}

__device__ double group_norm(const double* x, const Groups& groups) {
  double sum = 0;
  sum_groups(
      groups, {0, groups.n_groups}, [&](Index i) { return x[i] * x[i]; },
      [&](Index group, double squares) { sum += groups.weights[group] * sqrt(squares); });
  return block_sum(sum);
}

KERNEL assess_iteration(const double* gradients, const double* ps, const double* last_ps,
                        const double* leads, Index n_rows, const double* qs, const double* last_qs,
                        const Index* labels, const Index* members, const Index* bounds,
                        const Index* by_weight, const double* weights, Index n_groups,
                        Index n_entries, const double* thresholds, const double* last_values,
                        const double* last_streaks, const double* last_flags,
                        const bool* p_hard, const bool* q_hard,
                        Index gain_rule, double tol, Index momentum, double* values,
                        bool* converged, double* streaks, double* next_leads, double* flags) {
  const Index start = blockIdx.x, rows = start * n_rows, entries = start * n_entries;
  const double *p = ps + rows, *last_p = last_ps + rows, *lead = leads + rows;
  const double *q = qs + entries, *last_q = last_qs + entries;
  const double of_p =
      greater(distance_between(p, last_p, n_rows), distance_between(p, lead, n_rows));
  const double of_q = distance_between(q, last_q, n_entries);
  const double value = sum_over(n_rows, [&](Index i) { return p[i] * gradients[rows + i]; });
  const double onward =
      sum_over(n_rows, [&](Index i) { return (p[i] - lead[i]) * (p[i] - last_p[i]); });

  double gain = gain_rule == ANY_GAIN ? 0.0 : value - last_values[start];
  if (gain_rule == GAIN_AT_FIXED_RADIUS)
    gain -= thresholds[start] * (group_norm(q, GROUPS) - group_norm(last_q, GROUPS));
  const double streak = gain >= -1e-13 * value && onward >= 0 ? last_streaks[start] + 1 : 0.0;
  const double push = momentum && streak > 1 ? (streak - 1) / (streak + 2) : 0.0;
  for (Index i = threadIdx.x; i < n_rows; i += THREADS)
    next_leads[rows + i] = p[i] + push * (p[i] - last_p[i]);
  if (threadIdx.x == 0) {
    const bool has_converged = of_p <= tol && of_q <= tol;
    values[start] = value, streaks[start] = streak, converged[start] = has_converged;
    const Index earlier = (Index)last_flags[start] % (1 << 2 * (ITERATIONS_PER_READ - 1));
    flags[start] = 4 * earlier + 2 * (p_hard[start] || q_hard[start]) + !has_converged;
  }
}
