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
