"""The maps of the levels or columns: alone, with the rows, and as correlations."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smca_accel.data.coded_table import MISSING_LEVEL, scale_order
from smca_accel.errors import InputError, counted, spell
from smca_accel.models.analyses.base import column_cosines_of, supplementary_of, traits_of
from smca_accel.models.fitted import solution_of, with_solution
from smca_accel.reporting import style
from smca_accel.reporting.names import Names
from smca_accel.reporting.plane import Plane, axis_titles, by_dimension
from smca_accel.reporting.row_map import RowMap
from smca_accel.reporting.style import Spec, layer, name, number, records

MOST_LABELS = 30
# A map with over this many points gets fewer labels, since most would find no room.
_LABELS_IN_A_CROWD, _CROWD = 14, 150
# From this magnification on, more labels are shown.
_CLOSE, _LABELS_IF_CLOSE = 2.5, 300
_MOST_LINES = 12
_ALL = -1
_SHOWN = f"(variable == {_ALL} || datum.variable == variable) && 100 * datum.share >= least"
_LEADING_VARIABLES = 100
_MOST_ARROWS, _LEVELS_WIDTH = 25, 620


class Levels(NamedTuple):
    """Some levels or columns, by decreasing contribution."""

    points: np.ndarray
    shares: np.ndarray
    full_names: np.ndarray
    names: np.ndarray
    # The name of each level without its variable, the variable's number and name, and the level's
    # rank on the variable's scale, which is negative if it is on none.
    level_names: np.ndarray
    owners: np.ndarray
    owner_names: np.ndarray
    ranks: np.ndarray

    def take(self, chosen: np.ndarray | slice) -> "Levels":
        return Levels(*(field[chosen] for field in self))


def _level_dots(plane: Plane, levels: Levels, colour: str) -> Spec:
    fields = {f"d{axis}": levels.points[:, axis] for axis in plane.pair}
    data = records(name=levels.full_names, share=levels.shares, variable=levels.owners, **fields)
    scale = {
        "domain": [0, float(levels.shares.max(initial=0))],
        "range": [6, 120 if len(data) > _CROWD else 260],
    }
    size = number("share", "contribution", scale=scale, legend={"format": ".2~%", "tickCount": 3})
    tooltip = [
        name("name", "name"),
        *plane.tooltip(),
        number("share", "contribution", format=".3~%"),
    ]
    mark = {"type": "circle", "color": colour, "opacity": 0.55}
    return layer(data, mark, **plane.shared(), size=size, tooltip=tooltip)


def _level_labels(plane: Plane, levels: Levels) -> list[Spec]:
    first = _labelled(levels)
    return plane.labels(first.points, list(first.names))


def _fixed_layers(plane: Plane, levels: Levels) -> list[Spec]:
    """Return the layers of a map without controls."""
    lines = _lines(plane, levels) | {"transform": [{"filter": "datum.leads"}]}
    return [lines, _level_dots(plane, levels, style.BLUE), *_level_labels(plane, levels)]


def _filtered_layers(
    plane: Plane, levels: Levels, by_variable: bool
) -> tuple[list[Spec], list[Spec]]:
    """Return the layers of a map that can be filtered, and its controls."""
    owners, firsts = np.unique(levels.owners, return_index=True)
    texts = _placed(plane, _labelled(levels), "far", plane.taken)
    if by_variable:
        near = levels.take(slice(_LABELS_IF_CLOSE))
        texts += _placed(plane, near, "close", [], _CLOSE)
        for owner in owners:
            ours = levels.take(levels.owners == owner)
            texts += _placed(plane, ours._replace(names=ours.level_names), "one", [])
    close = f"{plane.zoom} >= {_CLOSE} ? 'close' : 'far'" if by_variable else "'far'"
    view = f"datum.view == (variable != {_ALL} ? 'one' : {close})"
    layers = [
        _only(_lines(plane, levels), "(datum.leads || variable >= 0)"),
        _only(_level_dots(plane, levels, style.BLUE)),
        *(_only(item, view) for item in plane.label_layers(texts)),
    ]
    top = float(f"{100 * levels.shares.max(initial=0):.2g}")
    slider = {
        "input": "range",
        "min": 0,
        "max": top,
        "step": top / 100,
        "name": "Least contribution (%) ",
    }
    variable: Spec = {"name": "variable", "value": _ALL}
    if by_variable:
        options, titles = [_ALL, *owners.tolist()], ["all", *levels.owner_names[firsts]]
        variable["bind"] = {
            "input": "select",
            "options": options,
            "labels": titles,
            "name": "Variable ",
        }
    return layers, [variable, {"name": "least", "value": 0, "bind": slider}]


def _labelled(levels: Levels) -> Levels:
    return levels.take(slice(_LABELS_IN_A_CROWD if len(levels.shares) > _CROWD else MOST_LABELS))


def _placed(
    plane: Plane, levels: Levels, view: str, taken: list[Any], zoom: float = 1
) -> list[Spec]:
    placed = plane.placed(levels.points, list(levels.names), taken, zoom)
    shares = style.rounded(levels.shares)
    for record in placed:
        at = record.pop("at")
        record |= {"view": view, "variable": int(levels.owners[at]), "share": shares[at]}
    return placed


def _lines(plane: Plane, levels: Levels) -> Spec:
    """Join the levels of each scale in order. At first, only those of the leading ones show."""
    largest = np.zeros(levels.owners.max(initial=0) + 1)
    np.maximum.at(largest, levels.owners, levels.shares)
    steps = levels.take(levels.ranks >= 0)
    x, y = steps.points[:, plane.pair].T
    leads = np.isin(steps.owners, pd.unique(steps.owners)[:_MOST_LINES])
    data = records(
        x=x, y=y, variable=steps.owners, rank=steps.ranks, share=largest[steps.owners], leads=leads
    )
    mark = {"type": "line", "color": style.BLUE, "opacity": 0.3, "strokeWidth": 1}
    return layer(data, mark, **plane.at(), detail=name("variable"), order=number("rank"))


def _only(item: Spec, condition: str = "true") -> Spec:
    return item | {"transform": [{"filter": f"{_SHOWN} && {condition}"}]}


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
        coordinates, self.are_arrows = (
            part.column_coordinates_,
            traits_of(model).columns_are_directions,
        )
        owners = solution.labels.variables[shown].get_indexer(coordinates.index.get_level_values(0))
        self._owners = np.flatnonzero(shown)[owners]
        names, self._names = coordinates.index, Names(solution)
        self._noun = "Levels" if names.nlevels > 1 else "Columns"
        self._is_genome = solution.labels.loci is not None
        ranks = (
            np.full(len(names), -1) if self._is_genome else _scale_ranks(names, solution.ordered)
        )
        if (genotypes := solution_of(part).labels.genotypes_of(names)) is not None:
            names = pd.MultiIndex.from_arrays([names.get_level_values(0), genotypes])
        short = self._names.columns(names)
        variables = self._names.variables(names.get_level_values(0))
        levels = self._names.levels(names) if names.nlevels > 1 else short
        full, short_names, level_names, owner_names = (
            np.array(column, object)
            for column in (self._names.in_full(names), short, levels, variables)
        )
        self._points = coordinates.to_numpy()
        self._columns = Levels(
            self._points,
            0.0 * ranks,
            full,
            short_names,
            level_names,
            self._owners,
            owner_names,
            ranks,
        )
        self._measured = (
            solution_of(part).margins.measured[solution_of(part).active_columns[1]]
            | self.are_arrows
        )
        self._inertias = part.column_contributions_.to_numpy() * solution.values**2
        self._eigenvalues = solution.values**2
        self._correlations = np.zeros_like(self._points)
        if self._measured.any():
            cosines = column_cosines_of(model).reindex(names[self._measured], fill_value=0)
            self._correlations[self._measured] = cosines
        tables = solution.supplementary
        kinds = (
            [] if self.are_arrows else [kind for kind in ("levels", "columns") if kind in tables]
        )
        self._placed = [supplementary_of(model, kind)["coordinates"] for kind in kinds]
        self._quantities = tables.get("quantities", {}).get("correlations")

    @property
    def has_correlations(self) -> bool:
        return bool(self._measured.any()) or self._quantities is not None

    @property
    def has_dots(self) -> bool:
        return not self._measured.all()

    def spec(self, pair: Sequence[int], with_controls: bool = False) -> Spec:
        levels, remark = self._ranked(pair, self._dotted)
        plane = Plane(np.vstack([levels.points, *self._placed]), pair, self._titles, _LEVELS_WIDTH)
        if with_controls:
            layers, controls = _filtered_layers(plane, levels, by_variable=not self._is_genome)
        else:
            layers, controls = _fixed_layers(plane, levels), []
        for placed in self._placed:
            points, mark = placed.to_numpy(), {"type": "point", "shape": "triangle-up", "size": 50}
            data = records(name=self._names.in_full(placed.index), **by_dimension(points))
            mark["color"] = style.RED
            layers.append(
                layer(data, mark, **plane.shared(), tooltip=[name("name", "supplementary")])
            )
            names = self._names.columns(placed.index)[:MOST_LABELS]
            layers += plane.labels(points[:MOST_LABELS], names, color=style.RED)
        remarks = [
            remark,
            "Lines join the levels of a scale in order." * bool((levels.ranks >= 0).any()),
            "Triangles are supplementary." * bool(self._placed),
        ]
        return plane.picture(self._noun, remarks, layers, {}) | (
            {"params": controls} if controls else {}
        )

    def biplot(self, pair: Sequence[int], rows: RowMap, colouring: str | None) -> Spec:
        columns, remark = self._ranked(pair, self._dotted, None if self.has_dots else _MOST_ARROWS)
        points, remarks = columns.points, [rows.remark, remark]
        if not self.has_dots:
            reach = [np.abs(values[:, list(pair)]).max() for values in (rows.points, points)]
            factor = float(f"{0.8 * reach[0] / reach[1]:.2g}")
            points = factor * points
            remarks.append(f"Arrows are the variables' coordinates times {factor:g}.")
        plane = Plane(np.vstack([rows.points, points]), pair, self._titles)
        if self.has_dots:
            marks = [
                _level_dots(plane, columns, style.RED),
                *_level_labels(plane, columns),
            ]
        else:
            marks = _arrows(plane, points, columns.full_names, columns.names, style.RED)
        layers = [rows.dots(plane, colouring, style.GREY), *marks, *rows.labels(plane)]
        noun = self._noun.lower() if self.has_dots else "columns"
        return plane.picture(f"Rows and {noun}", remarks, layers, rows.datasets)

    def circle(self, pair: Sequence[int]) -> Spec:
        if not self.has_correlations:
            raise InputError(
                "A correlation circle needs a PCA, FAMD or MFA of measurements, or a fit with "
                f"{spell('supplementary_quantitative')}."
            )
        plane = Plane(np.outer([-1, 1], np.ones(len(self._titles))), pair, self._titles)
        angles, remarks = np.linspace(0, 2 * np.pi, 73), []
        line = {"type": "line", "color": style.GREY, "strokeWidth": 1}
        outline = records(x=np.cos(angles), y=np.sin(angles), step=angles)
        layers = [layer(outline, line, **plane.at(), order=number("step"))]
        if self._measured.any():
            columns, remark = self._ranked(pair, self._measured, _MOST_ARROWS, self._correlations)
            layers += _arrows(plane, columns.points, columns.full_names, columns.names, style.BLUE)
            remarks.append(remark)
        if (quantities := self._quantities) is not None:
            names = self._names.in_full(quantities.index), self._names.variables(quantities.index)
            layers += _arrows(plane, quantities.to_numpy(), *names, style.RED)
            remarks.append("Red arrows are supplementary.")
        return plane.picture("Correlations", remarks, layers, {})

    @property
    def _dotted(self) -> np.ndarray:
        """Marks the levels or, if there are none, all the columns."""
        return ~self._measured if self.has_dots else self._measured

    def _ranked(
        self,
        pair: Sequence[int],
        among: np.ndarray,
        most: int | None = None,
        points: np.ndarray | None = None,
    ) -> tuple[Levels, str]:
        """Return the columns to draw, largest first, and a remark on those that are left out."""
        axes = list(pair)
        shares = self._inertias[:, axes].sum(axis=1) / self._eigenvalues[axes].sum()
        leading = self._leaders[axes][:, self._owners].any(axis=0) & (shares > 0)
        order = np.flatnonzero(leading & among)
        order = order[np.argsort(-shares[order], kind="stable")][:most]
        # A mixed table's other variables are in the other picture.
        elsewhere = set(self._owners[leading & ~among])
        drawn = len({*self._owners[order], *elsewhere})
        used = int(self._used[axes].any(axis=0).sum())
        remark = ""
        if drawn < used:
            remark = f"The leading {drawn:,} of the {counted(used, 'variable')} on these axes."
        elif used < self._used.shape[1]:
            remark = f"The {counted(used, 'variable')} on these axes. The rest are at the origin."
        columns = self._columns._replace(
            shares=shares, points=self._points if points is None else points
        )
        return columns.take(order), remark


def _scale_ranks(names: pd.Index, ordered: pd.Index | None) -> np.ndarray:
    """Return each level's rank on the scale of its variable, or −1 if it is on none."""
    ranks = np.full(len(names), -1)
    if names.nlevels > 1:
        owners, variables = pd.factorize(names.get_level_values(0))
        levels = names.get_level_values(1).to_numpy(object)
        for owner, places in pd.Series(owners).groupby(owners).indices.items():
            is_declared = ordered is not None and variables[owner] in ordered
            steps = (
                places[levels[places] != MISSING_LEVEL]
                if is_declared
                else places[list(scale_order(tuple(levels[places])))]
            )
            ranks[steps] = np.arange(len(steps))
    return ranks


def _arrows(
    plane: Plane, points: np.ndarray, names: Any, short_names: Any, colour: str
) -> list[Spec]:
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
            data,
            head | {"color": colour},
            **plane.shared(),
            angle=number("angle", scale=None),
            tooltip=[name("name", "name"), *plane.tooltip()],
        ),
        *plane.labels(points, list(short_names)),
    ]
