"""The error for limits that no vector meets. It names larger limits that were seen to work."""

import math
from collections.abc import Callable
from itertools import starmap
from typing import Any

from smca_accel.errors import InputError, spell
from smca_accel.solver.projection.constraints import ConstraintSet
from smca_accel.solver.settings import Limit, Limits
from smca_accel.solver.sgsvd import Infeasible

_FIRST_GROWTH = 1.02
# Every trial is a whole fit, so a value within this factor of a failed one will do.
_CLOSE_ENOUGH = 1.1

# By axis, the least radius or count that every component is to have.
Floors = dict[int, float]


def infeasibility_error(
    failure: Infeasible,
    plan: list[Limits],
    solve: Callable[[list[Limits]], object],
    constraints: ConstraintSet,
    options: tuple[str, str],
) -> InputError:
    """Explain `failure`, which `solve(plan)` raised because of the limit on `constraints`.

    `options` names the parameter that limits the rows, and the one that limits the columns.
    """
    demands = "has unit norm"
    if constraints.basis.shape[0]:
        demands += ", is centred" if failure.index else " and is centred"
    if failure.index:
        demands += " and is orthogonal to the components before it"
    if constraints.keep_ties:
        demands += ", while rows that it cannot tell apart keep equal coordinates"

    def spelled(axis: int, value: float) -> str:
        return f"{spell(options[axis])}={value:g}"

    asked = spelled(failure.axis, _value(plan[failure.index][failure.axis]))
    working = " with ".join(starmap(spelled, _working_floors(failure, plan, solve).items()))
    return InputError(
        f"{asked} is too small for component {failure.index + 1}: no vector that sparse was found "
        f"that {demands}. {working} works."
    )


def _working_floors(
    first: Infeasible, plan: list[Limits], solve: Callable[[list[Limits]], object]
) -> Floors:
    """Raise the limits that fail, ever faster, until a fit works. Then come back by bisection."""

    def attempt(floors: Floors) -> Infeasible | None:
        try:
            solve([_raised(limits, floors) for limits in plan])
        except Infeasible as failure:
            return failure
        return None

    failure: Infeasible | None = first
    floors, growth = Floors(), _FIRST_GROWTH
    while failure:
        axis = failure.axis
        limit = _raised(plan[failure.index], floors)[axis]
        failed, round_up = _value(limit), math.ceil if limit.n_groups else _three_digits
        floors[axis] = round_up(max(failed, failure.radius_needed) * growth)
        failure, growth = attempt(floors), growth**3

    while floors[axis] > _CLOSE_ENOUGH * failed:
        middle = round_up(math.sqrt(failed * floors[axis]))
        if middle == floors[axis]:
            break
        if attempt({**floors, axis: middle}):
            failed = middle
        else:
            floors[axis] = middle
    return floors


def _value(limit: Limit) -> float:
    return limit.radius or limit.n_groups or math.inf


def _raised(limits: Limits, floors: Floors) -> Limits:
    def at_least(limit: Limit, floor: Any) -> Limit:
        radius, n_groups = limit
        return Limit(radius and max(radius, floor), n_groups and max(n_groups, floor))

    return Limits(
        at_least(limits.rows, floors.get(0, 0)), at_least(limits.columns, floors.get(1, 0))
    )


def _three_digits(radius: float) -> float:
    """Round up, so that the radius that is tried is the radius that is printed."""
    step = 10.0 ** (math.floor(math.log10(radius)) - 2)
    return float(f"{math.ceil(radius / step) * step:.3g}")
