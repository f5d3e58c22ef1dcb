// Group soft-thresholding at the root. Twin: solver/root_search.py, which
// explains breakpoints, distances, depth and the ramp. The twin sorts; this bisects.
// The constants come from accel/interface.py.
//
// Vectors are stored as T, but all arithmetic is in double: nearly equal norms cancel in float.
#include "block.cuh"

struct Groups {
  const Index* labels;     // each entry's group
  const Index* members;    // the entries, group after group
  const Index* bounds;     // where each group starts in `members`, then n_entries
  const Index* by_weight;  // the groups, lightest first
  const double* weights;
  Index n_groups, n_entries;

  // The threads that share one group's sum.
  __device__ int team() const { return n_entries >= 16 * n_groups ? WARP : 1; }
};

// The Groups made of a kernel's parameters of the same names.
#define GROUPS Groups{labels, members, bounds, by_weight, weights, n_groups, n_entries}

// Call use(group, the sum of term(entry) over its entries) once for each group in the range.
template <typename Term, typename Use>
__device__ void sum_groups(const Groups& groups, Range range, Term term, Use use) {
  const int team = groups.team(), rank = threadIdx.x % team;
  for (Index group = range.first + threadIdx.x / team; group < range.stop; group += THREADS / team) {
    double sum = 0;
    for (Index at = groups.bounds[group] + rank; at < groups.bounds[group + 1]; at += team)
      sum += term(groups.members[at]);
    if (team > 1) sum = warp_sum(sum);
    if (rank == 0) use(group, sum);
  }
}

// Store the breakpoints of a range of groups, and return the top one.
template <typename Entry>
__device__ double store_breakpoints(const Entry* z, const Groups& groups, Range range,
                                    double* breakpoints) {
  double top = 0;
  sum_groups(
      groups, range, [&](Index entry) { return (double)z[entry] * z[entry]; },
      [&](Index group, double squares) {
        const double breakpoint = sqrt(squares) / groups.weights[group];
        breakpoints[group] = breakpoint;
        top = greater(top, breakpoint);
      });
  return block_max(top);
}

// The groups' distances: from their breakpoints, or from the ramp if that is set.
struct Distances {
  const double* breakpoints;
  double top;
  const double* ramp;

  __device__ double operator()(Index group) const {
    if (ramp) return ramp[group];
    const double distance = (top - breakpoints[group]) / (top > 0 ? top : 1.0);
    return distance > TIE_TOLERANCE ? distance : 0.0;
  }
};

// Over the groups that survive a depth: three weighted moments, and the distances on either side of
// it.
struct Moments {
  double mass = 0, first = 0, second = 0, below = 0, above = 1;

  __device__ Moments over_block() const {
    return {block_sum(mass), block_sum(first), block_sum(second), block_max(below),
            -block_max(-above)};
  }
};

// Bisection, one pass over the distances at a time, so that one block or many can make the passes.
// A last pass measures what the root leaves, which cancels less than deriving it would.
struct Search {
  enum Phase { BISECTING, MEASURING, DONE };
  Phase phase = BISECTING;
  int passes = 0;
  double low = 0, high = 1, depth = 0.5;
  double group_norm = 0, squared_norm = 0;

  __device__ Moments pass(const Distances& distances, const double* weights, Range range) const {
    Moments sums;
    for (Index group = range.first + threadIdx.x; group < range.stop; group += THREADS) {
      const double distance = distances(group);
      if (distance >= depth) {
        sums.above = lesser(sums.above, distance);
        continue;
      }
      const double mass = weights[group] * weights[group];
      const double value = phase == MEASURING ? depth - distance : distance;
      sums.mass += mass;
      sums.first += mass * value;
      sums.second += mass * value * value;
      sums.below = greater(sums.below, distance);
    }
    return sums.over_block();
  }

  // `floor` is relative to the top breakpoint.
  __device__ void advance(const Moments& sums, double radius, double floor) {
    if (phase == MEASURING) {
      group_norm = sums.first, squared_norm = sums.second, phase = DONE;
      return;
    }
    const double mean = sums.first / sums.mass, variance = sums.second / sums.mass - mean * mean;
    const double squared = radius * radius, spare = sums.mass - squared;
    const double floor_depth = floor > 0 ? mean + radius * floor / sums.mass : 0.0;
    auto binds = [&](double at) {
      return at > 0 && spare * (at - mean) * (at - mean) >= squared * variance;
    };
    auto deep_enough = [&](double at) { return binds(at) && at >= floor_depth; };

    // The ends snap to distances, so the search stops as soon as the survivors are known.
    const bool within = deep_enough(sums.above);
    const bool too_few = !within && sums.above < 1, too_many = within && deep_enough(sums.below);
    if (too_few) low = sums.above;
    if (too_many) high = sums.below;
    if ((too_few || too_many) && low < high && ++passes < MAX_PASSES) {
      const double middle = (low + high) / 2;
      depth = middle > low ? middle : high;
      return;
    }

    depth = sums.above;
    if (within && binds(sums.below))
      depth = sums.below;
    else if (within && spare > 1e-14 * squared)
      depth = greater(sums.below, mean + radius * sqrt(greater(variance, 0.0) / spare));
    if (within) depth = lesser(greater(depth, floor_depth), 1.0);
    phase = MEASURING;
  }
};

