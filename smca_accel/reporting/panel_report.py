"""The words, tables and pictures of a marker panel's report."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.errors import counted
from smca_accel.models.fitted import solution_of
from smca_accel.models.result_tables import MARKERS, Results
from smca_accel.reporting import style
from smca_accel.reporting.figures import MOST_DIMENSIONS, planes_of
from smca_accel.reporting.groups import accuracy_of, held_out_table
from smca_accel.reporting.page import Pictures, write_page
from smca_accel.reporting.plane import zoomable
from smca_accel.reporting.row_map import RowMap
from smca_accel.reporting.style import WIDTH, Spec, layer, name, number, records, texts
from smca_accel.reporting.text_tables import TextTable, confusion_table, table_of

_LISTED_SIZES = [1, 2, 5, 10, 20, 50, 100, 200, 500, 1_000, 2_000]
_MOST_COLOURINGS, _FIRST_MARKERS = 4, 5


class PanelSummary:
    settings = ""

    def __init__(self, results: Results) -> None:
        self._results, model, validation = results, results.model, results.validation
        self._markers, self._analysis = model.markers_, solution_of(model).analysis
        self.validation, labels = validation, self._analysis.labels
        self.title = (
            f"A panel of {counted(len(self._markers), 'marker')}, from "
            f"{counted(len(labels.rows), 'row')} and {counted(len(labels.variables), 'variable')}"
        )

    @property
    def lead(self) -> str:
        aim = "separate the groups" if "separation" in self._markers else "reproduce the axes"
        return (
            f"The markers were chosen one by one to {aim}, so the first of them are the best "
            "smaller panel. They begin with "
            f"{', '.join(texts(self._markers.index[:_FIRST_MARKERS]))}."
        )

    @property
    def curve(self) -> TextTable | None:
        if self.validation is None:
            return None
        curve = self.validation.curve
        curve = curve[curve.index.isin([*_LISTED_SIZES, curve.index[-1]])]
        curve = curve.drop(columns=self._analysis.dimensions[MOST_DIMENSIONS:], errors="ignore")
        caption = (
            f"On {counted(self.validation.n_rows, 'held-out row')}, this is the squared "
            "correlation between each axis and the panel's estimate of it."
        )
        caption += " The accuracy is the share assigned to their own group." * ("accuracy" in curve)
        columns = {"markers": [f"{size:,}" for size in curve.index]} | _figures(curve)
        return table_of(caption, columns, list(columns))

    @property
    def confusion(self) -> TextTable | None:
        if self._results.reference is not None:
            return held_out_table(self._results.reference)
        if self.validation is None or (counts := self.validation.confusion) is None:
            return None
        caption = (
            "Each line counts the held-out rows of one group, by the group in which their markers "
            "are likeliest."
        )
        return confusion_table(caption, counts)

    @property
    def accuracy(self) -> str:
        return accuracy_of(self._results.reference) if self._results.reference else ""

    @property
    def markers(self) -> TextTable:
        details, figures, _ = self._results.table(MARKERS)
        assert figures is not None
        numbers = _figures(figures.rename(columns=lambda title: title.removeprefix("recovered_")))
        columns = {"rank": [f"{rank + 1:,}" for rank in range(len(details))]}
        columns |= {title: texts(column) for title, column in details.items()}
        caption = (
            "Each figure is the share of an axis that the markers so far explain in the fitted "
            "rows. It is higher than in new rows, since the markers were chosen on these."
        )
        return table_of(caption, columns | numbers, ["rank", "position", *numbers])


def write_panel_report(
    path: Path,
    summary: PanelSummary,
    colourings: Mapping[str, pd.Series],
    notices: list[str],
    facts: Mapping[str, str],
) -> None:
    pictures, planes, validation = Pictures(), [], summary.validation
    titles = [*list(colourings)[:_MOST_COLOURINGS], None]
    if validation is not None:
        curve, full = validation.curve, validation.full_coordinates
        recovery = curve.filter(like="dim").iloc[:, :MOST_DIMENSIONS]
        pictures.add("recovery", _by_size("Recovery of the axes", recovery, "squared correlation"))
        if "accuracy" in curve:
            pictures.add(
                "accuracy", _by_size("Assignment", curve[["accuracy"]], "share assigned right")
            )
        colours = {
            title: colourings[title].loc[full.index] for title in titles if title is not None
        }
        planes, both = planes_of(full.shape[1]), np.vstack([full, validation.panel_coordinates])
        for key, title, points in (
            ("full", "By all the variables", full),
            ("panel", "By the panel alone", validation.panel_coordinates),
        ):
            rows = RowMap(points, list(full.columns), colours, key=key)
            for plane, pair in enumerate(planes):
                for place, colouring in enumerate(titles):
                    pictures.add(
                        f"{key}/{plane}/{place}",
                        zoomable(rows.spec(pair, colouring, None, title, both)),
                    )
    values: dict[str, Any] = {"summary": summary, "notices": notices, "facts": facts}
    write_page(path, "panel.html", pictures, values | {"planes": planes, "colourings": titles})


def _figures(table: pd.DataFrame) -> dict[str, list[str]]:
    return {title: [f"{value:.3f}" for value in column] for title, column in table.items()}


def _by_size(title: str, table: pd.DataFrame, measure: str) -> Spec:
    data = [
        line
        for series, column in table.dropna().items()
        for line in records(
            size=list(column.index), value=column.to_numpy(), series=[series] * len(column)
        )
    ]
    legend = {"title": None} if table.shape[1] > 1 else None
    lines = layer(
        data,
        {"type": "line", "point": True},
        x=number("size", "markers", scale={"type": "log", "nice": False, "padding": 10}),
        y=number("value", measure, scale={"domain": [0, 1]}),
        color=name("series", scale={"range": style.PALETTE}, sort=None, legend=legend),
        tooltip=[name("series"), number("size", "markers"), number("value", measure, format=".3f")],
    )
    return style.picture(title, ["Measured on held-out rows."], width=WIDTH, height=260, **lines)
