"""What the solver shares with its Numba and CUDA kernels: constants, and the types of results."""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import Any, NamedTuple

from smca_accel.backend import Array

# Breakpoints this close, relative to the top one, differ by rounding alone.
TIE_TOLERANCE = 1e-11
# The spread of the distances that break a tie. The groups below the tie are at distance 1.
RAMP_HEIGHT = 1e-6
# Under a count, λ lies this share of the way from the first group left out to the last one
# selected. At zero, rounding would decide the count.
COUNT_MARGIN = 1e-3
# A group with a smaller norm is zero by orthogonality, apart from the tolerance of Newton's method.
RESIDUE = 3e-11
WARM_NEWTON_STEPS = 8
# A GPU runs this many iterations of ALS before the host reads how they went.
ITERATIONS_PER_READ = 4
# What an iteration must not lose, for ALS to keep its momentum: δ, the δ that it would have had at
# the last radius, or nothing.
PLAIN_GAIN, GAIN_AT_FIXED_RADIUS, ANY_GAIN = range(3)

OVERLAP_TOLERANCE = 1e-13
# Rounding in the gradient reaches x divided by the shrunk length. This is the most that is allowed
# for.
WORST_OVERLAP_TOLERANCE = 2e-11
DAMPING = 1e-3
SUFFICIENT_DECREASE = 1e-4
MAX_BACKTRACKS = 20


# Up to this many entries, one CUDA block takes a whole problem, and a batch is one launch.
MAX_ENTRIES_FOR_ONE_BLOCK = 1 << 16
# The search for relatives first reads this many words of 64 variants. It drops a pair whose kinship
# is below the limit by the slack over the root of its heterozygous calls: 2.5 standard errors.
FIRST_KINSHIP_WORDS, KINSHIP_SLACK = 16, 1.25

# A product's `approximate` is False for float64's precision, True for float32's, COARSE for about
# three decimal digits, or ONE_BYTE for terms of one byte each, whose error is a few percent. A
# kernel that gains nothing from so few digits uses more.
COARSE, ONE_BYTE = 2, 3
# This many variants share a scale when X q is rounded. If the data is cut only between such runs, a
# streamed or distributed fit rounds as one in memory does.
ROUNDED_TOGETHER = 256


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
    """The fields of the solver's `HalfStep` that a half-step without remedies changes."""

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


def scaling_output(product: Callable[..., Array]) -> Callable[..., Array]:
    """Give a packed product the keyword `row_scales`, by which it multiplies its result."""

    @wraps(product)
    def scaled(*arguments: Any, row_scales: Array | None = None) -> Array:
        result = product(*arguments)
        return result if row_scales is None else row_scales * result

    return scaled


def scaling_input(adjoint: Callable[..., Array]) -> Callable[..., Array]:
    """Give a packed adjoint the keyword `row_scales`, by which it multiplies its vectors."""
    place = list(signature(adjoint).parameters).index("vectors")

    @wraps(adjoint)
    def scaled(*arguments: Any, row_scales: Array | None = None) -> Array:
        before, vectors, after = arguments[:place], arguments[place], arguments[place + 1 :]
        return adjoint(*before, vectors if row_scales is None else row_scales * vectors, *after)

    return scaled
