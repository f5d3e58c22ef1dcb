"""Launchers of the half-step's kernels, with their twins' signatures.

They return None if the twin has to break a tie.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from smca_accel.accel.cpu.dual_newton import improve
from smca_accel.accel.cpu.root_search import Groups, store_shrunk
from smca_accel.accel.outputs import DualPoint, Shrunk
from smca_accel.backend import Array, backend_of, to_host
from smca_accel.data.partition import Partition
from smca_accel.data.ranges import Range, ranges
from smca_accel.threads import map_in_order

# A task of fewer entries ends before another thread has woken up.
_MIN_TASK_ENTRIES = 1 << 14


def shrink(
    z: Array, groups: Partition, weights: Array, radius: Array, floor: Array | float = 0.0
) -> Shrunk | None:
    layout, vectors = _layout(groups, weights), _host(z)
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
    gradients, problem = _host(gradient), (_layout(groups, weights), _host(basis))
    steps = [max_steps * is_wanted for is_wanted in _per_start(wanted)]
    options = list(zip(*map(_per_start, (radius, floor, slack)), steps, strict=True))
    improved, overlaps = _host(multipliers).copy(), np.empty(multipliers.shape)
    x, breakpoints = np.empty(gradient.shape), np.empty((len(gradients), groups.n_groups))

    def run(i: int) -> tuple[float, ...]:
        return improve(
            gradients[i], *problem, *options[i], improved[i], x[i], breakpoints[i], overlaps[i]
        )

    figures, asarray = _for_each_start(run, *x.shape), backend_of(gradient).asarray
    if (shrunk := _shrunk(asarray, x, breakpoints, figures)) is None:
        return None
    return DualPoint(asarray(improved), shrunk, asarray(overlaps), asarray(figures[:, 3:] > 0))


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


def _layout(groups: Partition, weights: Array) -> Groups:
    # Unsigned positions spare every access a test for a negative one.
    members, bounds = (_host(array).view(np.uint64) for array in groups.runs)
    return Groups(members, bounds, _host(weights))


def _host(array: Array) -> np.ndarray:
    """Return `array` contiguous and writable on the host, as the kernels are compiled for."""
    host = to_host(array)
    return host if host.flags.c_contiguous and host.flags.writeable else host.copy()


def _per_start(column: Array) -> list[Any]:
    return to_host(column)[:, 0].tolist()
