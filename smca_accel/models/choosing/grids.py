"""The settings that a path visits."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from smca_accel.errors import InputError
from smca_accel.models.groups import Grouping

OPTIONS = ("n_variables", "column_radius", "row_radius")
AUTO = "auto"
# A longer list is no longer a selection, and costs as much as the rest of the path.
_MOST_VARIABLES = 1000
_LARGEST_RADIUS = 22
_N_COARSE, _N_FINE = 12, 8
_N_COARSE_IN_TWO = {"n_variables": 5, "column_radius": 5, "row_radius": 4}

Setting = dict[str, Any]


class Grid(NamedTuple):
    # By option: a list of values, or AUTO.
    asked: dict[str, Any]

    @classmethod
    def of(cls, model: Any, **given: Any) -> "Grid":
        asked = {name: own for name, own in given.items() if own is not None}
        asked = {name: AUTO for name in OPTIONS if _marks(getattr(model, name))} | asked
        if not asked:
            asked = {"n_variables" if model.column_radius is None else "column_radius": AUTO}
        for name, own in asked.items():
            if not _is_auto(own) and (np.ndim(own) != 1 or not len(own) or None in list(own)):
                raise InputError(f"To tune {name}, give a list of values or 'auto', not {own!r}.")
        return cls(asked)

    def coarse(self, rows: Grouping, columns: Grouping) -> list[Setting]:
        """From the sparsest on."""
        axes = []
        for name, own in self.asked.items():
            count = _N_COARSE if len(self.asked) == 1 else _N_COARSE_IN_TWO[name]
            if _is_auto(own):
                own = _spaced(name, *_range(name, rows, columns), count)
            axes.append(sorted({np.asarray(value).item() for value in own}))
        return [dict(zip(self.asked, values, strict=True)) for values in product(*axes)]

    def fine(self, settings: list[Setting], best: int, both_sides: bool) -> list[Setting]:
        """More settings just below the best, or around it, if the grid is ours to choose."""
        (name, own), *others = self.asked.items()
        if others or not _is_auto(own) or best == len(settings) - 1:
            return []
        values = [setting[name] for setting in settings]
        ends = values[max(0, best - 1)], values[min(best + both_sides, len(values) - 1)]
        return [{name: new} for new in _spaced(name, *ends, _N_FINE + 2) if new not in values]


def with_value(current: Any, value: Any) -> Any:
    """An option at one setting. In a list it replaces "auto", or else the numbers."""
    if np.ndim(current) == 0:
        return value
    if _marks(current):
        return [value if _is_auto(own) else own for own in current]
    return [None if own is None else value for own in current]


def tuned_components(options: list[Any], count: int) -> list[int]:
    """Those that `with_value` changes in any of the options."""
    marked = [with_value(own, AUTO) for own in options]
    lists = [[own] * count if _is_auto(own) else own for own in marked]
    return [index for index in range(count) if any(_is_auto(own[index]) for own in lists)]


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == AUTO


def _marks(value: Any) -> bool:
    return _is_auto(value) if np.ndim(value) == 0 else any(map(_is_auto, value))


def _range(name: str, rows: Grouping, columns: Grouping) -> tuple[float, float]:
    if name == "n_variables":
        n_groups = int(columns.live.sum())
        size = max(1, columns.side.groups.n_entries / (3 * len(columns.names)))
        most = max(1, min(n_groups - 1, max(20, _MOST_VARIABLES / size)))
        return 1 if columns.memberships else min(5, 1 + n_groups // 50), most
    grouping = rows if name == "row_radius" else columns
    least, full = grouping.side.least_radius, grouping.full_radius
    most = min(
        least + 0.85 * (full - least), np.inf if grouping is rows else _LARGEST_RADIUS * least
    )
    # Single rows need at least √2, and more if some of them are alike.
    return max(least, full / 3) if grouping.noun == "row" else least, most


def _spaced(name: str, low: float, high: float, count: int) -> list[Any]:
    values = np.geomspace(low, high, count)
    if name != "n_variables":
        inner = (float(f"{own:.3g}") for own in values[1:])
        return sorted({low, *(own for own in inner if own > low)})
    if high - low < count:
        return list(range(int(low), int(high) + 1))
    return sorted({round(own) for own in values})
