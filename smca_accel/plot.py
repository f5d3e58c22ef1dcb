"""Pictures of fitted models.

Each function returns an Altair chart. It shows in a notebook, and `chart.save("name.svg")` writes
SVG, PNG, PDF or HTML. A dimension is given as 1 or "dim1".

>>> import smca_accel as smca
>>> model = smca.PCA(2).fit([[1, 2, 0], [2, 1, 1], [3, 4, 1], [4, 3, 0]])
>>> smca.plot.rows(model, colour=["a", "a", "b", "b"]).to_dict()["title"]["text"]
'Rows'
"""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

from smca_accel.data.memberships import Memberships
from smca_accel.docstrings import documented_by
from smca_accel.errors import InputError, one_of, whole_number
from smca_accel.models.fitted import dimension_number, solution_of
from smca_accel.models.grouping.ancestry import Ancestry
from smca_accel.models.grouping.clusters import Clusters
from smca_accel.models.stability import Stability
from smca_accel.models.tuning import Tuning
from smca_accel.reporting import charts
from smca_accel.reporting import genome as along_genome
from smca_accel.reporting import groups as of_groups
from smca_accel.reporting.ancestry_report import bar_plot
from smca_accel.reporting.column_map import Choice, ColumnMap
from smca_accel.reporting.figures import analysis_of, chosen_rows, colourings_of_fit, row_map_of
from smca_accel.reporting.row_map import MOST_ROWS
from smca_accel.reporting.style import FONT_SIZE, Look, Spec

if TYPE_CHECKING:
    from altair import TopLevelMixin as Chart

__all__ = [
    "ancestry",
    "biplot",
    "columns",
    "contributions",
    "correlation_circle",
    "eta2",
    "genome",
    "manhattan",
    "quantiles",
    "rows",
    "scree",
    "stability",
    "tree",
    "tuning",
]


_picture = documented_by(
    """The parameters and the result that the pictures share.

    Parameters
    ----------
    model : fitted estimator, Tuning or Stability
        The fit to draw.
    dimensions : pair of int or str
        The two components of the map, as 1 or "dim1".
    dimension : int or str
        The component, as 1 or "dim1".
    colour : array of shape (n_rows,)
        What colours the rows: their groups, or a measurement. The default is the fit's row groups.
    groups : mapping
        The variables of each group by its name. The bars then show the groups' sums.
    select : int or list of str
        The only points to draw, each with its label. A number takes those that contribute most to
        the plane. A list names variables, or levels as "variable=level".
    min_contribution : float
        The least share of the plane's inertia that a point must make to be drawn.
    min_cos2 : float
        The least share of a point's own inertia that must lie in the plane for it to be drawn.
    show : {"all", "active", "supplementary"}
        Which kind of points to draw.
    labels : mapping
        The names to show instead of those of variables, of levels, or of "variable=level".
    width : int
        The width in pixels, without the axes and the legend. For a tall map it is the height.
    font_size : float
        The size of the labels in pixels.
    font : str
        The font, such as "Helvetica".

    Returns
    -------
    altair.Chart
        The picture. It shows in a notebook, and its `save` method writes a file.
    """
)


@_picture
def scree(
    model: Any, *, width: int | None = None, font_size: float = FONT_SIZE, font: str | None = None
) -> "Chart":
    """Draw each component's share of the inertia, and those of some further components."""
    return _plain_chart(charts.scree(analysis_of(model)), locals())


@_picture
def rows(
    model: Any,
    dimensions: Sequence[int | str] = (1, 2),
    *,
    colour: Any = None,
    ellipses: str | None = "centre",
    max_points: int = MOST_ROWS,
    select: Any = None,
    min_contribution: float = 0,
    min_cos2: float = 0,
    width: int | None = None,
    font_size: float = FONT_SIZE,
    font: str | None = None,
) -> "Chart":
    """Draw the map of the rows. Groups get their barycentres.

    Parameters
    ----------
    ellipses : {"centre", "rows"} or None
        "centre" draws the 95% confidence region of each barycentre, and "rows" the region that
        holds 95% of a normal group.
    max_points : int
        With more rows than this, the outermost ones and a random sample are drawn. All the rows
        shape the ellipses.
    select : int or list of names
        The only rows to draw, of which up to 50 get labels. A number takes those that contribute
        most to the plane.
    """
    if ellipses is not None:
        one_of("ellipses", ellipses, ("centre", "rows"))
    model = analysis_of(model)
    colourings = _colourings(model, colour)
    pair, look = _pair(model, dimensions), _look(locals())
    chosen = chosen_rows(model, pair, select, min_contribution, min_cos2)
    most = whole_number("max_points", max_points, minimum=20)
    drawn = row_map_of(model, colourings, most=most, look=look, chosen=chosen)
    return _chart(look.applied_to(drawn.spec(pair, next(iter(colourings), None), ellipses)))


