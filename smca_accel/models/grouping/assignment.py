"""What a model can hold to give new rows a cluster, a group or proportions."""

from dataclasses import replace
from typing import Any

import pandas as pd

from smca_accel.docstrings import documented_by
from smca_accel.errors import InputError
from smca_accel.models.analyses.base import Analysis
from smca_accel.models.fitted import Fitted, solution_of, with_solution
from smca_accel.models.panels.marker_panel import MarkerPanel


@documented_by(Analysis.transform)
def assign(model: Any, X: Any, **arguments: Any) -> pd.DataFrame:
    """Give new rows their cluster, reference group or ancestry proportions, as `smca project` does.

    Parameters
    ----------
    model : fitted estimator
        The `model` of a result of `cluster`, `reference_groups`, `ancestry` or `rotate`, or one
        that `smca fit`, `smca panel` or `smca ancestry` saved.
    **arguments : dict
        Further arguments of the model's `transform`.

    Returns
    -------
    DataFrame
        A line for each row. According to what the model holds, its columns are `cluster`;
        `assigned` and `probability`; the proportions; or the rotated scores.

    Examples
    --------
    >>> import smca_accel as smca
    >>> model = smca.PCA(1).fit([[0, 0], [0, 1], [1, 0], [8, 9], [9, 8], [9, 9]])
    >>> smca.assign(smca.cluster(model, 2).model, [[8, 8]])["cluster"].tolist()
    [2]
    """
    if not isinstance(model, Fitted) or not (found := additions_of(model)):
        raise InputError(
            "The model holds no clusters, reference groups or ancestries. Give the `model` of a "
            "result of cluster, reference_groups or ancestry."
        )
    return pd.concat([part.for_rows(model, X, arguments) for part in found.values()], axis=1)


def analysis_in(model: Any) -> Any:
    return model.analysis_ if isinstance(model, MarkerPanel) else model


def additions_of(model: Any) -> dict[str, Any]:
    return getattr(solution_of(analysis_in(model)), "additions", {})


def with_addition(model: Any, name: str, addition: Any) -> Any:
    """Return a copy of an analysis or a panel that also holds `addition`."""
    solution = solution_of(analysis_in(model))
    solution = replace(solution, additions={**solution.additions, name: addition})
    if isinstance(model, MarkerPanel):
        return with_solution(model, replace(solution_of(model), analysis=solution))
    return with_solution(model, solution)


def coordinates_by(model: Any, X: Any, arguments: dict[str, Any]) -> pd.DataFrame:
    """Call `transform`, and return a frame even for an array."""
    placed = model.transform(X, **arguments)
    return pd.DataFrame(placed).set_axis(solution_of(model).dimensions.rename(None), axis=1)


def fitted_analysis(model: Any, function: str) -> Any:
    if not isinstance(model, Analysis) or not model.__sklearn_is_fitted__():
        raise InputError(
            f"{function} takes a fitted analysis, and this {type(model).__name__} is not one. Call "
            "fit first."
        )
    return model
