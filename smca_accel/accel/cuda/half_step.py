"""Launchers of shrink.cu and dual_newton.cu. After `gpu`, the arguments are their twins'."""

from weakref import WeakKeyDictionary

from smca_accel.accel.constants import MAX_ENTRIES_FOR_ONE_BLOCK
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

_ENTRIES_PER_BLOCK = 1 << 13

# Each partition's last weights and their order, which every half-step of a fit asks for again.
_orders: WeakKeyDictionary[Partition, tuple[Array, Array]] = WeakKeyDictionary()


def shrink(
    gpu: Gpu, z: Array, groups: Partition, weights: Array, radius: Array, floor: Array | float = 0.0
) -> Shrunk:
    program, (batch, n_entries) = Program("shrink.cu", _dtype(gpu, z)), z.shape
    layout, bounds = layout_of(groups, weights), (radius, gpu.backend.zeros(batch, 1) + floor)
    breakpoints, ramps = gpu.empty(batch, groups.n_groups), gpu.empty(batch, groups.n_groups)
    x, figures = gpu.empty(batch, n_entries, dtype=program.dtype), gpu.empty(batch, 3)
    if fits_one_block(n_entries):
        gpu.launch(program, "shrink", (batch,), z, *layout, *bounds, breakpoints, ramps, x, figures)
        return _shrunk(x, breakpoints, figures)

    n_blocks = min(THREADS, -(-n_entries // _ENTRIES_PER_BLOCK))
    grid, spaces = (batch, n_blocks), gpu.empty(batch, WORKSPACE_DOUBLES)
    gpu.launch(program, "long_breakpoints", grid, z, *layout, breakpoints, spaces)
    # After the bisection, one pass measures and one collects.
    last = MAX_PASSES + 1
    for number in range(last + 1):
        arguments = breakpoints, weights, groups.n_groups, *bounds, number, spaces
        gpu.launch(program, "long_pass", grid, *arguments)
    outputs = ramps, spaces, figures
    gpu.launch(
        program, "long_settle", (batch,), breakpoints, *layout, *bounds, n_blocks, last, *outputs
    )
    gpu.launch(program, "long_apply", grid, z, *layout, spaces, x)
    return _shrunk(x, breakpoints, figures)


def minimise_dual(
    gpu: Gpu,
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
    """Return None if the problem is too large for one block. The twin then takes the steps."""
    xp, (batch, n_entries), n_constraints = gpu.backend.xp, gradient.shape, basis.shape[0]
    if not fits_one_block(n_entries, n_constraints):
        return None
    options = xp.concat([radius, floor, slack, xp.astype(wanted, xp.float64)], axis=1)
    scratch = gpu.empty(batch, n_entries + (3 + n_constraints) * groups.n_groups)
    sizes = n_constraints, n_entries, groups.n_groups, n_constraints, 4
    outputs = [gpu.empty(batch, size) for size in sizes]
    gpu.launch(
        Program("dual_newton.cu", _dtype(gpu, gradient)),
        "minimise_dual",
        (batch,),
        *(gradient, *layout_of(groups, weights), basis, n_constraints),
        *(options, multipliers, max_steps, scratch, *outputs),
    )
    improved, x, breakpoints, overlaps, figures = outputs
    return DualPoint(improved, _shrunk(x, breakpoints, figures), overlaps, figures[:, 3:4] > 0)


def fits_one_block(n_entries: int, n_constraints: int = 0) -> bool:
    return n_entries <= MAX_ENTRIES_FOR_ONE_BLOCK and n_constraints <= MAX_CONSTRAINTS


def layout_of(groups: Partition, weights: Array) -> tuple[object, ...]:
    """Return the fields of the kernels' `Groups`."""
    if groups not in _orders or _orders[groups][0] is not weights:
        _orders[groups] = weights, groups.backend.xp.argsort(weights, stable=True)
    by_weight = _orders[groups][1]
    return groups.labels, *groups.runs, by_weight, weights, groups.n_groups, groups.n_entries


def _shrunk(x: Array, breakpoints: Array, figures: Array) -> Shrunk:
    return Shrunk(x, breakpoints, figures[:, 0:1], figures[:, 1:2], figures[:, 2:3])


def _dtype(gpu: Gpu, vectors: Array) -> str:
    return "float32" if vectors.dtype == gpu.backend.xp.float32 else "float64"
