"""The threshold λ* at which group soft-thresholding meets a radius.

A group's *level* is its norm over its weight. Shrinking by λ leaves it the level (level − λ)₊.
Every function takes a batch of problems, one per row, and returns columns of shape (batch, 1).
"""

from typing import NamedTuple

from smca_accel.accel.tolerances import RAMP_HEIGHT, TIE_TOLERANCE
from smca_accel.backend import Array, backend_of, namespace
from smca_accel.solver.vectors import divide, positive_part

# How far λ stands above the first group that a count leaves out, as a share of the way to the
# last one in. At zero, rounding would decide the count.
COUNT_MARGIN = 1e-3


class Root(NamedTuple):
    """λ*, and the levels that it leaves: exactly zero for a dropped group."""

    threshold: Array
    shrunk: Array
    # The levels that an infinitesimal perturbation leaves, up to scale: `shrunk` unless tied.
    direction: Array


def find_root(levels: Array, weights: Array, radius: Array, floor: Array | float = 0.0) -> Root:
    """Find the least λ at which the shrunk vector S has group norm ≤ radius · max(‖S‖₂, floor).

    Sorting the levels gives every candidate set of survivors at once, and a closed form gives λ*
    for the right one. When the top groups tie and no λ meets the radius, S is zero and
    `direction` shares the weight among them, most to the lightest and then the first.

    Parameters
    ----------
    levels : array of shape (batch, n_groups)
    weights : array of shape (n_groups,)
    radius, floor : arrays of shape (batch, 1)
    """
    xp = namespace(levels)
    top, gaps = _gaps(levels)
    depth = _depth(gaps, weights, radius, floor / xp.where(top > 0, top, 1.0))
    remaining = positive_part(depth - gaps)
    direction = remaining
    if xp.any(depth == 0):
        ramp = _ramp(gaps, weights)
        untied = positive_part(_depth(ramp, weights, radius, 0.0) - ramp)
        # Even the lightest of them can be heavier than the radius.
        alone = ~xp.any(untied > 0, axis=1, keepdims=True) & (ramp == 0)
        direction = xp.where(depth == 0, xp.where(alone, 1.0, untied), remaining)
    return Root(top * (1 - depth), top * remaining, xp.where(top > 0, direction, 0.0))


def radius_for_count(
    levels: Array, weights: Array, count: int, break_ties: bool = True
) -> tuple[Array, Array]:
    """The radius, just short of admitting another, at which `count` groups survive.

    Groups that tie across the cut are all left out, unless they tie for the top. Problems where
    they do are marked in the second result. Without `break_ties` their radius is meaningless, but
    nothing is read back to the host.
    """
    xp = namespace(levels)
    _, gaps = _gaps(levels)
    cut = _first_gap_beyond(gaps, count)
    tied = cut == 0
    if break_ties and xp.any(tied):
        gaps = xp.where(tied, _ramp(gaps, weights), gaps)
        cut = _first_gap_beyond(gaps, count)
    last_in = xp.max(xp.where(gaps < cut * (1 - TIE_TOLERANCE) - TIE_TOLERANCE, gaps, 0.0), axis=1)
    remaining = positive_part(cut - COUNT_MARGIN * (cut - last_in[:, None]) - gaps)
    squared_weights = weights * weights
    radius = divide(remaining @ squared_weights, xp.sqrt(remaining**2 @ squared_weights))[:, None]
    return xp.where(radius > 0, radius, xp.max(weights)), tied


def _gaps(levels: Array) -> tuple[Array, Array]:
    """The top level, and each level's relative distance below it.

    Moments of the gaps do not cancel when levels are nearly equal, nor overflow at any scale.
    """
    xp = namespace(levels)
    top = xp.max(levels, axis=1, keepdims=True)
    gaps = (top - levels) / xp.where(top > 0, top, 1.0)
    return top, xp.where(gaps > TIE_TOLERANCE, gaps, 0.0)


def _depth(gaps: Array, weights: Array, radius: Array, floor: Array | float) -> Array:
    """1 − λ*/top: how far below the top level the threshold lies."""
    backend = backend_of(gaps)
    xp = backend.xp
    if xp.all(weights == weights[0]):
        ordered = xp.sort(gaps, axis=1, stable=False)
        masses = (weights * weights)[None, :]
    else:
        order = xp.argsort(gaps, axis=1, stable=False)
        ordered = xp.take_along_axis(gaps, order, axis=1)
        masses = xp.reshape(xp.take(weights * weights, xp.reshape(order, (-1,))), order.shape)

    # Column j describes the case in which the top j + 1 groups survive.
    mass = xp.cumulative_sum(masses, axis=1)
    weighted = masses * ordered
    mean = xp.cumulative_sum(weighted, axis=1) / mass
    variance = xp.cumulative_sum(weighted * ordered, axis=1) / mass - mean * mean
    following = xp.concat([ordered[:, 1:], backend.zeros(gaps.shape[0], 1) + 1.0], axis=1)
    spare = mass - radius * radius
    passes = (spare * (following - mean) ** 2 >= radius * radius * variance) & (following > 0)

    case = xp.argmax(xp.astype(passes, xp.int8), axis=1, keepdims=True)
    low, high, centre, spread, room = (
        xp.take_along_axis(column, case, axis=1)
        for column in (ordered, following, mean, variance, spare)
    )
    depth = centre + radius * xp.sqrt(positive_part(spread) / xp.where(room > 0, room, 1.0))
    # With no room, the survivors are equal and meet the radius at every depth up to the next.
    depth = xp.where(room > 1e-14 * radius * radius, depth, high)
    depth = xp.where(xp.any(passes, axis=1, keepdims=True), xp.maximum(depth, low), 1.0)
    if not isinstance(floor, float) or floor > 0:
        depth = xp.maximum(depth, xp.min(mean + radius * floor / mass, axis=1, keepdims=True))
    return xp.where(depth < 1, depth, 1.0)


def _ramp(gaps: Array, weights: Array) -> Array:
    """Gaps that put the tied top groups in order of weight, then position, and drop the rest."""
    xp = namespace(gaps)
    order = xp.argsort(weights, stable=True)
    tied = xp.astype(xp.take(gaps, order, axis=1) == 0, gaps.dtype)
    rank = xp.take(xp.cumulative_sum(tied, axis=1) - 1, xp.argsort(order), axis=1)
    return xp.where(gaps == 0, RAMP_HEIGHT * rank / xp.sum(tied, axis=1, keepdims=True), 1.0)


def _first_gap_beyond(gaps: Array, count: int) -> Array:
    xp = namespace(gaps)
    if count >= gaps.shape[1]:
        return xp.ones_like(gaps[:, :1])
    return xp.sort(gaps, axis=1, stable=False)[:, count : count + 1]
