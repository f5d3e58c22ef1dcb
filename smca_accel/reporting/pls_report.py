"""The words, tables and pictures of an analysis of two tables."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.chromosomes import has_places
from smca_accel.errors import counted
from smca_accel.models.analyses.base import column_cosines_of
from smca_accel.models.analyses.pls import side_of
from smca_accel.models.fitted import solution_of, title_of
from smca_accel.reporting import style
from smca_accel.reporting.charts import BARS
from smca_accel.reporting.figures import MOST_DIMENSIONS
from smca_accel.reporting.genome import GenomeLayout
from smca_accel.reporting.names import Names
from smca_accel.reporting.page import Pictures, write_page
from smca_accel.reporting.row_map import RowMap
from smca_accel.reporting.style import WIDTH, Spec, layer, name, number, records
from smca_accel.reporting.text_tables import TextTable, table_of

_LEADING = 4


class PLSSummary:
    settings = ""
    lead = (
        "Each component pairs a score of the variables with a score of the traits. The two "
        "correlate in the fitted rows even when nothing is there, so judge a component by its "
        "p-value and its held-out correlation."
    )

    def __init__(self, model: Any) -> None:
        self.model, fit = model, solution_of(model)
        self.sides = {"variables": side_of(model, "x"), "traits": side_of(model, "y")}
        self.causes = model.assessment_["cause"][:MOST_DIMENSIONS].to_dict()
        self.title = (
            f"{title_of(type(model))} of "
            f"{counted(int(np.count_nonzero(fit.x.margins.row_masses)), 'row')}: "
            f"{counted(len(fit.x.labels.variables), 'variable')} against "
            f"{counted(len(fit.y.labels.variables), 'trait')}"
        )

    @property
    def components(self) -> TextTable:
        table = self.model.assessment_
        figures = {
            "eigenvalue": [f"{value:.4g}" for value in self.model.eigenvalues_],
            "p-value": list(map(style.probability, table["p_value"])),
            "held-out r": [
                f"{value:.2f}" if value == value else "" for value in table["held_out_correlation"]
            ],
            "variables": [f"{count:,}" for count in (self.model.x_contributions_ > 0).sum()],
        }
        columns = {"component": list(table.index), **figures, "verdict": list(table["verdict"])}
        for noun, side in self.sides.items():
            names, leading = Names(solution_of(side)), side.top_variables(_LEADING).values()
            columns[f"leading {noun}"] = [", ".join(names.variables(top)) for top in leading]
        return table_of("", columns, list(figures))


def write_pls_report(
    path: Path, summary: PLSSummary, notices: list[str], facts: Mapping[str, str]
) -> None:
    pictures, model = Pictures(), summary.model
    x, variables = solution_of(model).x, summary.sides["variables"]
    layout = GenomeLayout(x.labels.loci, x.labels.variables) if has_places(x.labels.loci) else None
    for component, dimension in enumerate(summary.causes):
        for noun, side in summary.sides.items():
            pictures.add(f"{noun}/{dimension}", _loadings(side, dimension, noun))
        # Standard scores put the two tables on one scale.
        both = pd.concat([model.x_scores_[dimension], model.y_scores_[dimension]], axis=1)
        titles = ["score of the variables", "score of the traits"]
        rows = RowMap(both / both.std(), titles, {}, key=dimension)
        pictures.add(
            f"scores/{dimension}", rows.spec((0, 1), None, title=f"{dimension}: the fitted rows")
        )
        if layout is not None:
            squares = (
                (column_cosines_of(variables)[dimension] ** 2).groupby(level=0, sort=False).max()
            )
            selected = (x.contributions[component] > 0) & x.diagnostics["sparse_columns"][dimension]
            title, remark = (
                f"{dimension}: along the genome",
                "Selected variants are blue." * bool(selected.any()),
            )
            picture = layout.picture(
                title, remark, "r² with the score", squares.to_numpy(), selected
            )
            pictures.add(f"genome/{dimension}", picture)
    write_page(path, "pls.html", pictures, {"summary": summary, "notices": notices, "facts": facts})


def _loadings(side: Any, dimension: str, noun: str) -> Spec:
    vector, names = side.column_vectors_[dimension], Names(solution_of(side))
    top = vector.iloc[style.largest(np.abs(vector.to_numpy()), BARS)].sort_values(ascending=False)
    bars = layer(
        records(name=names.columns(top.index), full=names.in_full(top.index), value=top.to_numpy()),
        {"type": "bar", "color": style.BLUE if noun == "variables" else style.RED},
        x=number("value", "loading", axis={"tickCount": 5}),
        y=name("name", sort=None),
        tooltip=[name("full", "name"), number("value", "loading")],
    )
    count = np.count_nonzero(vector)
    remark = f"The largest {len(top)} of {count:,}." * bool(len(top) < count)
    return style.picture(
        f"{dimension}: {noun}", [remark], width=0.5 * WIDTH, height={"step": 15}, **bars
    )
