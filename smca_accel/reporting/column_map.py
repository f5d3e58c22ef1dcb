"""The maps of the levels or columns: alone, with the rows, and as correlations."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smca_accel.data.coded_table import MISSING_LEVEL
from smca_accel.data.labels import as_list
from smca_accel.data.memberships import Memberships
from smca_accel.data.scales import natural_order
from smca_accel.errors import InputError, counted, name_some, one_of, spell, whole_number
from smca_accel.models.analyses.base import column_cosines_of, supplementary_of, traits_of
from smca_accel.models.fitted import solution_of, with_solution
from smca_accel.reporting import style
from smca_accel.reporting.level_layers import (
    Levels,
    arrows,
    filtered_layers,
    fixed_layers,
    level_dots,
    level_labels,
    supplementary_layers,
)
from smca_accel.reporting.names import Names
from smca_accel.reporting.plane import Plane, axis_titles
from smca_accel.reporting.row_map import RowMap
from smca_accel.reporting.style import Look, Spec, layer, number, records, texts

_LEADING_VARIABLES, _MOST_ARROWS = 100, 25
_LEVELS_WIDTH, _ROOM_FOR_LABELS = 760, 0.12


class Choice(NamedTuple):
    """What a map shows, and how. `plot.columns` describes the fields."""

    select: Any = None
    min_contribution: float = 0
    min_cos2: float = 0
    colour: Any = None
    show: str = "all"
    labels: Mapping[Any, Any] | None = None
    lines: bool = True

    @property
    def names(self) -> set[str] | None:
        is_named = not (self.select is None or isinstance(self.select, Integral))
        return set(texts(as_list(self.select))) if is_named else None

    @property
    def chooses(self) -> bool:
        return self.select is not None or bool(self.min_contribution or self.min_cos2)

    @property
    def legend(self) -> str:
        if isinstance(self.colour, str):
            one_of("colour", self.colour, ("variable", "contribution", "cos2"))
            return self.colour.replace("cos2", "cos²")
        return "" if self.colour is None else "group"


class ColumnMap:
    """The maps of the levels or columns of each component's leading variables."""

    def __init__(self, model: Any, choice: Choice | None = None, look: Look | None = None) -> None:
        solution, self._titles = solution_of(model), axis_titles(model)
        self._choice, self._look = choice or Choice(), look or Look()
        self._solution, self._names = solution, Names(solution, self._choice.labels)
        one_of("show", self._choice.show, ("all", "active", "supplementary"))
        self._leaders = np.zeros(solution.contributions.shape, dtype=bool)
        for component, leading in enumerate(self._leaders):
            leading[solution.ranking(component, _LEADING_VARIABLES)] = True
        if (named := self._choice.names) is not None:
            self._leaders[:, solution.labels.variables.isin(self._variables_named(named))] = True
        shown, self._used = self._leaders.any(axis=0), solution.contributions > 0
        part = with_solution(model, solution.take_variables(shown))
        coordinates, own = part.column_coordinates_, solution_of(part)
        names, are_arrows = coordinates.index, traits_of(model).columns_are_directions
        self._noun = "Levels" if names.nlevels > 1 else "Columns"
        self._owners = np.flatnonzero(shown)[
            own.labels.variables.get_indexer(names.get_level_values(0))
        ]
        self._active = self._levels_of(coordinates, self._owners, own.labels.genotypes_of(names))
        self._measured = own.margins.measured[own.active_columns[1]] | are_arrows
        self._inertias = part.column_contributions_.to_numpy() * solution.values**2
        self._correlations = np.zeros(coordinates.shape)
        if self._measured.any():
            cosines = column_cosines_of(model).reindex(names[self._measured], fill_value=0)
            self._correlations[self._measured] = cosines
        self._cos2 = np.where(self._measured[:, None], self._correlations**2, 0)
        if self.has_dots:
            self._cos2 = part.column_cos2_.to_numpy()
        self._index = names
        kinds = () if are_arrows else ("levels", "columns")
        self._placed = [table for kind in kinds if (table := supplementary_of(model, kind))]
        self._quantities = supplementary_of(model, "quantities")
        if self._choice.show == "active":
            self._placed, self._quantities = [], {}

    @property
    def has_correlations(self) -> bool:
        return bool(self._measured.any() or self._quantities)

    @property
    def has_dots(self) -> bool:
        return not self._measured.all()

    def spec(self, pair: Sequence[int], with_controls: bool = False) -> Spec:
        levels, remark = self._ranked(pair, self._dotted)
        placed = [self._supplementary(pair, tables, "coordinates") for tables in self._placed]
        look = self._look._replace(width=self._look.width or _LEVELS_WIDTH)
        plane = Plane(_points_of(levels, *placed), pair, self._titles, look, _ROOM_FOR_LABELS)
        legend, layers, controls = self._choice.legend, [], list[Spec]()
        # The few supplementary levels get the first choice of places for their labels.
        for part in placed:
            is_alone = not len(levels.points) and part.colours.dtype.kind != "f"
            layers += supplementary_layers(plane, part, (legend or "variable") * is_alone)
        if with_controls:
            active, controls = filtered_layers(plane, levels, self._solution.labels.loci is None)
        else:
            active = fixed_layers(plane, levels, legend, self._choice.chooses)
        has_lines = any((part.ranks >= 0).any() for part in (levels, *placed))
        remarks = [
            remark,
            "Lines join the levels of a scale in order." * has_lines,
            "Triangles are supplementary." * any(len(part.points) for part in placed),
        ]
        spec = plane.picture(self._noun, remarks, active + layers, {})
        return spec | ({"params": controls} if controls else {})

    def biplot(self, pair: Sequence[int], rows: RowMap, colouring: str | None) -> Spec:
        columns, remark = self._ranked(pair, self._dotted, None if self.has_dots else _MOST_ARROWS)
        points, remarks = _points_of(columns), [rows.remark, remark]
        if not self.has_dots:
            reach = [np.abs(values[:, list(pair)]).max() for values in (rows.points, points)]
            factor = float(f"{0.8 * reach[0] / reach[1]:.2g}")
            points = factor * points
            remarks.append(f"Arrows are the variables' coordinates times {factor:g}.")
        look = self._look._replace(
            width=self._look.width or (_LEVELS_WIDTH if self.has_dots else None)
        )
        plane = Plane(np.vstack([points, rows.points]), pair, self._titles, look, _ROOM_FOR_LABELS)
        if self.has_dots:
            marks = [
                level_dots(plane, columns, style.RED),
                *level_labels(plane, columns, self._choice.chooses),
            ]
        else:
            marks = arrows(plane, columns._replace(points=points), style.RED)
        layers = [rows.dots(plane, colouring, style.GREY), *marks, *rows.labels(plane)]
        noun = self._noun.lower() if self.has_dots else "columns"
        return plane.picture(f"Rows and {noun}", remarks, layers, rows.datasets)

    def circle(self, pair: Sequence[int]) -> Spec:
        if not self.has_correlations:
            raise InputError(
                "A correlation circle needs a PCA, FAMD or MFA of measurements, or a fit with "
                f"{spell('supplementary_quantitative')}."
            )
        columns, remark = self._ranked(pair, self._measured, _MOST_ARROWS, self._correlations)
        placed = (
            [self._supplementary(pair, self._quantities, "correlations")]
            if self._quantities
            else []
        )
        corners = np.outer([-1, 1], np.ones(len(self._titles)))
        plane = Plane(
            np.vstack([_points_of(columns, *placed), corners]), pair, self._titles, self._look
        )
        angles = np.linspace(0, 2 * np.pi, 73)
        line = {"type": "line", "color": style.GREY, "strokeWidth": 1}
        outline = records(x=np.cos(angles), y=np.sin(angles), step=angles)
        layers = [layer(outline, line, **plane.at(), order=number("step"))]
        layers += arrows(plane, columns, style.BLUE, self._choice.legend)
        layers += [item for part in placed for item in arrows(plane, part, style.RED)]
        remarks = [
            remark * bool(len(columns.points)),
            "Red arrows are supplementary." * bool(placed),
        ]
        return plane.picture("Correlations", remarks, layers, {})

    @property
    def _dotted(self) -> np.ndarray:
        """Marks the levels or, if there are none, all the columns."""
        return ~self._measured if self.has_dots else self._measured

    def _levels_of(self, table: pd.DataFrame, owners: np.ndarray, genotypes: Any = None) -> Levels:
        names, variables = table.index, table.index.get_level_values(0)
        ranks = np.full(len(names), -1)
        if genotypes is not None:
            names = pd.MultiIndex.from_arrays([variables, genotypes])
        elif self._choice.lines and self._solution.labels.loci is None:
            ranks = _scale_ranks(names, self._solution.ordered)
        short, titles = self._names.columns(names), self._names.variables(variables)
        colours = titles if self._choice.legend != "group" else self._groups_of(variables)
        levels = self._names.levels(names) if names.nlevels > 1 else short
        words = {
            "full_names": self._names.in_full(names),
            "names": short,
            "level_names": levels,
            "owner_names": titles,
            "colours": colours,
        }
        zeros, arrays = np.zeros(len(names)), {key: np.array(words[key], object) for key in words}
        return Levels(table.to_numpy(), zeros, owners=owners, ranks=ranks, cos2=zeros, **arrays)

    def _groups_of(self, variables: pd.Index) -> list[str]:
        groups = Memberships.of(self._choice.colour, self._solution.inputs, "colour")
        group_of = dict(
            zip(
                self._solution.inputs[groups.members],
                texts(groups.names[groups.groups]),
                strict=True,
            )
        )
        return [group_of.get(variable, "(none)") for variable in variables]

    def _variables_named(self, named: set[str]) -> list[Any]:
        """Return the variables that have one of the names, or a level that has. Refuse the rest."""
        tables = (
            part["coordinates"]
            for kind, part in self._solution.supplementary.items()
            if kind != "rows"
        )
        known = pd.concat(
            [
                _spellings(index)
                for index in (self._solution.labels.columns, *(table.index for table in tables))
            ]
        )
        if unknown := sorted(named - set(known)):
            raise InputError(
                f"select names {name_some(unknown)}, but the variables are "
                f"{name_some(self._solution.labels.variables)}. Write a level as variable=level."
            )
        return list(known.index[known.isin(named)])

    def _chosen(self, index: pd.Index, cos2: np.ndarray) -> np.ndarray:
        if (named := self._choice.names) is None:
            return cos2 >= self._choice.min_cos2
        is_named = _spellings(index).isin(named).to_numpy().reshape(2, -1).any(axis=0)
        return is_named & (cos2 >= self._choice.min_cos2)

    def _supplementary(
        self, pair: Sequence[int], tables: dict[str, pd.DataFrame], key: str
    ) -> Levels:
        table, cos2 = tables[key], tables["cos2"].to_numpy()[:, list(pair)].sum(axis=1)
        levels = self._levels_of(table, pd.factorize(table.index.get_level_values(0))[0])
        return levels._replace(cos2=cos2).take(self._chosen(table.index, cos2))

    def _ranked(
        self,
        pair: Sequence[int],
        among: np.ndarray,
        most: int | None = None,
        points: np.ndarray | None = None,
    ) -> tuple[Levels, str]:
        """Return the columns to draw, largest first, and a remark on those that are left out."""
        axes, choice = list(pair), self._choice
        shares = self._inertias[:, axes].sum(axis=1) / (self._solution.values[axes] ** 2).sum()
        cos2 = self._cos2[:, axes].sum(axis=1)
        leading = self._leaders[axes][:, self._owners].any(axis=0) & (shares > 0)
        chosen = self._chosen(self._index, cos2) & (shares >= choice.min_contribution)
        order = np.flatnonzero(leading & among & chosen & (choice.show != "supplementary"))
        if isinstance(choice.select, Integral):
            most = whole_number("select", choice.select)
        order = order[np.argsort(-shares[order], kind="stable")][:most]
        # A mixed table's other variables are in the other picture.
        elsewhere = set(self._owners[leading & ~among])
        drawn = len({*self._owners[order], *elsewhere})
        used = int(self._used[axes].any(axis=0).sum())
        remark = ""
        if choice.chooses or choice.show == "supplementary":
            remark = f"The {len(order):,} that were chosen." * bool(len(order))
        elif drawn < used:
            remark = f"The leading {drawn:,} of the {counted(used, 'variable')} on these axes."
        elif used < self._used.shape[1]:
            remark = f"The {counted(used, 'variable')} on these axes. The rest are at the origin."
        columns = self._active._replace(
            shares=shares,
            cos2=cos2,
            points=self._active.points if points is None else points,
            colours={"contribution": shares, "cos²": cos2}.get(choice.legend, self._active.colours),
        )
        return columns.take(order), remark


def _points_of(*parts: Levels) -> np.ndarray:
    if not len(points := np.vstack([part.points for part in parts])):
        raise InputError(
            "No point is left to draw on these axes. Choose more, or other dimensions."
        )
    return points


def _spellings(index: pd.Index) -> pd.Series:
    """Return each column's variable and then its whole name, both under that variable."""
    variables = index.get_level_values(0)
    return pd.Series([*texts(variables), *texts(index)], variables.append(variables))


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
                else places[list(natural_order(tuple(levels[places])))]
            )
            ranks[steps] = np.arange(len(steps))
    return ranks
