"""The radius that selects a number of groups, by bisection.

ALS usually finds that radius as it goes, but a moving radius can cycle. At a fixed one it cannot.
"""

from collections.abc import Callable
from math import floor, log10

from smca_accel.solver.als import Iterate
from smca_accel.solver.side import Side

_FIRST_STRIDE = 0.01
# Groups enter about radius / count apart. Far less than that means several enter at once.
_RESOLUTION = 1e-2
_MAX_TRIALS = 24


def search_radius(
    rows: Side, columns: Side, start: Iterate, converge: Callable[[float, Iterate], Iterate]
) -> Iterate:
    """The converged iterate with `columns.count` groups, or else the most below that.

    `converge(radius, iterate)` runs ALS from one start at a fixed radius.
    """
    assert columns.count is not None
    low, high, stride = columns.least_radius, columns.full_radius, _FIRST_STRIDE
    radius = float(columns.group_norm(start.columns.x)[0, 0])
    # `start` has not converged, so its last digits depend on the back end's rounding.
    grain = 10 ** floor(log10(_RESOLUTION * max(low, radius) / columns.count))
    radius = max(low, grain * floor(radius / grain))
    best, most, last = start, 0, start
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
