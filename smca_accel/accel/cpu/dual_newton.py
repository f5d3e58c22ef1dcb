"""All the Newton steps of one start. Twin: `minimise_dual` in the solver, which explains them."""

import numpy as np

from smca_accel.accel.constants import (
    DAMPING,
    MAX_BACKTRACKS,
    OVERLAP_TOLERANCE,
    SUFFICIENT_DECREASE,
    WORST_OVERLAP_TOLERANCE,
)
from smca_accel.accel.cpu.compiling import helper, kernel
from smca_accel.accel.cpu.root_search import Groups, Root, store_shrunk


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
    n, z, step = len(basis), np.empty(len(gradient)), np.empty(len(basis))
    step.fill(0)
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


@helper
def _store_step(
    z: np.ndarray,
    groups: Groups,
    basis: np.ndarray,
    radius: float,
    floor: float,
    root: Root,
    breakpoints: np.ndarray,
    overlaps: np.ndarray,
    step: np.ndarray,
) -> None:
    n, mass = len(basis), 0.0
    sums = np.empty((n + 4, n))
    sums.fill(0)
    hessian, column, along, drift, scale = sums[:n], sums[n], sums[n + 1], sums[n + 2], sums[n + 3]
    for group in root.survivors:
        weight, lost = groups.weights[group], root.threshold / breakpoints[group]
        mass += weight * weight
        along.fill(0)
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
            hessian[row, other] /= scale[row] * scale[other]
        hessian[row, row] += DAMPING * np.sqrt(squares) + 1e-12
    _solve(hessian, step)
    for row in range(n):
        step[row] *= root.length / scale[row]


@helper
def _add_outer(matrix: np.ndarray, factor: float, vector: np.ndarray) -> None:
    for row in range(len(vector)):
        scaled = factor * vector[row]
        if scaled != 0:  # earlier components are mostly zero
            for column in range(len(vector)):
                matrix[row, column] += scaled * vector[column]


@helper
def _solve(matrix: np.ndarray, vector: np.ndarray) -> None:
    """Solve a positive-definite system in place, without pivoting. Numba's solver needs SciPy."""
    n = len(vector)
    for pivot in range(n):
        for row in range(n):
            if row != pivot:
                ratio = matrix[row, pivot] / matrix[pivot, pivot]
                vector[row] -= ratio * vector[pivot]
                for column in range(pivot, n):
                    matrix[row, column] -= ratio * matrix[pivot, column]
    for row in range(n):
        vector[row] /= matrix[row, row]
