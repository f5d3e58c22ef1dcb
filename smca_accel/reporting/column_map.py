"""The maps of the levels or columns: alone, with the rows, and as correlations."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from smca_accel.errors import InputError, counted
from smca_accel.models.fitted import solution_of, with_solution
from smca_accel.models.pca import BasePCA
from smca_accel.reporting import style
from smca_accel.reporting.plane import Plane, axis_titles, by_dimension
from smca_accel.reporting.row_map import RowMap
from smca_accel.reporting.style import Spec, layer, name, number, records, texts

_LEADING_VARIABLES = 100
_MOST_LABELS, _MOST_ARROWS = 30, 25
# Where most would find no room anyway.
_LABELS_IN_A_CROWD, _CROWD = 12, 150


class ColumnMap:
    """Of the leading variables of each component."""

    def __init__(self, model: Any) -> None:
        solution, self._titles = solution_of(model), axis_titles(model)
        self._leaders = np.zeros(solution.contributions.shape, dtype=bool)
        for component, own in enumerate(self._leaders):
            own[solution.ranking(component, _LEADING_VARIABLES)] = True
        shown = self._leaders.any(axis=0)
        self._used = solution.contributions > 0
        part = with_solution(model, solution.take_variables(shown))
        coordinates, self._is_pca = part.column_coordinates_, isinstance(model, BasePCA)
        self._owners = solution.labels.variables.get_indexer(coordinates.index.get_level_values(0))
        self._noun = "Levels" if coordinates.index.nlevels > 1 else "Columns"
        self._names, self._points = (
            np.array(texts(coordinates.index), object),
            coordinates.to_numpy(),
        )
        self._inertias = part.column_contributions_.to_numpy() * solution.values**2
        self._eigenvalues = solution.values**2
        self._correlations = None
        if self._is_pca:
            self._correlations = model.correlations_.to_numpy()[self._owners]
        tables = solution.supplementary
        placed = [tables[kind]["coordinates"] for kind in ("levels", "columns") if kind in tables]
        if "levels" in tables:  # the Burt table rescales them
            placed[0] = model.supplementary_levels_["coordinates"]
        self._placed = [own for own in placed if not self._is_pca]
        self._quantities = tables.get("quantities", {}).get("correlations")

    @property
    def has_correlations(self) -> bool:
        return self._is_pca or self._quantities is not None

    def spec(self, pair: Sequence[int]) -> Spec:
        order, shares, remark = self._ranked(pair)
        plane = Plane(np.vstack([self._points[order], *self._placed]), pair, self._titles)
        layers, remarks = self._dots(plane, order, shares, style.BLUE), [remark]
        for own in self._placed:
            names, mark = texts(own.index), {"type": "point", "shape": "triangle-up", "size": 50}
            data = records(name=names, **by_dimension(own.to_numpy()))
            mark["color"] = style.RED
            layers.append(
                layer(data, mark, **plane.shared(), tooltip=[name("name", "supplementary")])
            )
            layers.extend(
                plane.labels(own.to_numpy()[:_MOST_LABELS], names[:_MOST_LABELS], color=style.RED)
            )
        remarks.append("Triangles are supplementary." * bool(self._placed))
        return plane.picture(self._noun, remarks, layers, {})

    def biplot(self, pair: Sequence[int], rows: RowMap, colouring: str | None) -> Spec:
        order, shares, remark = self._ranked(pair, _MOST_ARROWS if self._is_pca else None)
        points, remarks = self._points[order], [rows.remark, remark]
        if self._is_pca:
            reach = [np.abs(own[:, list(pair)]).max() for own in (rows.points, points)]
            factor = float(f"{0.8 * reach[0] / reach[1]:.2g}")
            points = factor * points
            remarks.append(f"Arrows are the variables' coordinates times {factor:g}.")
        plane = Plane(np.vstack([rows.points, points]), pair, self._titles)
        if self._is_pca:
            columns = _arrows(plane, points, list(self._names[order]), style.RED)
        else:
            columns = self._dots(plane, order, shares, style.RED)
        layers = [rows.dots(plane, colouring, style.GREY), *columns, *rows.labels(plane)]
        return plane.picture(f"Rows and {self._noun.lower()}", remarks, layers, rows.datasets)

    def circle(self, pair: Sequence[int]) -> Spec:
        if not self.has_correlations:
            raise InputError(
                "A correlation circle needs a PCA, or a fit with supplementary_quantitative."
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
        if (own := self._quantities) is not None:
            layers += _arrows(plane, own.to_numpy(), texts(own.index), style.RED)
            remarks.append("Red arrows are supplementary.")
        return plane.picture("Correlations", remarks, layers, {})

    def _ranked(
        self, pair: Sequence[int], most: int | None = None
    ) -> tuple[np.ndarray, np.ndarray, str]:
        """The columns to draw, the largest first; their contributions; and what is left out."""
        own = list(pair)
        shares = self._inertias[:, own].sum(axis=1) / self._eigenvalues[own].sum()
        order = np.flatnonzero(self._leaders[own][:, self._owners].any(axis=0) & (shares > 0))
        order = order[np.argsort(-shares[order], kind="stable")][:most]
        drawn, used = len(set(self._owners[order])), int(self._used[own].any(axis=0).sum())
        remark = ""
        if drawn < used:
            remark = f"The leading {drawn:,} of the {counted(used, 'variable')} on these axes."
        elif used < self._used.shape[1]:
            remark = f"The {counted(used, 'variable')} on these axes. The rest are at the origin."
        return order, shares[order], remark

    def _dots(self, plane: Plane, order: np.ndarray, shares: np.ndarray, colour: str) -> list[Spec]:
        points, names = self._points[order], self._names[order]
        fields = {f"d{own}": points[:, own] for own in plane.pair}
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
    fields = {f"d{own}": points[:, own] for own in plane.pair}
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
