"""The radius that selects a number of groups, by bisection.

ALS usually finds that radius as it goes, but a moving radius can cycle. At a fixed one it cannot.
"""

from collections.abc import Callable
from dataclasses import replace
from math import floor, log10

from smca_accel.operators.base import Operator, reindex
from smca_accel.solver.als import Iterate, alternate
from smca_accel.solver.half_steps import exact_half_step
from smca_accel.solver.side import FEASIBILITY_TOLERANCE, Side, Step

_FIRST_STRIDE = 0.01
# Groups enter about radius / count apart. Far less than that means several enter at once.
_RESOLUTION = 1e-2
_MAX_TRIALS = 24


def search_radius(
    rows: Side, columns: Side, start: Iterate, converge: Callable[[float, Iterate], Iterate]
) -> Iterate | None:
    """The converged iterate with `columns.count` groups, or else the most below that, if any.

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
        feasible = rows.admits(trial.rows.x) & columns.limited(radius).admits(q)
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
    operator: Operator, rows: Side, columns: Side, start: Iterate, tol: float, max_iter: int
) -> Iterate:
    """The best component on the `columns.count` largest groups of `start`; `start` if none is.

    For when every radius selects too many groups or allows no vector, as it can when the groups
    are single columns and hardly more than the constraints.
    """
    assert columns.count is not None
    backend, xp = columns.backend, columns.backend.xp
    levels = columns.parts(start.columns.x)[0, :] / columns.weights
    ranks = xp.argsort(xp.argsort(-levels, stable=True))
    chosen = (ranks < columns.count) & (levels > 0)
    if not xp.any(chosen):
        return start
    entries, side = columns.select(chosen)
    # The row of zeros is for a side without constraints.
    constraints = xp.concat([side.basis, backend.zeros(1, entries.shape[0])])
    _, values, basis = xp.linalg.svd(constraints, full_matrices=False)
    rank = int(xp.count_nonzero(values > FEASIBILITY_TOLERANCE / 10))
    side = replace(side, count=None, basis=basis[:rank, :])
    end, _ = alternate(
        operator.restrict(entries),
        rows,
        side,
        exact_half_step,
        start._replace(columns=Step.cold(side, 1)),
        tol=tol,
        max_iter=max_iter,
        momentum=True,
    )
    q = reindex(end.columns.x, entries, backend.arange(columns.groups.n_entries), backend)
    if not columns.admits(q)[0, 0]:
        return start
    # The groups are fixed, so no other may enter.
    return end._replace(
        columns=start.columns._replace(x=q, threshold=xp.full_like(end.value, xp.inf))
    )
