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
    x, levels = np.empty(z.shape), np.empty((len(vectors), groups.n_groups))

    def run(i: int) -> tuple[float, ...]:
        return store_shrunk(vectors[i], layout, radii[i], floors[i], x[i], levels[i])[:3]

    figures = _for_each_start(run, *x.shape)
    return _shrunk(backend_of(z).asarray, x, levels, figures)


def minimise_dual(
    pull: Array,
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
    pulls, problem = _host(pull), (_layout(groups, weights), _host(basis))
    steps = [max_steps * own for own in _per_start(wanted)]
    options = list(zip(*map(_per_start, (radius, floor, slack)), steps, strict=True))
    improved, overlaps = _host(multipliers).copy(), np.empty(multipliers.shape)
    x, levels = np.empty(pull.shape), np.empty((len(pulls), groups.n_groups))

    def run(i: int) -> tuple[float, ...]:
        return improve(pulls[i], *problem, *options[i], improved[i], x[i], levels[i], overlaps[i])

    figures, asarray = _for_each_start(run, *x.shape), backend_of(pull).asarray
    if (shrunk := _shrunk(asarray, x, levels, figures)) is None:
        return None
    return DualPoint(asarray(improved), shrunk, asarray(overlaps), asarray(figures[:, 3:] > 0))


def _for_each_start(run: Callable[[int], Any], batch: int, n_entries: int) -> np.ndarray:
    def run_some(starts: Range) -> list[Any]:
        return [run(start) for start in range(*starts)]

    tasks = ranges(batch, -(-_MIN_TASK_ENTRIES // n_entries))
    return np.array([row for rows in map_in_order(run_some, tasks) for row in rows])


def _shrunk(asarray: Any, x: np.ndarray, levels: np.ndarray, figures: np.ndarray) -> Shrunk | None:
    if np.isnan(figures).any():
        return None
    return Shrunk(*map(asarray, (x, levels, figures[:, 0:1], figures[:, 1:2], figures[:, 2:3])))


def _layout(groups: Partition, weights: Array) -> Groups:
    # Unsigned positions spare every access a test for a negative one.
    members, bounds = (_host(array).view(np.uint64) for array in groups.runs)
    return Groups(members, bounds, _host(weights))


def _host(array: Array) -> np.ndarray:
    """In the one layout that the kernels are compiled for."""
    host = to_host(array)
    return host if host.flags.c_contiguous and host.flags.writeable else host.copy()


def _per_start(column: Array) -> list[Any]:
    return to_host(column)[:, 0].tolist()
