"""What the fused kernels and their twins in the solver return."""

from typing import NamedTuple

from smca_accel.backend import Array


class Shrunk(NamedTuple):
    """x = S(z, λ*) / length, with length = max(‖S‖₂, floor)."""

    x: Array  # (batch, n_entries)
    breakpoints: Array  # (batch, n_groups), of z
    threshold: Array  # (batch, 1), as are `length` and `value`
    length: Array
    # The maximum of zᵀx + floor (1 − ‖x‖²) / 2 under the two norms, which x attains.
    value: Array


class DualPoint(NamedTuple):
    multipliers: Array
    shrunk: Shrunk
    overlaps: Array  # (batch, n_constraints): basis @ x
    orthogonal: Array  # (batch, 1)


class UsualStep(NamedTuple):
    """The fields of the solver's `Step` that a half-step without remedies changes."""

    x: Array
    multipliers: Array
    threshold: Array
    held_at_zero: Array
    hard: Array


class Progress(NamedTuple):
    """How an iteration of ALS went for each start, and where the next one begins."""

    value: Array  # (batch, 1), as are `converged` and `streak`
    converged: Array
    # The iterations in a row that have stayed on course.
    streak: Array
    # The p for which the next q is solved: (batch, n_rows).
    lead: Array
    # A digit in base 4 for each of the last few iterations, with the latest last: (batch, 1).
    # It has 2 if a half-step was hard, plus 1 if the start has yet to converge.
    flags: Array
