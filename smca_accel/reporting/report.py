"""One HTML file that shows a fit, and works offline."""

import warnings
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from smca_accel.data.memberships import Memberships
from smca_accel.docstrings import documented_by
from smca_accel.fit.solve import report_fit
from smca_accel.io.staging import file_path, staged
from smca_accel.models.fitted import solution_of
from smca_accel.models.grouping.clusters import Clusters
from smca_accel.models.result_tables import Results
from smca_accel.models.stability import Stability
from smca_accel.models.tuning import Tuning
from smca_accel.reporting.figures import Figures, analysis_of, colourings_of_fit
from smca_accel.reporting.page import write_page
from smca_accel.reporting.summary import Summary


@documented_by()
def report(
    model: Any,
    path: str | PathLike[str] = "report.html",
    *,
    colour: Any = None,
    groups: Mapping[str, Any] | None = None,
    stability: Stability | None = None,
    tests: pd.DataFrame | None = None,
    notes: Iterable[str] = (),
) -> None:
    """Write an interactive page about a fit. It holds the rows' names, so share it like the data.

    Parameters
    ----------
    model : fitted estimator, Tuning, Stability or Clusters
        The fit to show.
    path : path
        The HTML file to write. It works offline.
    colour : Series or DataFrame with one line for each row
        What the rows can be coloured by, besides the row groups of the fit.
    groups : mapping
        Groups of variables to sum the results by, under a title, as in {"gene": read_groups(...)}.
    stability : Stability
        Selection frequencies to show beside the result of `tune`.
    tests : DataFrame
        The result of `variable_tests`, to show at a false discovery rate of 5%.
    notes : list of str
        Remarks to show with the notices about the fit.

    Examples
    --------
    >>> import smca_accel as smca
    >>> model = smca.PCA(2).fit([[1, 2, 0], [2, 1, 1], [3, 4, 1], [4, 3, 0]])
    >>> smca.report(model, "report.html", colour=["a", "a", "b", "b"])
    """
    path, analysis = file_path(path, "report.html"), analysis_of(model)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        report_fit(solution_of(analysis), analysis.n_components_, analysis.max_iter)
    colourings = colourings_of_fit(analysis)
    if isinstance(colour, pd.DataFrame):
        colourings |= {str(title): column for title, column in colour.items()}
    elif colour is not None:
        colourings[str(getattr(colour, "name", None) or "colour")] = colour
    variables = solution_of(analysis).labels.variables
    sums = {
        title: Memberships.of(mapping, variables, f"groups[{title!r}]")
        for title, mapping in (groups or {}).items()
    }
    tuning = model if isinstance(model, Tuning) else None
    stability = model if isinstance(model, Stability) else stability
    notices = [notes] if isinstance(notes, str) else list(notes)
    notices += [str(warning.message) for warning in caught]
    with staged(path.parent) as scratch:
        results = Results(analysis, sums=sums, tuning=tuning, stability=stability, tests=tests)
        results.clusters = model if isinstance(model, Clusters) else None
        write_report(scratch / path.name, results, colourings, notices, {})


def write_report(
    path: Path,
    results: Results,
    colourings: Mapping[str, Any],
    notices: list[str],
    facts: Mapping[str, str],
) -> None:
    figures = Figures(results, colourings)
    summary = Summary(results, figures.associations)
    notices = [notice for notice in notices if notice != summary.warning]
    values = {"summary": summary, "figures": figures, "notices": notices, "facts": facts}
    write_page(path, "page.html", figures, values)
