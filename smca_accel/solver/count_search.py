"""A bisection for the radius that selects a given number of groups.

ALS usually finds that radius as it goes, by moving it in each half-step. A moving radius can make
the iterations cycle, which a fixed one cannot.
"""

from collections.abc import Callable
from dataclasses import replace
from math import floor, log10

from smca_accel.operators.base import Operator, reindex
from smca_accel.solver.als import Iterate, alternate
from smca_accel.solver.projection.constraints import FEASIBILITY_TOLERANCE, ConstraintSet, Step
from smca_accel.solver.projection.half_step import exact_half_step

_FIRST_STRIDE = 0.01
# Groups enter at radii about radius / count apart. In a far shorter interval, several enter at
# once.
_RESOLUTION = 1e-2
_MAX_TRIALS = 24


def search_radius(
    rows: ConstraintSet,
    columns: ConstraintSet,
    start: Iterate,
    converge: Callable[[float, Iterate], Iterate],
) -> Iterate | None:
    """Return the converged iterate with `columns.count` groups, or else the most below that.

    `converge(radius, iterate)` runs ALS from one start at a fixed radius.
    """
    assert columns.count is not None
    low, high, stride = columns.least_radius, columns.full_radius, _FIRST_STRIDE
    radius = float(columns.group_norm(start.columns.x)[0, 0])
    # `start` has not converged, so its last digits depend on the back end's rounding.
    grain = 10 ** floor(log10(_RESOLUTION * max(low, radius) / columns.count))
    radius = max(low, grain * floor(radius / grain))
    best, most, last = None, 0, start
    for _ in range(_MAX_TRIALS):
        trial = converge(radius, last)
        q = trial.columns.x
        feasible = rows.contains(trial.rows.x) & columns.limited(radius).contains(q)
        selected = int(columns.n_selected(q)[0, 0]) if feasible[0, 0] else 0
        if selected:
            last = trial
        if selected > columns.count:
            high, radius = radius, max(radius * (1 - stride), (low + radius) / 2)
        else:
            if selected > most:
                best, most = trial, selected
            low, radius = radius, min(radius * (1 + stride), (radius + high) / 2)
        if most == columns.count or high - low <= _RESOLUTION * high / columns.count:
            break
        stride *= 3
    return best


def on_leading_groups(
    operator: Operator,
    rows: ConstraintSet,
    columns: ConstraintSet,
    start: Iterate,
    tol: float,
    max_iter: int,
) -> Iterate:
    """Return the best component on the `columns.count` largest groups of `start`, or else `start`.

    This is the last resort when every radius either selects too many groups or allows no vector.
    That can happen when groups are single columns, and hardly more than the constraints.
    """
    assert columns.count is not None
    backend, xp = columns.backend, columns.backend.xp
    breakpoints = columns.parts(start.columns.x)[0, :] / columns.weights
    ranks = xp.argsort(xp.argsort(-breakpoints, stable=True))
    chosen = (ranks < columns.count) & (breakpoints > 0)
    if not xp.any(chosen):
        return start
    entries, constraints = columns.select(chosen)
    # The row of zeros keeps the matrix from being empty when there is no constraint.
    padded = xp.concat([constraints.basis, backend.zeros(1, entries.shape[0])])
    _, values, basis = xp.linalg.svd(padded, full_matrices=False)
    rank = int(xp.count_nonzero(values > FEASIBILITY_TOLERANCE / 10))
    constraints = replace(constraints, count=None, basis=basis[:rank, :])
    end, _ = alternate(
        operator.restrict(entries),
        rows,
        constraints,
        exact_half_step,
        start._replace(columns=Step.cold(constraints, 1)),
        tol=tol,
        max_iter=max_iter,
        momentum=True,
    )
    q = reindex(end.columns.x, entries, backend.arange(columns.groups.n_entries), backend)
    if not columns.contains(q)[0, 0]:
        return start
    # The groups are fixed, so no other may enter.
    return end._replace(
        columns=start.columns._replace(x=q, threshold=xp.full_like(end.value, xp.inf))
    )
