"""The refusal of an infeasible plan, with values that were seen to work."""

import math
from collections.abc import Callable
from typing import Any

from smca_accel.errors import InputError
from smca_accel.solver.decomposition import Infeasible, Sparsity
from smca_accel.solver.side import Side

_PARAMETER_OF = {"column_count": "n_variables"}
_FIRST_GROWTH = 1.02
# Every trial is a whole fit, so a value this near a failed one will do.
_CLOSE_ENOUGH = 1.1


def refusal(
    failure: Infeasible,
    plan: list[Sparsity],
    solve: Callable[[list[Sparsity]], object],
    rows: Side,
    columns: Side,
) -> InputError:
    """The error for `failure`, which `solve(plan)` raised."""
    side, demands = rows if failure.option == "row_radius" else columns, "has unit norm"
    if side.basis.shape[0]:
        demands += ", is centred" if failure.index else " and is centred"
    if failure.index:
        demands += " and is orthogonal to the components before it"
    if side.keep_ties:
        demands += ", while rows that it cannot tell apart keep equal coordinates"
    asked = _spelled(failure.option, getattr(plan[failure.index], failure.option))
    working = " with ".join(
        _spelled(*pair) for pair in _working_floors(failure, plan, solve).items()
    )
    return InputError(
        f"{asked} is too small for component {failure.index + 1}: no vector that sparse was found "
        f"that {demands}. {working} works."
    )


def _working_floors(
    first: Infeasible, plan: list[Sparsity], solve: Callable[[list[Sparsity]], object]
) -> dict[str, Any]:
    """Raise the options at fault ever faster until a fit works, then come back by bisection."""

    def attempt(floors: dict[str, Any]) -> Infeasible | None:
        try:
            solve([_raised(sparsity, floors) for sparsity in plan])
        except Infeasible as failure:
            return failure
        return None

    failure: Infeasible | None = first
    floors, growth = dict[str, Any](), _FIRST_GROWTH
    while failure:
        option = failure.option
        failed = getattr(_raised(plan[failure.index], floors), option)
        floors[option] = _rounded_up(option, max(failed, failure.reached) * growth)
        failure, growth = attempt(floors), growth**3

    while floors[option] > _CLOSE_ENOUGH * failed:
        middle = _rounded_up(option, math.sqrt(failed * floors[option]))
        if middle == floors[option]:
            break
        if attempt({**floors, option: middle}):
            failed = middle
        else:
            floors[option] = middle
    return floors


def _raised(sparsity: Sparsity, floors: dict[str, Any]) -> Sparsity:
    given = {option: getattr(sparsity, option) for option in floors}
    return sparsity._replace(**{o: max(v, floors[o]) for o, v in given.items() if v is not None})


def _rounded_up(option: str, value: float) -> float:
    if option == "column_count":
        return math.ceil(value)
    # Three digits, so that the value tried is the value printed.
    step = 10.0 ** (math.floor(math.log10(value)) - 2)
    return float(f"{math.ceil(value / step) * step:.3g}")


def _spelled(option: str, value: float) -> str:
    return f"{_PARAMETER_OF.get(option, option)}={value:g}"
