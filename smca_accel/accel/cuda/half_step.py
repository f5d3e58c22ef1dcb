"""Launchers of shrink.cu and dual_newton.cu. After `gpu`, the arguments are their twins'."""

from weakref import WeakKeyDictionary

from smca_accel.accel.cuda.device import Gpu
from smca_accel.accel.cuda.sources import (
    MAX_CONSTRAINTS,
    MAX_PASSES,
    THREADS,
    WORKSPACE_DOUBLES,
    Program,
)
from smca_accel.accel.outputs import DualPoint, Shrunk
from smca_accel.backend import Array
from smca_accel.data.partition import Partition

# Up to here one block takes a whole problem, and a batch is one launch.
MAX_ENTRIES_FOR_ONE_BLOCK = 1 << 16
_ENTRIES_PER_BLOCK = 1 << 13

# Each partition's last weights and their order, which every half-step of a fit asks for again.
_orders: WeakKeyDictionary[Partition, tuple[Array, Array]] = WeakKeyDictionary()


def shrink(
    gpu: Gpu, z: Array, groups: Partition, weights: Array, radius: Array, floor: Array | float = 0.0
) -> Shrunk:
    program, (batch, n_entries) = Program("shrink.cu", _dtype(gpu, z)), z.shape
    layout, bounds = _layout(groups, weights), (radius, gpu.backend.zeros(batch, 1) + floor)
    levels, ramps = gpu.empty(batch, groups.n_groups), gpu.empty(batch, groups.n_groups)
    x, figures = gpu.empty(batch, n_entries, dtype=program.dtype), gpu.empty(batch, 3)
    if n_entries <= MAX_ENTRIES_FOR_ONE_BLOCK:
        gpu.launch(program, "shrink", (batch,), z, *layout, *bounds, levels, ramps, x, figures)
        return _shrunk(x, levels, figures)

    n_blocks = min(THREADS, -(-n_entries // _ENTRIES_PER_BLOCK))
    grid, spaces = (batch, n_blocks), gpu.empty(batch, WORKSPACE_DOUBLES)
    gpu.launch(program, "long_levels", grid, z, *layout, levels, spaces)
    # After the bisection, one pass measures and one collects.
    last = MAX_PASSES + 1
    for number in range(last + 1):
        arguments = levels, weights, groups.n_groups, *bounds, number, spaces
        gpu.launch(program, "long_pass", grid, *arguments)
    outputs = ramps, spaces, figures
    gpu.launch(program, "long_settle", (batch,), levels, *layout, *bounds, n_blocks, last, *outputs)
    gpu.launch(program, "long_apply", grid, z, *layout, spaces, x)
    return _shrunk(x, levels, figures)


def minimise_dual(
    gpu: Gpu,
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
    """None if a problem is too much for one block. The twin then steps, and `shrink` serves it."""
    xp, (batch, n_entries), n_constraints = gpu.backend.xp, pull.shape, basis.shape[0]
    if n_entries > MAX_ENTRIES_FOR_ONE_BLOCK or n_constraints > MAX_CONSTRAINTS:
        return None
    options = xp.concat([radius, floor, slack, xp.astype(wanted, xp.float64)], axis=1)
    scratch = gpu.empty(batch, n_entries + (3 + n_constraints) * groups.n_groups)
    sizes = n_constraints, n_entries, groups.n_groups, n_constraints, 4
    outputs = [gpu.empty(batch, size) for size in sizes]
    gpu.launch(
        Program("dual_newton.cu", _dtype(gpu, pull)),
        "minimise_dual",
        (batch,),
        *(pull, *_layout(groups, weights), basis, n_constraints),
        *(options, multipliers, max_steps, scratch, *outputs),
    )
    improved, x, levels, overlaps, figures = outputs
    return DualPoint(improved, _shrunk(x, levels, figures), overlaps, figures[:, 3:4] > 0)


def _layout(groups: Partition, weights: Array) -> tuple[object, ...]:
    """The fields of the kernels' `Groups`."""
    if groups not in _orders or _orders[groups][0] is not weights:
        _orders[groups] = weights, groups.backend.xp.argsort(weights, stable=True)
    by_weight = _orders[groups][1]
    return groups.labels, *groups.runs, by_weight, weights, groups.n_groups, groups.n_entries


def _shrunk(x: Array, levels: Array, figures: Array) -> Shrunk:
    return Shrunk(x, levels, figures[:, 0:1], figures[:, 1:2], figures[:, 2:3])


def _dtype(gpu: Gpu, vectors: Array) -> str:
    return "float32" if vectors.dtype == gpu.backend.xp.float32 else "float64"
