"""Pictures of fitted models.

Each function returns an Altair chart. It shows in a notebook, and `chart.save("name.svg")` writes
SVG, PNG, PDF or HTML. A dimension is given as 1 or "dim1".

>>> import smca_accel as smca
>>> model = smca.PCA(2).fit([[1, 2, 0], [2, 1, 1], [3, 4, 1], [4, 3, 0]])
>>> smca.plot.rows(model, colour=["a", "a", "b", "b"]).to_dict()["title"]["text"]
'Rows'
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from smca_accel.data.memberships import Memberships
from smca_accel.errors import InputError, one_of, whole_number
from smca_accel.models.choosing.stability import Stability
from smca_accel.models.choosing.tuning import Tuning
from smca_accel.models.fitted import solution_of
from smca_accel.reporting import curves, profiles
from smca_accel.reporting.column_map import ColumnMap
from smca_accel.reporting.plane import dimension_number
from smca_accel.reporting.row_map import MOST_ROWS
from smca_accel.reporting.style import Spec
from smca_accel.reporting.subjects import analysis_of, own_colourings, row_map_of

if TYPE_CHECKING:
    from altair import TopLevelMixin as Chart

__all__ = [
    "biplot",
    "columns",
    "contributions",
    "correlation_circle",
    "eta2",
    "genome",
    "rows",
    "scree",
    "stability",
    "tuning",
]


def scree(model: Any) -> "Chart":
    """Each component's share of the inertia; for a sparse model, beside the classical one."""
    return _chart(profiles.scree(analysis_of(model)))


def rows(
    model: Any,
    dimensions: Sequence[int | str] = (1, 2),
    *,
    colour: Any = None,
    ellipses: str | None = "centre",
    max_points: int = MOST_ROWS,
) -> "Chart":
    """The map of the rows.

    Parameters
    ----------
    colour : array of shape (n_rows,), optional
        Groups, which get barycentres, or a measurement. By default the fit's row groups.
    ellipses : {"centre", "rows"} or None
        95% confidence for each barycentre, or the region of 95% of a normal group.
    max_points : int
        Past this many, the outermost rows and a random sample are drawn. All shape the ellipses.
    """
    if ellipses is not None:
        one_of("ellipses", ellipses, ("centre", "rows"))
    model = analysis_of(model)
    colourings = _colourings(model, colour)
    drawn = row_map_of(model, colourings, whole_number("max_points", max_points, minimum=20))
    return _chart(drawn.spec(_pair(model, dimensions), next(iter(colourings), None), ellipses))


def columns(model: Any, dimensions: Sequence[int | str] = (1, 2)) -> "Chart":
    """The map of the levels or columns of each axis' 100 leading variables, by contribution."""
    model = analysis_of(model)
    return _chart(ColumnMap(model).spec(_pair(model, dimensions)))


def biplot(model: Any, dimensions: Sequence[int | str] = (1, 2), *, colour: Any = None) -> "Chart":
    """`rows` and `columns` on one map. A PCA's variables are arrows."""
    model = analysis_of(model)
    colourings = _colourings(model, colour)
    drawn, pair = row_map_of(model, colourings), _pair(model, dimensions)
    return _chart(ColumnMap(model).biplot(pair, drawn, next(iter(colourings), None)))


def correlation_circle(model: Any, dimensions: Sequence[int | str] = (1, 2)) -> "Chart":
    """The correlations of a PCA's variables, and of any model's supplementary quantities."""
    model = analysis_of(model)
    return _chart(ColumnMap(model).circle(_pair(model, dimensions)))


def eta2(model: Any, dimension: int | str = 1, *, groups: Any = None) -> "Chart":
    """The variables with the largest η² (in a PCA r², in a CA cos²), or its sums by `groups`."""
    return _bars(analysis_of(model), dimension, groups, contributions=False)


def contributions(model: Any, dimension: int | str = 1, *, groups: Any = None) -> "Chart":
    """The variables with the largest contributions, or their sums by `groups`."""
    return _bars(analysis_of(model), dimension, groups, contributions=True)


def genome(model: Any, dimension: int | str = 1) -> "Chart":
    """Each variant's η² (in a PCA r²) along the genome, with the selected ones marked."""
    model = analysis_of(model)
    return _chart(profiles.Strengths(model).genome(dimension_number(model, dimension)))


def tuning(result: Tuning) -> "Chart":
    """The held-out inertia and the sparsity index along the path of `tune`."""
    if not isinstance(result, Tuning):
        raise InputError(f"plot.tuning takes the result of tune, not a {type(result).__name__}.")
    return _chart(curves.tuning_curve(result))


def stability(result: Stability, dimension: int | str | None = None) -> "Chart":
    """The selection frequencies from `stability`; by default of the first sparse component."""
    if not isinstance(result, Stability):
        raise InputError(
            f"plot.stability takes what stability returns, not a {type(result).__name__}."
        )
    names = result.frequencies.columns
    own = names[0] if dimension is None else f"dim{dimension_number(result.model, dimension) + 1}"
    if own not in names:
        raise InputError(f"{own} selects no variables. Choose among {', '.join(names)}.")
    return _chart(curves.frequency_curve(result, own))


def _bars(model: Any, dimension: Any, groups: Any, contributions: bool) -> "Chart":
    variables, component = solution_of(model).labels.variables, dimension_number(model, dimension)
    own = None if groups is None else Memberships.of(groups, variables, "groups")
    noun = "variable" if groups is None else "group"
    return _chart(profiles.Strengths(model).bars(component, own, noun, contributions))


def _colourings(model: Any, colour: Any) -> dict[str, Any]:
    if colour is None:
        return own_colourings(model)
    return {str(getattr(colour, "name", None) or "group"): colour}


def _pair(model: Any, dimensions: Any) -> list[int]:
    if isinstance(dimensions, int | str) or len(dimensions) != 2:
        raise InputError(f"A map takes two dimensions, such as (1, 2), not {dimensions!r}.")
    return [dimension_number(model, own) for own in dimensions]


def _chart(spec: Spec) -> "Chart":
    import altair as alt

    chart = alt.Chart.from_dict({key: own for key, own in spec.items() if key != "datasets"})
    if spec.get("datasets"):
        chart["datasets"] = spec["datasets"]
    return chart
