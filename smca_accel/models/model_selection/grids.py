"""The settings that tuning tries."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from smca_accel.errors import InputError, spell
from smca_accel.models.fitting.groups import Grouping
from smca_accel.models.fitting.sparsity import SPARSITY_OPTIONS, Sparsity, SparsityOption

AUTO = "auto"
# A longer list of variables is hardly a selection, and costs as much as the rest of the path.
_MOST_VARIABLES = 1000
_LARGEST_RADIUS = 22
_N_COARSE, _N_FINE = 12, 8
# The values of each option when the rows and the columns are tuned together.
_N_FOR_ROWS, _N_FOR_COLUMNS = 4, 5

Setting = dict[str, Any]


class Grid(NamedTuple):
    # For each option that is tuned: a list of values, or AUTO.
    asked: dict[str, Any]

    @classmethod
    def of(cls, of_model: Sparsity, to_try: Sparsity) -> "Grid":
        """Tune what `to_try` lists and what the model marks "auto", or else the columns."""
        asked = {name: AUTO for name, value in of_model.options.items() if _has_auto(value)}
        asked |= {name: values for name, values in to_try.options.items() if values is not None}
        for name, values in asked.items():
            if not _is_auto(values) and (
                np.ndim(values) != 1 or not len(values) or None in list(values)
            ):
                raise InputError(
                    f"To tune {spell(name)}, give a list of values or 'auto', not {values!r}."
                )
        return cls(asked or {of_model.column_option: AUTO})

    @property
    def options(self) -> list[SparsityOption]:
        return [SPARSITY_OPTIONS[name] for name in self.asked]

    def coarse(self, rows: Grouping, columns: Grouping) -> list[Setting]:
        """List the first settings to try, from the sparsest on."""
        axes = []
        for option, values in zip(self.options, self.asked.values(), strict=True):
            if _is_auto(values):
                count = _N_FOR_ROWS if option.on_rows else _N_FOR_COLUMNS
                ends = _range(option, rows if option.on_rows else columns)
                values = _spaced(option, *ends, _N_COARSE if len(self.asked) == 1 else count)
            axes.append(sorted({np.asarray(value).item() for value in values}))
        return [dict(zip(self.asked, values, strict=True)) for values in product(*axes)]

    def fine(self, settings: list[Setting], best: int, both_sides: bool) -> list[Setting]:
        """List more settings just below the best one, or around it. A user's list gets none."""
        (name, tried), *others = self.asked.items()
        if others or not _is_auto(tried) or best == len(settings) - 1:
            return []
        values = [setting[name] for setting in settings]
        ends = values[max(0, best - 1)], values[min(best + both_sides, len(values) - 1)]
        return [
            {name: new} for new in _spaced(self.options[0], *ends, _N_FINE + 2) if new not in values
        ]


def at_setting(sparsity: Sparsity, setting: Setting) -> dict[str, Any]:
    """Return the values that the tuned options of `sparsity` take at `setting`."""
    return {name: _with_value(sparsity.options[name], value) for name, value in setting.items()}


def _with_value(current: Any, value: Any) -> Any:
    """Return an option at one setting. In a list, `value` replaces "auto", or else the numbers."""
    if np.ndim(current) == 0:
        return value
    if _has_auto(current):
        return [value if _is_auto(entry) else entry for entry in current]
    return [None if entry is None else value for entry in current]


def tuned_components(options: list[Any], count: int) -> list[int]:
    """List the components that a setting changes in any of the options."""
    marked = [_with_value(option, AUTO) for option in options]
    lists = [[values] * count if _is_auto(values) else values for values in marked]
    return [index for index in range(count) if any(_is_auto(values[index]) for values in lists)]


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == AUTO


def _has_auto(value: Any) -> bool:
    return _is_auto(value) if np.ndim(value) == 0 else any(map(_is_auto, value))


def _range(option: SparsityOption, grouping: Grouping) -> tuple[float, float]:
    """Return the least and the greatest value that "auto" tries."""
    constraints = grouping.constraints
    if option.is_count:
        n_groups = int(grouping.live.sum())
        size = max(1, constraints.groups.n_entries / (3 * len(grouping.names)))
        most = max(1, min(n_groups - 1, max(20, _MOST_VARIABLES / size)))
        return 1 if grouping.memberships else min(5, 1 + n_groups // 50), most
    least, full = constraints.least_radius, grouping.full_radius
    most = min(least + 0.85 * (full - least), np.inf if option.on_rows else _LARGEST_RADIUS * least)
    # Single rows need a radius of at least √2, and more if some of them are alike.
    return max(least, full / 3) if constraints.keep_ties else least, most


def _spaced(option: SparsityOption, low: float, high: float, count: int) -> list[Any]:
    values = np.geomspace(low, high, count)
    if not option.is_count:
        inner = (float(f"{value:.3g}") for value in values[1:])
        return sorted({low, *(value for value in inner if value > low)})
    if high - low < count:
        return list(range(int(low), int(high) + 1))
    return sorted({round(value) for value in values})
