"""Meeting a count of groups, where moving the radius in each half-step does not.

A moving radius can make the iterations cycle, which a fixed one cannot.
"""

from collections.abc import Callable
from math import floor, log10

from smca_accel.backend import Array
from smca_accel.solver.als import Iterate, WorkingSet, alternate
from smca_accel.solver.component import Settings
from smca_accel.solver.constraints import FEASIBILITY_TOLERANCE, ConstraintSet, HalfStep
from smca_accel.solver.half_step import exact_half_step
from smca_accel.solver.vectors import divide, largest

# An iterate, and the working set that its q is on.
Found = tuple[WorkingSet, Iterate]

_FIRST_STRIDE = 0.01
# Groups enter at radii about radius / count apart. In a far shorter interval, several enter at
# once.
_RESOLUTION = 1e-2
_MAX_TRIALS = 24
_LEAST_SHARE = 1e-4
_FIRST_GROWTH = 0.25
_ITERATIONS_ON_LEADING = 300


def search_radius(
    rows: ConstraintSet, start: Found, converge: Callable[[float, Found], Found]
) -> Found | None:
    """Return the converged iterate with the count of groups, or else with the most below that.

    `converge(radius, start)` runs ALS from one start at a fixed radius.
    """
    columns = start[0].constraints
    count = columns.count
    assert count is not None
    low, high, longest, boldness = columns.least_radius, columns.full_radius, _FIRST_STRIDE, 1.0
    radius = float(columns.group_norm(start[1].columns.x)[0, 0])
    # `start` has not converged, so its last digits depend on the back end's rounding.
    grain = 10 ** floor(log10(_RESOLUTION * max(low, radius) / count))
    radius = max(low, grain * floor(radius / grain))
    best, most, last = None, 0, start
    for _ in range(_MAX_TRIALS):
        working, state = trial = converge(radius, last)
        q, limited = state.columns.x, working.constraints.limited(radius)
        feasible = rows.contains(state.rows.x) & limited.contains(q)
        selected = int(limited.n_selected(q)[0, 0]) if feasible[0, 0] else 0
        if selected:
            last = trial
        # The count grows with about the square of the radius.
        stride = min(longest, boldness * abs(selected - count) / (2 * count))
        if selected > count:
            high, radius = radius, max(radius * (1 - stride), (low + radius) / 2)
        else:
            if selected > most:
                best, most = trial, selected
            low, radius = radius, min(radius * (1 + stride), (radius + high) / 2)
        if most == count or high - low <= _RESOLUTION * high / count:
            break
        longest, boldness = 3 * longest, 1.3 * boldness
    return best


def contribute(columns: ConstraintSet, q: Array) -> Array:
    """Return whether every selected group has a loading that is more than rounding."""
    assert columns.count is not None
    # The last group to be selected has a norm of about count ** -1.5.
    least = max(FEASIBILITY_TOLERANCE, _LEAST_SHARE * columns.count**-1.5)
    parts = columns.parts(q)
    return ~columns.backend.xp.any((parts > 0) & (parts < least))


def meets_count(rows: ConstraintSet, columns: ConstraintSet, state: Iterate) -> bool:
    q = state.columns.x
    exact = columns.is_orthonormal(q) & (columns.n_selected(q) == columns.count)
    return bool((exact & rows.contains(state.rows.x) & contribute(columns, q))[0, 0])


def on_leading_groups(
    working: WorkingSet, rows: ConstraintSet, start: Iterate, gradient: Array, settings: Settings
) -> Found | None:
    """Meet the count on the groups of `start` and the best others, or return None if that fails.

    Several groups can enter at one radius, so that no radius selects the count among all of them.
    Here the surplus groups are left out, and the radius grows until the rest are all selected.
    """
    columns, xp, count = working.constraints, rows.backend.xp, working.constraints.count
    assert count is not None
    q = start.columns.x
    breakpoints = columns.breakpoints(gradient - start.columns.multipliers @ columns.basis)
    scores = xp.where(columns.parts(q) > 0, 2.0, 0.0) + divide(breakpoints, largest(breakpoints))
    chosen = xp.argsort(xp.argsort(-xp.round(1e9 * scores[0, :]), stable=True)) < count
    leading = working.only(chosen)
    columns, radius = leading.constraints, float(columns.group_norm(q)[0, 0])
    state = start._replace(columns=HalfStep.cold(columns, 1)._replace(x=leading.adopt(q, working)))
    growth = _FIRST_GROWTH / count
    while (limited := columns.limited(max(radius, columns.least_radius) * (1 + growth))).is_sparse:
        state, _ = alternate(
            leading.operator,
            rows,
            limited,
            exact_half_step,
            state,
            tol=settings.tol,
            max_iter=min(settings.max_iter, _ITERATIONS_ON_LEADING),
            momentum=True,
        )
        if state.converged[0, 0] and meets_count(rows, columns, state):
            return leading, state
        growth *= 4
    return None