// Rank the tied top groups by weight, then position, as distances. Returns how many tie.
__device__ Index store_ramp(const Distances& distances, const Groups& groups, double* ramp) {
  __shared__ Index counts[THREADS];
  const Range piece = piece_of(groups.n_groups, (groups.n_groups - 1) / THREADS + 1, threadIdx.x);
  Index count = 0;
  for (Index at = piece.first; at < piece.stop; ++at) count += distances(groups.by_weight[at]) == 0;
  counts[threadIdx.x] = count;
  __syncthreads();
  Index rank = 0, n_tied = 0;
#pragma unroll 1
  for (int thread = 0; thread < THREADS; ++thread) {
    if (thread == (int)threadIdx.x) rank = n_tied;
    n_tied += counts[thread];
  }
  for (Index at = piece.first; at < piece.stop; ++at) {
    const Index group = groups.by_weight[at];
    ramp[group] = distances(group) == 0 ? RAMP_HEIGHT * rank++ / n_tied : 1.0;
  }
  __syncthreads();
  return n_tied;
}

struct Root {
  Distances distances;
  double depth, gain;
  double threshold, length, value;

  // x = factor * z on the group: exactly zero if it is dropped.
  __device__ double factor(Index group) const {
    const double left = depth - distances(group), breakpoint = distances.breakpoints[group];
    return left > 0 && breakpoint > 0 ? left * (gain / breakpoint) : 0.0;
  }

  template <typename In, typename Out>
  __device__ void apply(const In* z, const Groups& groups, Range entries, Out* x) const {
    for (Index entry = entries.first + threadIdx.x; entry < entries.stop; entry += THREADS)
      x[entry] = Out(z[entry] * factor(groups.labels[entry]));
  }
};

__device__ double relative_floor(double floor, const Distances& distances) {
  return floor / (distances.top > 0 ? distances.top : 1.0);
}

// From a finished search: break a tie for the top if no threshold can, and normalise.
__device__ Root settle(Search search, Distances distances, const Groups& groups, double radius,
                       double floor, double* ramp) {
  const double threshold = distances.top * (1 - search.depth);
  const double shrunk_norm = distances.top * sqrt(search.squared_norm);
  const double length = greater(shrunk_norm, floor);
  if (search.depth == 0 && distances.top > 0) {
    const Index n_tied = store_ramp(distances, groups, ramp);
    distances.ramp = ramp;
    search = Search();
    while (search.phase != Search::DONE) {
      search.advance(search.pass(distances, groups.weights, {0, groups.n_groups}), radius, 0);
      // If even the lightest is heavier than the radius, take it alone.
      if (search.depth == 0) search.depth = RAMP_HEIGHT / (2 * n_tied);
    }
  }
  const double scale = search.squared_norm > 0 ? sqrt(search.squared_norm) : 1.0;
  const double group_norm = search.group_norm / scale;
  double reach = shrunk_norm >= floor ? 1.0 : shrunk_norm / length;
  if (reach * group_norm > radius * (1 + 1e-12)) reach = radius / group_norm;
  const double along = length > 0 ? shrunk_norm * shrunk_norm / length : 0.0;
  const double value = radius * threshold + (length + along) / 2;
  return {distances, search.depth, reach / scale, threshold, length, value};
}

// The whole of one problem in one block. `breakpoints` and `ramp` have room for each group.
template <typename In, typename Out>
__device__ Root shrink_in_block(const In* z, const Groups& groups, double radius, double floor,
                                double* breakpoints, double* ramp, Out* x) {
  const Distances distances = {breakpoints, store_breakpoints(z, groups, {0, groups.n_groups},
                                                              breakpoints), nullptr};
  Search search;
  while (search.phase != Search::DONE) {
    const Moments sums = search.pass(distances, groups.weights, {0, groups.n_groups});
    search.advance(sums, radius, relative_floor(floor, distances));
  }
  const Root root = settle(search, distances, groups, radius, floor, ramp);
  root.apply(z, groups, {0, groups.n_entries}, x);
  return root;
}

// figures[0..2] = threshold, length, value
__device__ void store_figures(const Root& root, double* figures) {
  if (threadIdx.x == 0) figures[0] = root.threshold, figures[1] = root.length,
      figures[2] = root.value;
}