@_picture
def columns(
    model: Any,
    dimensions: Sequence[int | str] = (1, 2),
    *,
    select: Any = None,
    min_contribution: float = 0,
    min_cos2: float = 0,
    colour: Any = None,
    show: str = "all",
    labels: Mapping[Any, Any] | None = None,
    lines: bool = True,
    width: int | None = None,
    font_size: float = FONT_SIZE,
    font: str | None = None,
) -> "Chart":
    """Draw the map of the levels or columns of each component's 100 leading variables.

    Parameters
    ----------
    colour : {"variable", "contribution", "cos2"} or mapping
        What colours the points. A mapping gives the variables of each group by its name.
    lines : bool
        Whether a line joins the levels of each scale in order.
    """
    drawn, pair, look = _column_map(locals())
    return _chart(look.applied_to(drawn.spec(pair)))


@_picture
def biplot(
    model: Any,
    dimensions: Sequence[int | str] = (1, 2),
    *,
    colour: Any = None,
    select: Any = None,
    min_contribution: float = 0,
    min_cos2: float = 0,
    labels: Mapping[Any, Any] | None = None,
    width: int | None = None,
    font_size: float = FONT_SIZE,
    font: str | None = None,
) -> "Chart":
    """Draw the rows and the columns on one map. The variables of a PCA are arrows."""
    drawn, pair, look = _column_map(locals() | {"colour": None})
    colourings = _colourings(model := analysis_of(model), colour)
    spec = drawn.biplot(pair, row_map_of(model, colourings), next(iter(colourings), None))
    return _chart(look.applied_to(spec))


@_picture
def correlation_circle(
    model: Any,
    dimensions: Sequence[int | str] = (1, 2),
    *,
    select: Any = None,
    min_contribution: float = 0,
    min_cos2: float = 0,
    colour: Any = None,
    show: str = "all",
    labels: Mapping[Any, Any] | None = None,
    width: int | None = None,
    font_size: float = FONT_SIZE,
    font: str | None = None,
) -> "Chart":
    """Draw the correlations of a PCA's variables, and of any supplementary quantities.

    Parameters
    ----------
    colour : {"variable", "contribution", "cos2"} or mapping
        What colours the points. A mapping gives the variables of each group by its name.
    """
    drawn, pair, look = _column_map(locals())
    return _chart(look.applied_to(drawn.circle(pair)))


@_picture
def eta2(
    model: Any,
    dimension: int | str = 1,
    *,
    groups: Any = None,
    width: int | None = None,
    font_size: float = FONT_SIZE,
    font: str | None = None,
) -> "Chart":
    """Draw the variables with the largest η², which is r² in a PCA and cos² in a CA."""
    return _plain_chart(_bars(analysis_of(model), dimension, groups, contributions=False), locals())


@_picture
def contributions(
    model: Any,
    dimension: int | str = 1,
    *,
    groups: Any = None,
    levels: bool = False,
    width: int | None = None,
    font_size: float = FONT_SIZE,
    font: str | None = None,
) -> "Chart":
    """Draw the variables with the largest contributions.

    Parameters
    ----------
    levels : bool
        Whether to draw single levels instead, coloured by their end of the axis.
    """
    model = analysis_of(model)
    if levels and groups is not None:
        raise InputError("The bars show either levels or groups. Give one.")
    if levels:
        return _plain_chart(
            charts.level_contributions(model, dimension_number(model, dimension)), locals()
        )
    return _plain_chart(_bars(model, dimension, groups, contributions=True), locals())


@_picture
def genome(model: Any, dimension: int | str = 1) -> "Chart":
    """Draw each variant's η² (r² in a PCA) along the genome, with the selected ones marked."""
    model = analysis_of(model)
    return _chart(charts.Associations(model).genome(dimension_number(model, dimension)))


@_picture
def manhattan(tests: Any, test: int | str = 1, *, fdr: float = 0.05) -> "Chart":
    """Draw the p-values of variants along the genome.

    Parameters
    ----------
    tests : DataFrame
        The result of `variable_tests`.
    test : int or str
        A component, as 1 or "dim1", or "drift" for the scan for selection.
    fdr : float
        The false discovery rate at which a variant is marked.
    """
    return _chart(along_genome.manhattan(tests, _test_of(tests, test), fdr))


