"""The half-step's Numba kernels, and their launchers.

The twins are the solver's functions of the same names, and solver/root_search.py explains them.
A twin sorts the distances, whereas a kernel selects among them in linear time. A launcher returns
None if there is a tie for the top that no threshold can break, which is left to the twin.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from smca_accel.accel.cpu.compiling import allocating_helper, helper, kernel
from smca_accel.accel.cpu.simd import clear, zeros
from smca_accel.accel.interface import (
    COUNT_MARGIN,
    DAMPING,
    MAX_BACKTRACKS,
    OVERLAP_TOLERANCE,
    RESIDUE,
    SUFFICIENT_DECREASE,
    TIE_TOLERANCE,
    WARM_NEWTON_STEPS,
    WORST_OVERLAP_TOLERANCE,
    DualPoint,
    Shrunk,
    UsualStep,
)
from smca_accel.backend import Array, backend_of, to_host
from smca_accel.data.partition import Partition, Range, ranges
from smca_accel.threads import map_in_order

# A task of fewer entries ends before another thread has woken up.
_MIN_TASK_ENTRIES = 1 << 14
_MOST_PROJECTED = 1 << 14


class Groups(NamedTuple):
    members: np.ndarray  # the entries, group after group
    bounds: np.ndarray  # where each group starts in `members`, then the number of entries
    weights: np.ndarray


class KernelRoot(NamedTuple):
    threshold: float  # NaN for a tie
    length: float
    value: float
    survivors: np.ndarray


@kernel
def store_shrunk(
    z: np.ndarray,
    groups: Groups,
    radius: float,
    floor: float,
    x: np.ndarray,
    breakpoints: np.ndarray,
) -> KernelRoot:
    """Overwrite `x` and `breakpoints`."""
    members, bounds, weights = groups
    top = 0.0
    for group in range(len(weights)):
        squares = 0.0
        for at in range(bounds[group], bounds[group + 1]):
            squares += z[members[at]] * z[members[at]]
        breakpoints[group] = group_breakpoint = np.sqrt(squares) / weights[group]
        top = max(top, group_breakpoint)
    scale = top if top > 0 else 1.0
    distances = zeros(len(weights), 0.0)
    for group in range(len(weights)):
        distance = (top - breakpoints[group]) / scale
        distances[group] = distance if distance > TIE_TOLERANCE else 0.0
    depth = _depth(distances, weights, radius, floor / scale)

    survivors, count, first, second = zeros(len(weights), 0), 0, 0.0, 0.0
    for group in range(len(weights)):
        if distances[group] < depth and breakpoints[group] > 0:
            left, mass = depth - distances[group], weights[group] * weights[group]
            first, second = first + mass * left, second + mass * left * left
            survivors[count], count = group, count + 1
    shrunk_norm = top * np.sqrt(second)
    length = max(shrunk_norm, floor)
    gain = top / length if length > 0 else 0.0
    # A top group heavier than the radius can take only part of the unit norm.
    if gain * first > radius * (1 + 1e-12):
        gain = radius / first
    clear(x)
    for group in survivors[:count]:
        factor = (depth - distances[group]) * (gain / breakpoints[group])
        for at in range(bounds[group], bounds[group + 1]):
            x[members[at]] = z[members[at]] * factor

    threshold = top * (1 - depth) if depth > 0 or top == 0 else np.nan
    along = shrunk_norm * shrunk_norm / length if length > 0 else 0.0
    return KernelRoot(
        threshold, length, radius * threshold + (length + along) / 2, survivors[:count]
    )


@allocating_helper
def _depth(distances: np.ndarray, weights: np.ndarray, radius: float, floor: float) -> float:
    """Find the two neighbouring distances between which the depth lies, and then solve for it."""
    undecided, masses, count = (
        zeros(len(distances), 0.0),
        zeros(len(distances), 0.0),
        len(distances),
    )
    for group in range(count):
        undecided[group], masses[group] = distances[group], weights[group] * weights[group]
    known, below, above = (0.0, 0.0, 0.0), 0.0, 1.0
    while count:
        pivot = undecided[count * 3 // 8]
        mass, first, second = known
        for at in range(count):
            distance = undecided[at]
            counted_mass = masses[at] * (distance <= pivot)
            mass = mass + counted_mass
            first = first + counted_mass * distance
            second = second + counted_mass * distance * distance
        moments = mass, first, second
        deep = _binds(moments, radius, pivot) and pivot >= _floor_depth(moments, radius, floor)
        if deep or pivot >= 1:
            above = pivot
        else:
            known, below = moments, pivot
        n_left = 0
        for at in range(count):  # without a branch, which would be mispredicted
            distance = undecided[at]
            undecided[n_left], masses[n_left] = distance, masses[at]
            n_left += (distance > below) & (distance < above) if known[0] else distance < above
        count = n_left

    mass, first, second = known
    mean, spare = first / mass, mass - radius * radius
    depth = above
    if _binds(known, radius, below):
        depth = below
    elif _binds(known, radius, above) and spare > 1e-14 * radius * radius:
        depth = max(below, mean + radius * np.sqrt(max(second / mass - mean * mean, 0.0) / spare))
    return min(max(depth, _floor_depth(known, radius, floor)), 1.0)


@helper
def _binds(moments: tuple[float, float, float], radius: float, depth: float) -> bool:
    """Return whether the groups with these moments reach the radius at this depth."""
    mass, first, second = moments
    mean, squared = first / mass, radius * radius
    variance = second / mass - mean * mean
    return depth > 0 and (mass - squared) * (depth - mean) * (depth - mean) >= squared * variance


@helper
def _floor_depth(moments: tuple[float, float, float], radius: float, floor: float) -> float:
    return (moments[1] + radius * floor) / moments[0] if floor > 0 else 0.0


@kernel
def improve(
    gradient: np.ndarray,
    groups: Groups,
    basis: np.ndarray,
    radius: float,
    floor: float,
    slack: float,
    max_steps: int,
    multipliers: np.ndarray,
    x: np.ndarray,
    breakpoints: np.ndarray,
    overlaps: np.ndarray,
) -> tuple[float, float, float, bool]:
    """Update the last four arrays. Return the root's three scalars, and whether x is orthogonal."""
    n, z, step = len(basis), zeros(len(gradient), 0.0), zeros(len(basis), 0.0)
    share, length, slope, before, reach, steps, backtracks = 0.0, 0.0, 0.0, np.inf, np.inf, 0, 0
    # Each turn tries a share of the step: first none, to evaluate the starting point.
    while True:
        for entry in range(len(z)):
            z[entry] = gradient[entry]
        for row in range(n):
            multiplier, constraint = multipliers[row] + share * step[row], basis[row]
            for entry in range(len(z)):
                z[entry] -= multiplier * constraint[entry]
        root = store_shrunk(z, groups, radius, floor, x, breakpoints)
        too_long = root.value > before * (1 + 1e-14) - SUFFICIENT_DECREASE * share * slope
        backtracks += too_long
        if too_long and backtracks < MAX_BACKTRACKS:
            share /= 4
            reach = 2 * share * length
            continue

        noise = 1e-15 * root.threshold / (root.length if root.length > 0 else 1.0)
        tolerance = OVERLAP_TOLERANCE + min(noise, WORST_OVERLAP_TOLERANCE) + slack
        orthogonal = True
        for row in range(n):
            multipliers[row] += share * step[row]
            overlaps[row] = _dot_on(root.survivors, groups, basis[row], x)
            orthogonal &= abs(overlaps[row]) <= tolerance
        stuck = too_long or root.length == 0 or np.isnan(root.threshold)
        if orthogonal or stuck or steps == max_steps:
            return root.threshold, root.length, root.value, orthogonal

        _store_step(z, groups, basis, radius, floor, root, breakpoints, overlaps, step)
        length = slope = 0.0
        for row in range(n):
            length, slope = length + step[row] * step[row], slope + step[row] * overlaps[row]
        length = np.sqrt(length)
        share = reach / length if length > reach else 1.0
        before, reach, steps, backtracks = root.value, 4 * reach, steps + 1, 0


