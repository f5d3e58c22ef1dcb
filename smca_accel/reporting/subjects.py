"""From a model to what its pictures draw."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from smca_accel.errors import InputError
from smca_accel.models.analyses.results import Results
from smca_accel.models.fitted import solution_of
from smca_accel.models.model_selection.stability import Stability
from smca_accel.models.model_selection.tuning import Tuning
from smca_accel.reporting.plane import axis_titles
from smca_accel.reporting.row_map import MOST_ROWS, RowMap


def analysis_of(result: Any) -> Any:
    model = result.model if isinstance(result, Tuning | Stability) else result
    if not isinstance(model, Results) or not model.__sklearn_is_fitted__():
        raise InputError(
            f"Pictures are of a fitted analysis, and this {type(model).__name__} is not one. "
            "Call fit first or, for a panel, give its analysis_."
        )
    return model


def colourings_of_fit(model: Any) -> dict[str, Any]:
    groups = solution_of(model).row_groups
    return {} if groups is None else {"group": pd.Series(groups, model.row_coordinates_.index)}


def row_map_of(model: Any, colourings: Mapping[str, Any], most: int = MOST_ROWS) -> RowMap:
    masses = model._masses_of_placed_rows()
    return RowMap(model.row_coordinates_, axis_titles(model), colourings, masses, most=most)
