"""Launchers of the solver's kernels. After `gpu`, the arguments are those of their twins."""

from weakref import WeakKeyDictionary

from smca_accel.accel.cuda.device import (
    MAX_CONSTRAINTS,
    MAX_PASSES,
    THREADS,
    WORKSPACE_DOUBLES,
    Gpu,
    Program,
)
from smca_accel.accel.interface import (
    MAX_ENTRIES_FOR_ONE_BLOCK,
    DualPoint,
    Progress,
    Shrunk,
    UsualStep,
)
from smca_accel.backend import Array
from smca_accel.data.partition import Partition

# The kernels that work in phases cut a vector into pieces. The root search has many phases, so
# its pieces are longer.
_ENTRIES_PER_PIECE, _SEARCHED_PER_PIECE, _MOST_PIECES = 1 << 10, 1 << 13, THREADS

# Each partition's last weights and their order, which every half-step of a fit asks for again.
_orders: WeakKeyDictionary[Partition, tuple[Array, Array]] = WeakKeyDictionary()
_ALS = Program("als.cu", "float64")


def shrink(
    gpu: Gpu, z: Array, groups: Partition, weights: Array, radius: Array, floor: Array | float = 0.0
) -> Shrunk:
    program, (batch, n_entries) = Program("shrink.cu", _dtype(gpu, z)), z.shape
    layout, bounds = layout_of(groups, weights), (radius, gpu.backend.zeros(batch, 1) + floor)
    breakpoints, ramps = gpu.empty(batch, groups.n_groups), gpu.empty(batch, groups.n_groups)
    x, figures = gpu.empty(batch, n_entries, dtype=program.dtype), gpu.empty(batch, 3)
    inputs, outputs = (z, *layout, *bounds), (breakpoints, ramps, x, figures)
    if fits_one_block(n_entries):
        gpu.launch(program, "shrink", (batch,), *inputs, *outputs)
    else:
        grid, n_pieces = _in_pieces(MAX_PASSES + 5, batch, n_entries, _SEARCHED_PER_PIECE)
        phases = n_pieces, gpu.counters, gpu.empty(batch, WORKSPACE_DOUBLES)
        gpu.launch(program, "long_shrink", grid, *inputs, *phases, *outputs)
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
        gradient,
        *layout_of(groups, weights),
        basis,
        n_constraints,
        options,
        multipliers,
        max_steps,
        scratch,
        *outputs,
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


def usual_half_step(
    gpu: Gpu,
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
    """Return None if the problem is too large for one block. The twin then takes the step."""
    (batch, n_entries), n_constraints, before = gradient.shape, basis.shape[0], UsualStep(*last)
    is_sparse = radius is not None or count is not None
    if not fits_one_block(n_entries * is_sparse, n_constraints):
        return None
    x, multipliers = gpu.empty(batch, n_entries), gpu.empty(batch, n_constraints)
    if not is_sparse:
        grid, n_pieces = _in_pieces(4, batch, n_entries, _ENTRIES_PER_PIECE)
        phases = n_pieces, gpu.counters, gpu.empty(batch, 3, n_constraints + 1, n_pieces)
        sizes = n_constraints, n_entries
        gpu.launch(_ALS, "project", grid, gradient, basis, *sizes, *phases, x, multipliers)
        return before._replace(x=x, multipliers=multipliers)
    others = gpu.empty(batch, 1), gpu.empty(batch, n_entries), gpu.empty(batch, 1, dtype="bool")
    gpu.launch(
        _ALS,
        "sparse_step",
        (batch,),
        gradient,
        *layout_of(groups, weights),
        basis,
        n_constraints,
        float(radius or 0),
        count or 0,
        float(floor),
        float(slack),
        before.x,
        before.multipliers,
        before.held_at_zero,
        gpu.empty(batch, 2 * n_entries + (4 + n_constraints) * groups.n_groups),
        x,
        multipliers,
        *others,
    )
    return UsualStep(x, multipliers, *others)


def assess_iteration(
    gpu: Gpu,
    gradient: Array,
    p: Array,
    last_p: Array,
    lead: Array,
    q: Array,
    last_q: Array,
    groups: Partition,
    weights: Array,
    threshold: Array,
    last_value: Array,
    streak: Array,
    flags: Array,
    p_hard: Array,
    q_hard: Array,
    gain_rule: int,
    tol: float,
    momentum: bool,
) -> Progress:
    batch, n_rows = p.shape
    grid, n_pieces = _in_pieces(2, batch, max(n_rows, q.shape[1]), _ENTRIES_PER_PIECE)
    progress = Progress(
        value=gpu.empty(batch, 1),
        converged=gpu.empty(batch, 1, dtype="bool"),
        streak=gpu.empty(batch, 1),
        lead=gpu.empty(batch, n_rows),
        flags=gpu.empty(batch, 1),
    )
    gpu.launch(
        _ALS,
        "assess_iteration",
        grid,
        gradient,
        p,
        last_p,
        lead,
        n_rows,
        q,
        last_q,
        *layout_of(groups, weights),
        threshold,
        last_value,
        streak,
        flags,
        p_hard,
        q_hard,
        gain_rule,
        float(tol),
        int(momentum),
        n_pieces,
        gpu.counters,
        gpu.empty(batch, 6, n_pieces),
        *progress,
    )
    return progress


def _in_pieces(n_phases: int, batch: int, length: int, per_piece: int) -> tuple[tuple[int], int]:
    """Return the grid and the number of pieces for a kernel that uses `in_pieces` of phases.cuh."""
    n_pieces = min(_MOST_PIECES, -(-length // per_piece))
    return (batch * n_pieces * (n_phases if n_pieces > 1 else 1),), n_pieces