@helper
def _dot_on(chosen: np.ndarray, groups: Groups, left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for group in chosen:
        for at in range(groups.bounds[group], groups.bounds[group + 1]):
            total += left[groups.members[at]] * right[groups.members[at]]
    return total


@allocating_helper
def _store_step(
    z: np.ndarray,
    groups: Groups,
    basis: np.ndarray,
    radius: float,
    floor: float,
    root: KernelRoot,
    breakpoints: np.ndarray,
    overlaps: np.ndarray,
    step: np.ndarray,
) -> None:
    n, mass = len(basis), 0.0
    hessian, column, along = zeros(n * n, 0.0), zeros(n, 0.0), zeros(n, 0.0)
    drift, scale = zeros(n, 0.0), zeros(n, 0.0)
    for group in root.survivors:
        weight, lost = groups.weights[group], root.threshold / breakpoints[group]
        mass += weight * weight
        clear(along)
        for entry in groups.members[groups.bounds[group] : groups.bounds[group + 1]]:
            direction = z[entry] / (breakpoints[group] * weight)
            for row in range(n):
                column[row] = basis[row, entry]
                along[row] += column[row] * direction
                scale[row] += column[row] * column[row]
            _add_outer(hessian, 1 - lost, column)
        _add_outer(hessian, lost, along)
        for row in range(n):
            drift[row] += along[row] * weight

    on_sphere, squares = 1.0 if root.length > floor else 0.0, 0.0
    room = mass - on_sphere * radius * radius
    for row in range(n):
        drift[row] -= radius * on_sphere * overlaps[row]
        scale[row] = np.sqrt(max(scale[row], 1e-24))
        step[row] = overlaps[row] / scale[row] if abs(overlaps[row]) > OVERLAP_TOLERANCE / 10 else 0
        squares += step[row] * step[row]
    _add_outer(hessian, -on_sphere, overlaps)
    _add_outer(hessian, -1 / room if root.threshold > 0 and room > 1e-12 else 0.0, drift)
    for row in range(n):
        for other in range(n):
            hessian[n * row + other] /= scale[row] * scale[other]
        hessian[n * row + row] += DAMPING * np.sqrt(squares) + 1e-12
    _solve(hessian, step)
    for row in range(n):
        step[row] *= root.length / scale[row]


@helper
def _add_outer(matrix: np.ndarray, factor: float, vector: np.ndarray) -> None:
    for row in range(len(vector)):
        scaled = factor * vector[row]
        if scaled != 0:  # earlier components are mostly zero
            for column in range(np.uint64(len(vector))):
                matrix[np.uint64(len(vector) * row) + column] += scaled * vector[column]


@helper
def _solve(matrix: np.ndarray, vector: np.ndarray) -> None:
    """Solve a positive-definite system in place, without pivoting. Numba's solver needs SciPy."""
    n = len(vector)
    for pivot in range(n):
        for row in range(n):
            if row != pivot:
                ratio = matrix[n * row + pivot] / matrix[n * pivot + pivot]
                vector[row] -= ratio * vector[pivot]
                for column in range(pivot, n):
                    matrix[n * row + column] -= ratio * matrix[n * pivot + column]
    for row in range(n):
        vector[row] /= matrix[n * row + row]


@kernel
def store_usual_step(
    given: np.ndarray,
    groups: Groups,
    basis: np.ndarray,
    radius: float,
    count: int,
    relative_floor: float,
    slack: float,
    max_steps: int,
    multipliers: np.ndarray,
    x: np.ndarray,
    held: np.ndarray,
) -> tuple[float, bool]:
    """Update the last three arrays. Return the threshold, and whether the step is hard."""
    members, bounds, weights = groups
    gradient, z, breakpoints = zeros(len(x), 0.0), zeros(len(x), 0.0), zeros(len(weights), 0.0)
    peak = squares = top = 0.0
    for entry in range(len(x)):
        peak = max(peak, abs(given[entry]))
    if not peak > 0:
        return np.nan, True
    # Normalise in two stages, so that no scale overflows when it is squared.
    for entry in range(len(x)):
        squares += (given[entry] / peak) * (given[entry] / peak)
    scale = peak * np.sqrt(squares)
    for entry in range(len(x)):
        z[entry] = gradient[entry] = given[entry] / scale
    for row in range(len(basis)):
        multipliers[row] /= scale
        for entry in range(len(x) if count else 0):
            z[entry] -= multipliers[row] * basis[row, entry]
    for group in range(len(weights)):
        squares = free = 0.0
        for at in range(bounds[group], bounds[group + 1]):
            squares += gradient[members[at]] * gradient[members[at]]
            free += z[members[at]] * z[members[at]] * (1 - held[members[at]])
        top, breakpoints[group] = max(top, squares), np.sqrt(free) / weights[group]
    if count:
        radius = _radius_for_count(breakpoints, weights, count)
    if np.isnan(radius):
        return np.nan, True
    floor, overlaps = relative_floor * np.sqrt(top), zeros(len(basis), 0.0)
    threshold, length, _, orthogonal = improve(
        gradient,
        groups,
        basis,
        radius,
        floor,
        slack,
        max_steps,
        multipliers,
        z,
        breakpoints,
        overlaps,
    )
    total = 0.0
    for group in range(len(weights)):
        squares = 0.0
        for at in range(bounds[group], bounds[group + 1]):
            squares += z[members[at]] * z[members[at]]
        total += squares
        is_held = length > 0 and abs(breakpoints[group] - threshold) <= RESIDUE * length
        for at in range(bounds[group], bounds[group + 1]):
            x[members[at]] = z[members[at]] if squares > RESIDUE * RESIDUE else 0.0
            held[members[at]] = is_held
    for row in range(len(basis)):
        multipliers[row] *= scale
    return scale * threshold, not (orthogonal and np.sqrt(total) > 1 - 1e-12)


@allocating_helper
def _radius_for_count(breakpoints: np.ndarray, weights: np.ndarray, count: int) -> float:
    """Return NaN if the groups tie for the top. This overwrites the breakpoints by distances."""
    distances, undecided, top = breakpoints, zeros(len(weights), 0.0), 0.0
    for group in range(len(weights)):
        top = max(top, breakpoints[group])
    for group in range(len(weights)):
        distance = (top - breakpoints[group]) / (top if top > 0 else 1.0)
        undecided[group] = distances[group] = distance if distance > TIE_TOLERANCE else 0.0
    # Select the distance of the first group that is left out.
    cut, rank, n_undecided = 1.0, count, len(weights) if count < len(weights) else 0
    while n_undecided:
        cut, n_nearer, n_within = undecided[n_undecided // 2], 0, 0
        for at in range(n_undecided):
            n_nearer, n_within = n_nearer + (undecided[at] < cut), n_within + (undecided[at] <= cut)
        if n_nearer <= rank < n_within:
            break
        sign, n_left = 1.0 if rank < n_nearer else -1.0, 0
        for at in range(n_undecided):  # without a branch, which would be mispredicted
            undecided[n_left] = distance = undecided[at]
            n_left += sign * distance < sign * cut
        rank, n_undecided = rank if sign > 0 else rank - n_within, n_left
    last_in = first = second = 0.0
    for group in range(len(weights)):
        distance = distances[group]
        if distance < cut * (1 - TIE_TOLERANCE) - TIE_TOLERANCE:
            last_in = max(last_in, distance)
    for group in range(len(weights)):
        left = max(cut - COUNT_MARGIN * (cut - last_in) - distances[group], 0.0)
        first += left * weights[group] * weights[group]
        second += left * left * weights[group] * weights[group]
    return first / np.sqrt(second) if second > 0 else np.nan


@kernel
def store_projected(
    gradients: np.ndarray, basis: np.ndarray, x: np.ndarray, multipliers: np.ndarray
) -> None:
    """Overwrite `x` by the unit vectors along what `basis` leaves, and `multipliers` too."""
    n_entries = np.uint64(x.shape[1])
    for start in range(np.uint64(len(x))):
        peak = squares = 0.0
        for entry in range(n_entries):
            peak = max(peak, abs(gradients[start, entry]))
        for entry in range(n_entries):
            x[start, entry] = gradients[start, entry] / (peak if peak > 0 else 1.0)
        # Twice, or the remainder of a vector that lies nearly in the basis is not orthogonal.
        for turn in range(2):
            for row in range(np.uint64(len(basis))):
                along = 0.0
                for entry in range(n_entries):
                    along += basis[row, entry] * x[start, entry]
                for entry in range(n_entries):
                    x[start, entry] -= along * basis[row, entry]
                if turn == 0:
                    multipliers[start, row] = along * peak
        for entry in range(n_entries):
            squares += x[start, entry] * x[start, entry]
        for entry in range(n_entries if squares > 0 else np.uint64(0)):
            x[start, entry] /= np.sqrt(squares)


def shrink(
    z: Array, groups: Partition, weights: Array, radius: Array, floor: Array | float = 0.0
) -> Shrunk | None:
    layout, vectors = layout_of(groups, weights), on_host(z)
    radii, floors = _per_start(radius), _per_start(0 * radius + floor)
    x, breakpoints = np.empty(z.shape), np.empty((len(vectors), groups.n_groups))

    def run(i: int) -> tuple[float, ...]:
        return store_shrunk(vectors[i], layout, radii[i], floors[i], x[i], breakpoints[i])[:3]

    figures = _for_each_start(run, *x.shape)
    return _shrunk(backend_of(z).asarray, x, breakpoints, figures)


def minimise_dual(
    gradient: Array,
    groups: Partition,
    weights: Array,
    basis: Array,
    radius: Array,
    floor: Array,
    slack: Array,
    wanted: Array,
    multipliers: Array,
    max_steps: int,
) -> DualPoint | None:
    gradients, problem = on_host(gradient), (layout_of(groups, weights), on_host(basis))
    steps = [max_steps * is_wanted for is_wanted in _per_start(wanted)]
    options = list(zip(*map(_per_start, (radius, floor, slack)), steps, strict=True))
    improved, overlaps = on_host(multipliers).copy(), np.empty(multipliers.shape)
    x, breakpoints = np.empty(gradient.shape), np.empty((len(gradients), groups.n_groups))

    def run(i: int) -> tuple[float, ...]:
        return improve(
            gradients[i], *problem, *options[i], improved[i], x[i], breakpoints[i], overlaps[i]
        )

    figures, asarray = _for_each_start(run, *x.shape), backend_of(gradient).asarray
    if (shrunk := _shrunk(asarray, x, breakpoints, figures)) is None:
        return None
    return DualPoint(asarray(improved), shrunk, asarray(overlaps), asarray(figures[:, 3:] > 0))


def usual_half_step(
    gradient: Array,
    groups: Partition,
    weights: Array,
    basis: Array,
    radius: float | None,
    count: int | None,
    floor: float,
    slack: float,
    *last: Array,
) -> UsualStep | None:
    if radius is None and count is None:
        return _projected(gradient, basis, UsualStep(*last))
    gradients, problem = on_host(gradient), (layout_of(groups, weights), on_host(basis))
    options = float(radius or 0), int(count or 0), float(floor), float(slack), WARM_NEWTON_STEPS
    x, multipliers, held = (
        np.empty(gradients.shape),
        on_host(last[1]).copy(),
        on_host(last[3]).copy(),
    )

    def run(i: int) -> tuple[float, bool]:
        return store_usual_step(gradients[i], *problem, *options, multipliers[i], x[i], held[i])

    if np.isnan(figures := _for_each_start(run, *gradient.shape)).any():
        return None
    if (hard := figures[:, 1:] > 0).any():
        x = np.where(hard, on_host(last[0]), x)
    return UsualStep(
        *map(backend_of(gradient).asarray, (x, multipliers, figures[:, :1], held, hard))
    )


def _projected(gradient: Array, basis: Array, last: UsualStep) -> UsualStep | None:
    """Take the half-step without a limit, unless it is large enough for BLAS to be quicker."""
    (batch, n_entries), n_constraints = gradient.shape, basis.shape[0]
    if batch * n_entries * n_constraints > _MOST_PROJECTED:
        return None
    x, multipliers = np.empty(gradient.shape), np.empty((batch, n_constraints))
    store_projected(on_host(gradient), on_host(basis), x, multipliers)
    asarray = backend_of(gradient).asarray
    return last._replace(x=asarray(x), multipliers=asarray(multipliers))


def _for_each_start(run: Callable[[int], Any], batch: int, n_entries: int) -> np.ndarray:
    def run_some(starts: Range) -> list[Any]:
        return [run(start) for start in range(*starts)]

    tasks = ranges(batch, -(-_MIN_TASK_ENTRIES // n_entries))
    return np.array([row for rows in map_in_order(run_some, tasks) for row in rows])


def _shrunk(
    asarray: Any, x: np.ndarray, breakpoints: np.ndarray, figures: np.ndarray
) -> Shrunk | None:
    if np.isnan(figures).any():
        return None
    return Shrunk(
        *map(asarray, (x, breakpoints, figures[:, 0:1], figures[:, 1:2], figures[:, 2:3]))
    )


def layout_of(groups: Partition, weights: Array) -> Groups:
    # Unsigned positions spare every access a test for a negative one.
    members, bounds = (on_host(array).view(np.uint64) for array in groups.runs)
    return Groups(members, bounds, on_host(weights))


def on_host(array: Array) -> np.ndarray:
    """Return `array` contiguous and writable on the host, as the kernels are compiled for."""
    host = to_host(array)
    return host if host.flags.c_contiguous and host.flags.writeable else host.copy()


def _per_start(column: Array) -> list[Any]:
    return to_host(column)[:, 0].tolist()
