"""Group soft-thresholding at λ*, for one vector. Twin: `shrink` in the solver.

solver/projection/root_search.py explains breakpoints, distances and depth. It sorts the distances,
whereas this selects among them in linear time. A tie for the top that no threshold can break is
left to the twin.
"""

from typing import NamedTuple

import numpy as np

from smca_accel.accel.constants import TIE_TOLERANCE
from smca_accel.accel.cpu.compiling import helper, kernel


class Groups(NamedTuple):
    members: np.ndarray  # the entries, group after group
    bounds: np.ndarray  # where each group starts in `members`, then the number of entries
    weights: np.ndarray


class Root(NamedTuple):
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
) -> Root:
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
    distances = np.empty(len(weights))
    for group in range(len(weights)):
        distance = (top - breakpoints[group]) / scale
        distances[group] = distance if distance > TIE_TOLERANCE else 0.0
    depth = _depth(distances, weights, radius, floor / scale)

    survivors, count, first, second = np.empty(len(weights), np.int64), 0, 0.0, 0.0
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
    x.fill(0)
    for group in survivors[:count]:
        factor = (depth - distances[group]) * (gain / breakpoints[group])
        for at in range(bounds[group], bounds[group + 1]):
            x[members[at]] = z[members[at]] * factor

    threshold = top * (1 - depth) if depth > 0 or top == 0 else np.nan
    along = shrunk_norm * shrunk_norm / length if length > 0 else 0.0
    return Root(threshold, length, radius * threshold + (length + along) / 2, survivors[:count])


@helper
def _depth(distances: np.ndarray, weights: np.ndarray, radius: float, floor: float) -> float:
    """Find the two neighbouring distances between which the depth lies, and then solve for it."""
    undecided, masses, count = np.empty(len(distances)), np.empty(len(distances)), len(distances)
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
