// What an iteration of ALS does besides its two products. T is double.
// Twins: usual_half_step in solver/half_step.py, and assess_iteration in solver/als.py.
#include "dual_newton.cuh"
#include "phases.cuh"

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
// Each phase leaves the next one a number for each constraint, and the peak or the squared norm.
// `partials` is (batch, 3, n_constraints + 1, n_pieces).
KERNEL project(const double* gradients, const double* basis, Index n_constraints, Index n_entries,
               Index n_pieces, int* counters, double* partials, double* xs, double* multipliers) {
  __shared__ double along[MAX_CONSTRAINTS];
  const int n = (int)n_constraints;
  in_pieces<4>(n_pieces, counters, [&](int phase, Index start, Index piece) {
    const Range range = share_of(n_entries, n_pieces, piece);
    const Index count = range.stop - range.first, size = (n + 1) * n_pieces;
    const double *gradient = gradients + start * n_entries + range.first, *rows = basis + range.first;
    double *x = xs + start * n_entries + range.first, *ours = partials + (3 * start + phase) * size;
    const double* earlier = ours - size;
    auto last_of = [&](Index other) { return earlier[n * n_pieces + other]; };

    if (phase == 3) {
      const double length = divisor(sqrt(sum_over(n_pieces, last_of)));
      for (Index i = threadIdx.x; i < count; i += THREADS) x[i] /= length;
      return;
    }
    const double* source = phase < 2 ? gradient : x;
    if (phase > 0) {
      const double peak = phase == 1 ? divisor(max_over(n_pieces, last_of)) : 1.0;
      sum_by_warps(
          n, n_pieces, [&](int row, Index other) { return earlier[row * n_pieces + other]; },
          [&](int row, double sum) {
            along[row] = sum;
            if (phase == 1 && piece == 0) multipliers[start * n + row] = sum;
          });
      for (Index i = threadIdx.x; i < count; i += THREADS) {
        double part = 0;
        for (int row = 0; row < n; ++row) part += along[row] * rows[row * n_entries + i];
        x[i] = (source[i] - part) / peak;
      }
      source = x;
    }
    const double last = phase == 0 ? max_over(count, [&](Index i) { return fabs(source[i]); })
                                   : sum_over(count, [&](Index i) { return x[i] * x[i]; });
    if (threadIdx.x == 0) ours[n * n_pieces + piece] = last;
    if (phase < 2)
      sum_by_warps(
          n, count, [&](int row, Index i) { return rows[row * n_entries + i] * source[i]; },
          [&](int row, double sum) { ours[row * n_pieces + piece] = sum; });
  });
}

// The half-step under `radius`, or under `count` if that is positive. One block takes one start.
// `scratch` is (batch, 2 * n_entries + (4 + n_constraints) * n_groups).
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

__device__ double group_norm(const double* x, const Groups& groups, Range range) {
  double sum = 0;
  sum_groups(
      groups, range, [&](Index i) { return x[i] * x[i]; },
      [&](Index group, double squares) { sum += groups.weights[group] * sqrt(squares); });
  return sum;
}

// `partials` is (batch, N_SUMS, n_pieces).
KERNEL assess_iteration(const double* gradients, const double* ps, const double* last_ps,
                        const double* leads, Index n_rows, const double* qs, const double* last_qs,
                        const Index* labels, const Index* members, const Index* bounds,
                        const Index* by_weight, const double* weights, Index n_groups,
                        Index n_entries, const double* thresholds, const double* last_values,
                        const double* last_streaks, const double* last_flags,
                        const bool* p_hard, const bool* q_hard,
                        Index gain_rule, double tol, Index momentum, Index n_pieces, int* counters,
                        double* partials, double* values, bool* converged, double* streaks,
                        double* next_leads, double* flags) {
  enum { P_MOVE, LEAD_MOVE, Q_MOVE, VALUE, ONWARD, RADIUS_MOVE, N_SUMS };
  __shared__ double totals[N_SUMS];
  in_pieces<2>(n_pieces, counters, [&](int phase, Index start, Index piece) {
    const double *p = ps + start * n_rows, *last_p = last_ps + start * n_rows;
    const double *q = qs + start * n_entries, *last_q = last_qs + start * n_entries;
    const Range rows = share_of(n_rows, n_pieces, piece);
    double* ours = partials + start * N_SUMS * n_pieces;
    if (phase == 0) {
      double sums[N_SUMS] = {};
      for (Index i = rows.first + threadIdx.x; i < rows.stop; i += THREADS) {
        const double move = p[i] - last_p[i], miss = p[i] - leads[start * n_rows + i];
        sums[P_MOVE] += move * move, sums[LEAD_MOVE] += miss * miss, sums[ONWARD] += miss * move;
        sums[VALUE] += p[i] * gradients[start * n_rows + i];
      }
      const Range entries = share_of(n_entries, n_pieces, piece);
      for (Index i = entries.first + threadIdx.x; i < entries.stop; i += THREADS)
        sums[Q_MOVE] += (q[i] - last_q[i]) * (q[i] - last_q[i]);
      const Range some = share_of(n_groups, n_pieces, piece);
      if (gain_rule == GAIN_AT_FIXED_RADIUS)
        sums[RADIUS_MOVE] = group_norm(q, GROUPS, some) - group_norm(last_q, GROUPS, some);
#pragma unroll
      for (int kind = 0; kind < N_SUMS; ++kind) {
        const double sum = block_sum(sums[kind]);
        if (threadIdx.x == 0) ours[kind * n_pieces + piece] = sum;
      }
      return;
    }

    sum_by_warps(
        N_SUMS, n_pieces, [&](int kind, Index other) { return ours[kind * n_pieces + other]; },
        [&](int kind, double sum) { totals[kind] = sum; });
    const double value = totals[VALUE], rise = gain_rule == ANY_GAIN ? 0.0 : value - last_values[start];
    const double gain = rise - thresholds[start] * totals[RADIUS_MOVE];
    const double streak = gain >= -1e-13 * value && totals[ONWARD] >= 0 ? last_streaks[start] + 1 : 0.0;
    const double push = momentum && streak > 1 ? (streak - 1) / (streak + 2) : 0.0;
    for (Index i = rows.first + threadIdx.x; i < rows.stop; i += THREADS)
      next_leads[start * n_rows + i] = p[i] + push * (p[i] - last_p[i]);
    if (threadIdx.x == 0 && piece == 0) {
      bool has_converged = true;
      for (int kind = P_MOVE; kind <= Q_MOVE; ++kind) has_converged &= sqrt(totals[kind]) <= tol;
      values[start] = value, streaks[start] = streak, converged[start] = has_converged;
      const Index earlier = (Index)last_flags[start] % (1 << 2 * ITERATIONS_PER_READ);
      flags[start] = 4 * earlier + 2 * (p_hard[start] || q_hard[start]) + !has_converged;
    }
  });
}