@_picture
def quantiles(tests: Any, test: int | str = 1) -> "Chart":
    """Draw the p-values of variables against those that chance would give, as a Q-Q plot.

    Parameters
    ----------
    tests : DataFrame
        The result of `variable_tests`.
    test : int or str
        A component, as 1 or "dim1", or "drift" for the scan for selection.
    """
    return _chart(along_genome.quantiles(tests, _test_of(tests, test)))


def _test_of(tests: Any, test: int | str) -> str:
    names = [name[2:] for name in map(str, getattr(tests, "columns", ())) if name[:2] == "p_"]
    if not names:
        raise InputError(f"Give the result of variable_tests, and not a {type(tests).__name__}.")
    one_of("test", name := test if isinstance(test, str) else f"dim{test}", names)
    return name


@_picture
def tuning(result: Tuning) -> "Chart":
    """Draw the held-out inertia and the sparsity index of each setting that `tune` tried.

    Parameters
    ----------
    result : Tuning
        The result of `tune`.
    """
    _expect(result, Tuning, "tune")
    analysis_of(result)
    return _chart(charts.tuning_curve(result))


@_picture
def stability(result: Stability, dimension: int | str | None = None) -> "Chart":
    """Draw how often each variable was selected.

    Parameters
    ----------
    result : Stability
        The result of `stability`.
    dimension : int or str
        The component, as 1 or "dim1". The default is the first that selects variables.
    """
    _expect(result, Stability, "stability")
    names = result.frequencies.columns
    name = names[0] if dimension is None else f"dim{dimension_number(result.model, dimension) + 1}"
    if name not in names:
        raise InputError(f"{name} selects no variables. Choose among {', '.join(names)}.")
    return _chart(charts.frequency_curve(result, name))


@_picture
def tree(result: Clusters) -> "Chart":
    """Draw the top of Ward's tree, coloured by cluster.

    Parameters
    ----------
    result : Clusters
        The result of `cluster`.
    """
    _expect(result, Clusters, "cluster")
    return _chart(of_groups.tree(result))


@_picture
def ancestry(result: Ancestry, *, groups: Any = None) -> "Chart":
    """Draw each sample's ancestry proportions as a stacked bar.

    Parameters
    ----------
    result : Ancestry
        The result of `ancestry`, for one number of ancestries.
    groups : array of shape (n_samples,)
        The groups by which the samples are sorted and labelled.
    """
    _expect(result, Ancestry, "ancestry")
    return _chart(bar_plot(result, groups))


def _expect(result: Any, kind: type, function: str) -> None:
    if not isinstance(result, kind):
        raise InputError(
            f"This picture takes the result of {function}, not a {type(result).__name__}."
        )


def _bars(model: Any, dimension: Any, groups: Any, contributions: bool) -> Spec:
    variables, component = solution_of(model).labels.variables, dimension_number(model, dimension)
    memberships = None if groups is None else Memberships.of(groups, variables, "groups")
    noun = "variable" if groups is None else "group"
    return charts.Associations(model).bars(component, memberships, noun, contributions)


def _look(given: Mapping[str, Any]) -> Look:
    width, size = given["width"], given["font_size"]
    if not (isinstance(size, Real) and 4 <= float(size) <= 100):
        raise InputError(f"font_size must be a number of pixels from 4 to 100, not {size!r}.")
    return Look(width and whole_number("width", width, 100, 10_000), float(size), given["font"])


def _plain_chart(spec: Spec, given: Mapping[str, Any]) -> "Chart":
    look = _look(given)
    if isinstance(spec["height"], dict):
        spec["height"] = {"step": look.font_size + 4}
    return _chart(look.applied_to(spec | {"width": look.width or spec["width"]}))


def _column_map(given: Mapping[str, Any]) -> tuple[ColumnMap, list[int], Look]:
    model, look = analysis_of(given["model"]), _look(given)
    choice = Choice(**{name: given[name] for name in Choice._fields if name in given})
    return ColumnMap(model, choice, look), _pair(model, given["dimensions"]), look


def _colourings(model: Any, colour: Any) -> dict[str, Any]:
    if colour is None:
        return colourings_of_fit(model)
    return {str(getattr(colour, "name", None) or "group"): colour}


def _pair(model: Any, dimensions: Any) -> list[int]:
    if isinstance(dimensions, int | str) or len(dimensions) != 2:
        raise InputError(f"A map takes two dimensions, such as (1, 2), not {dimensions!r}.")
    return [dimension_number(model, dimension) for dimension in dimensions]


def _chart(spec: Spec) -> "Chart":
    import altair as alt

    chart = alt.Chart.from_dict({key: value for key, value in spec.items() if key != "datasets"})
    if spec.get("datasets"):
        chart["datasets"] = spec["datasets"]
    return chart
