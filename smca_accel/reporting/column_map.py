"""The maps of the levels or columns: alone, with the rows, and as correlations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.errors import InputError, counted, spell
from smca_accel.models.fitted import solution_of, with_solution
from smca_accel.reporting import style
from smca_accel.reporting.plane import Plane, axis_titles, by_dimension
from smca_accel.reporting.row_map import RowMap
from smca_accel.reporting.style import Spec, layer, name, number, records, texts

_LEADING_VARIABLES = 100
_MOST_LABELS, _MOST_ARROWS = 30, 25
# A map with over this many points gets fewer labels, since most would find no room.
_LABELS_IN_A_CROWD, _CROWD = 12, 150


class ColumnMap:
    """The maps of the levels or columns of each component's leading variables."""

    def __init__(self, model: Any) -> None:
        solution, self._titles = solution_of(model), axis_titles(model)
        self._leaders = np.zeros(solution.contributions.shape, dtype=bool)
        for component, leading in enumerate(self._leaders):
            leading[solution.ranking(component, _LEADING_VARIABLES)] = True
        shown = self._leaders.any(axis=0)
        self._used = solution.contributions > 0
        part = with_solution(model, solution.take_variables(shown))
        coordinates, self.are_arrows = part.column_coordinates_, model._columns_are_directions
        owners = solution.labels.variables[shown].get_indexer(coordinates.index.get_level_values(0))
        self._owners = np.flatnonzero(shown)[owners]
        self._noun = "Levels" if coordinates.index.nlevels > 1 else "Columns"
        names = coordinates.index
        if (genotypes := solution_of(part).labels.genotypes_of(names)) is not None:
            names = pd.MultiIndex.from_arrays([names.get_level_values(0), genotypes])
        self._names, self._points = np.array(texts(names), object), coordinates.to_numpy()
        self._inertias = part.column_contributions_.to_numpy() * solution.values**2
        self._eigenvalues = solution.values**2
        self._correlations = None
        if self.are_arrows:
            self._correlations = model.correlations_.to_numpy()[self._owners]
        tables = solution.supplementary
        kinds = (
            [] if self.are_arrows else [kind for kind in ("levels", "columns") if kind in tables]
        )
        self._placed = [model._supplementary(kind)["coordinates"] for kind in kinds]
        self._quantities = tables.get("quantities", {}).get("correlations")

    @property
    def has_correlations(self) -> bool:
        return self.are_arrows or self._quantities is not None

    def spec(self, pair: Sequence[int]) -> Spec:
        order, shares, remark = self._ranked(pair)
        plane = Plane(np.vstack([self._points[order], *self._placed]), pair, self._titles)
        layers, remarks = self._dots(plane, order, shares, style.BLUE), [remark]
        for placed in self._placed:
            names, mark = texts(placed.index), {"type": "point", "shape": "triangle-up", "size": 50}
            data = records(name=names, **by_dimension(placed.to_numpy()))
            mark["color"] = style.RED
            layers.append(
                layer(data, mark, **plane.shared(), tooltip=[name("name", "supplementary")])
            )
            layers.extend(
                plane.labels(
                    placed.to_numpy()[:_MOST_LABELS], names[:_MOST_LABELS], color=style.RED
                )
            )
        remarks.append("Triangles are supplementary." * bool(self._placed))
        return plane.picture(self._noun, remarks, layers, {})

    def biplot(self, pair: Sequence[int], rows: RowMap, colouring: str | None) -> Spec:
        order, shares, remark = self._ranked(pair, _MOST_ARROWS if self.are_arrows else None)
        points, remarks = self._points[order], [rows.remark, remark]
        if self.are_arrows:
            reach = [np.abs(values[:, list(pair)]).max() for values in (rows.points, points)]
            factor = float(f"{0.8 * reach[0] / reach[1]:.2g}")
            points = factor * points
            remarks.append(f"Arrows are the variables' coordinates times {factor:g}.")
        plane = Plane(np.vstack([rows.points, points]), pair, self._titles)
        if self.are_arrows:
            columns = _arrows(plane, points, list(self._names[order]), style.RED)
        else:
            columns = self._dots(plane, order, shares, style.RED)
        layers = [rows.dots(plane, colouring, style.GREY), *columns, *rows.labels(plane)]
        return plane.picture(f"Rows and {self._noun.lower()}", remarks, layers, rows.datasets)

    def circle(self, pair: Sequence[int]) -> Spec:
        if not self.has_correlations:
            raise InputError(
                "A correlation circle needs a PCA, or a fit with "
                f"{spell('supplementary_quantitative')}."
            )
        plane = Plane(np.outer([-1, 1], np.ones(len(self._titles))), pair, self._titles)
        angles, remarks = np.linspace(0, 2 * np.pi, 73), []
        line = {"type": "line", "color": style.GREY, "strokeWidth": 1}
        outline = records(x=np.cos(angles), y=np.sin(angles), step=angles)
        layers = [layer(outline, line, **plane.at(), order=number("step"))]
        if self._correlations is not None:
            order, _, remark = self._ranked(pair, _MOST_ARROWS)
            layers += _arrows(
                plane, self._correlations[order], list(self._names[order]), style.BLUE
            )
            remarks.append(remark)
        if (quantities := self._quantities) is not None:
            layers += _arrows(plane, quantities.to_numpy(), texts(quantities.index), style.RED)
            remarks.append("Red arrows are supplementary.")
        return plane.picture("Correlations", remarks, layers, {})

    def _ranked(
        self, pair: Sequence[int], most: int | None = None
    ) -> tuple[np.ndarray, np.ndarray, str]:
        """Return the columns to draw, largest first, their contributions, and a remark."""
        axes = list(pair)
        shares = self._inertias[:, axes].sum(axis=1) / self._eigenvalues[axes].sum()
        order = np.flatnonzero(self._leaders[axes][:, self._owners].any(axis=0) & (shares > 0))
        order = order[np.argsort(-shares[order], kind="stable")][:most]
        drawn, used = len(set(self._owners[order])), int(self._used[axes].any(axis=0).sum())
        remark = ""
        if drawn < used:
            remark = f"The leading {drawn:,} of the {counted(used, 'variable')} on these axes."
        elif used < self._used.shape[1]:
            remark = f"The {counted(used, 'variable')} on these axes. The rest are at the origin."
        return order, shares[order], remark

    def _dots(self, plane: Plane, order: np.ndarray, shares: np.ndarray, colour: str) -> list[Spec]:
        points, names = self._points[order], self._names[order]
        fields = {f"d{axis}": points[:, axis] for axis in plane.pair}
        data = records(name=names, share=shares, **fields)
        crowded = len(order) > _CROWD
        size = number(
            *("share", "contribution"),
            scale={"range": [6, 120 if crowded else 260]},
            legend={"format": ".2~%", "tickCount": 3},
        )
        tooltip = [
            name("name", "name"),
            *plane.tooltip(),
            number("share", "contribution", format=".3~%"),
        ]
        mark = {"type": "circle", "color": colour, "opacity": 0.55}
        count = _LABELS_IN_A_CROWD if crowded else _MOST_LABELS
        return [
            layer(data, mark, **plane.shared(), size=size, tooltip=tooltip),
            *plane.labels(points[:count], list(names[:count])),
        ]


def _arrows(plane: Plane, points: np.ndarray, names: list[str], colour: str) -> list[Spec]:
    x, y = points[:, plane.pair].T
    fields = {f"d{axis}": points[:, axis] for axis in plane.pair}
    data = records(name=names, angle=90 - np.degrees(np.arctan2(y, x)), **fields)
    head = {"type": "point", "shape": "triangle", "filled": True, "size": 45, "opacity": 1}
    return [
        layer(
            data,
            {"type": "rule", "color": colour},
            **plane.shared(),
            x2={"datum": 0},
            y2={"datum": 0},
        ),
        layer(
            *(data, head | {"color": colour}),
            **plane.shared(),
            angle=number("angle", scale=None),
            tooltip=[name("name", "name"), *plane.tooltip()],
        ),
        *plane.labels(points, names),
    ]
