"""Launchers of kernels/als.cu. After `gpu`, the arguments are their twins'."""

from smca_accel.accel.cuda.device import Gpu
from smca_accel.accel.cuda.half_step import fits_one_block, layout_of
from smca_accel.accel.cuda.sources import Program
from smca_accel.accel.outputs import Progress, UsualStep
from smca_accel.backend import Array
from smca_accel.data.partition import Partition

_PROGRAM = Program("als.cu", "float64")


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
    if not fits_one_block(n_entries, n_constraints):
        return None
    x, multipliers = gpu.empty(batch, n_entries), gpu.empty(batch, n_constraints)
    if radius is None and count is None:
        sizes = n_constraints, n_entries
        gpu.launch(_PROGRAM, "project", (batch,), gradient, basis, *sizes, x, multipliers)
        return before._replace(x=x, multipliers=multipliers)
    others = gpu.empty(batch, 1), gpu.empty(batch, n_entries), gpu.empty(batch, 1, dtype="bool")
    gpu.launch(
        *(_PROGRAM, "sparse_step", (batch,)),
        *(gradient, *layout_of(groups, weights), basis, n_constraints),
        *(float(radius or 0), count or 0, float(floor), float(slack)),
        *(before.x, before.multipliers, before.held_at_zero),
        gpu.empty(batch, 2 * n_entries + (4 + n_constraints) * groups.n_groups),
        *(x, multipliers, *others),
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
) -> Progress | None:
    batch, n_rows = p.shape
    if not fits_one_block(max(n_rows, q.shape[1])):
        return None
    progress = Progress(
        value=gpu.empty(batch, 1),
        converged=gpu.empty(batch, 1, dtype="bool"),
        streak=gpu.empty(batch, 1),
        lead=gpu.empty(batch, n_rows),
        flags=gpu.empty(batch, 1),
    )
    gpu.launch(
        *(_PROGRAM, "assess_iteration", (batch,)),
        *(gradient, p, last_p, lead, n_rows, q, last_q, *layout_of(groups, weights)),
        *(threshold, last_value, streak, flags, p_hard, q_hard),
        *(gain_rule, float(tol), int(momentum), *progress),
    )
    return progress
