"""The options of an MCA that decide what its levels are and weigh."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.labels import positions_among
from smca_accel.errors import InputError, counted, name_some, one_of
from smca_accel.models.posing.level_counts import MAX_LEVELS
from smca_accel.models.posing.study import variable_weights_of
from smca_accel.operators.margins import MakeMargins, Margins

MISSING_OPTIONS = ("frequency", "level", "impute", "error")


@dataclass(frozen=True, eq=False)
class LevelOptions:
    missing: str = "frequency"
    min_frequency: float | None = None
    passive_levels: Any = None
    fuzzy: bool = False
    variable_weights: Any = None
    max_levels: int = MAX_LEVELS
    # An imputer needs no variable to vary, and says itself what becomes of those that do not.
    for_analysis: bool = True

    def __post_init__(self) -> None:
        one_of("missing", self.missing, MISSING_OPTIONS)
        least = self.min_frequency
        if least is not None and not (isinstance(least, Real) and 0 <= least <= 0.5):
            raise InputError(
                f"min_frequency must be a share of the rows from 0 to 0.5, such as 0.02, not "
                f"{least!r}. For a count of rows, divide it by their number."
            )

    def margins(self, variables: pd.Index, levels_of: Callable[[int], list[Any]]) -> MakeMargins:
        """`levels_of` lists the levels of the variable at a position."""
        weights = self.variable_weights
        return partial(
            Margins.of_levels,
            variable_weights=None if weights is None else variable_weights_of(weights, variables),
            passive=_passive(self.passive_levels, variables, levels_of),
        )


def refuse_missing(n_missing: np.ndarray, variables: pd.Index) -> None:
    if n_missing.any():
        affected = variables[n_missing > 0]
        raise InputError(
            f"missing='error', and the data has {counted(int(n_missing.sum()), 'missing cell')} "
            f"in {counted(len(affected), 'variable')}: {name_some(affected)}. Fill each "
            "NaN, or leave missing at its default."
        )


def _passive(
    given: Any, variables: pd.Index, levels_of: Callable[[int], list[Any]]
) -> tuple[np.ndarray, np.ndarray] | None:
    places = []
    for variable, level in _pairs(given):
        if variable not in variables:
            raise InputError(
                f"passive_levels names {variable!r}, but the variables are {name_some(variables)}."
            )
        levels = levels_of(owner := variables.get_loc(variable))
        if (position := positions_among(levels, [level])[0]) < 0:
            raise InputError(
                f"passive_levels names the level {level!r} of {variable}, whose levels are "
                f"{name_some(levels, 20)}."
            )
        places.append((owner, position))
    return (np.array(places)[:, 0], np.array(places)[:, 1]) if places else None


def _pairs(given: Any) -> list[tuple[Any, Any]]:
    if given is None:
        return []
    if isinstance(given, Mapping):
        return [
            (variable, level)
            for variable, levels in given.items()
            for level in (levels if isinstance(levels, list | tuple | set) else [levels])
        ]
    pairs = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise InputError(
            "passive_levels must list (variable, level) pairs, or map a variable to its levels, "
            f"as in {{'price': ['unknown']}}. It is {given!r:.80}."
        )
    return [(variable, level) for variable, level in pairs]
