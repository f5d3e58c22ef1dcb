"""The map of the rows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.labels import aligned
from smca_accel.data.scales import natural_order
from smca_accel.reporting import style
from smca_accel.reporting.plane import Plane, by_dimension
from smca_accel.reporting.style import PALETTE, Look, Spec, layer, name, number, records, texts

MOST_ROWS = 5000
_EXTREMES, _NAMED_ROWS = 10, 50
_SHAPES = ["circle", "square", "triangle-up"]
MOST_GROUPS = len(PALETTE) * len(_SHAPES) - 1
_MISSING, _OTHERS = "(missing)", "(others)"
# The radius that holds 95% of a standard normal distribution in a plane.
_RADIUS = (-2 * np.log(0.05)) ** 0.5
_ANGLES = np.linspace(0, 2 * np.pi, 25)
_ELLIPSES = {
    "centre": "Ellipses: 95% confidence for the groups' barycentres (diamonds).",
    "rows": "Diamonds: barycentres. Ellipses: 95% of a normal group.",
}


class Colouring:
    """A label or a measurement for each row."""

    def __init__(self, values: pd.Series, points: np.ndarray, masses: np.ndarray) -> None:
        self.is_measure = values.dtype.kind in "iuf" and (
            values.nunique() > MOST_GROUPS or bool((values.dropna() % 1).any())
        )
        if self.is_measure:
            self.values = values.to_numpy(dtype=float, na_value=np.nan)
            return
        codes, labels = pd.factorize(values, sort=True)
        if not getattr(values.dtype, "ordered", False) and (
            scale := natural_order(tuple(labels[:100]))
        ):
            order = [*scale, *sorted(set(range(len(labels))) - set(scale))]
            codes, labels = np.append(np.argsort(order), -1)[codes], labels[order]
        names = np.array([*texts(labels), _MISSING], dtype=object)
        rare = np.argsort(-np.bincount(codes % len(names), minlength=len(names)), kind="stable")
        names[rare[MOST_GROUPS:]] = _OTHERS
        self.values = names[codes]
        merged, distinct = pd.factorize(names)
        groups = merged[codes]
        present = np.flatnonzero(np.bincount(groups))
        self.names = distinct[present].tolist()
        members = (np.flatnonzero(groups == group) for group in present)
        moments = [_moments(points[rows], masses[rows]) for rows in members]
        self.centres, self.covariances, self.sizes = map(np.array, zip(*moments, strict=True))

    def channels(self, field: str, title: str) -> Spec:
        if self.is_measure:
            return {"color": number(field, title, scale={"scheme": "viridis"})}
        turns, places = np.divmod(np.arange(len(self.names)), len(PALETTE))
        ranges = {
            "color": [PALETTE[place] for place in places],
            "shape": [_SHAPES[turn] for turn in turns],
        }
        return {
            channel: name(field, title, scale={"domain": self.names, "range": values})
            for channel, values in ranges.items()
        }


class RowMap:
    """The map of the rows. `key` names the data set that its pictures share.

    `chosen` has the positions of the only rows to draw. All the rows shape the ellipses.
    """

    def __init__(
        self,
        coordinates: pd.DataFrame,
        titles: list[str],
        colourings: Mapping[str, Any],
        masses: np.ndarray | None = None,
        *,
        most: int = MOST_ROWS,
        key: str = "rows",
        look: Look | None = None,
        chosen: np.ndarray | None = None,
    ) -> None:
        points, rows = coordinates.to_numpy(), coordinates.index
        masses = np.ones(len(rows)) if masses is None else masses
        self._titles, self._key, self._n_rows = titles, key, len(rows)
        self._colourings = {
            title: Colouring(aligned(values, rows, "colour", "row").infer_objects(), points, masses)
            for title, values in colourings.items()
        }
        self._look, self._is_chosen = look or Look(), chosen is not None
        shown = _thinned(points, most) if chosen is None else chosen[_thinned(points[chosen], most)]
        self.points, self._names = points[shown], texts(rows[shown])
        colours = {
            f"c{n}": colouring.values[shown]
            for n, colouring in enumerate(self._colourings.values())
        }
        self.datasets = {key: records(name=self._names, **by_dimension(self.points), **colours)}

    @property
    def remark(self) -> str:
        if len(self.points) == self._n_rows:
            return ""
        which = "those chosen" if self._is_chosen else "the outermost, and a random sample"
        return f"{len(self.points):,} of {self._n_rows:,} rows: {which}."

    def spec(
        self,
        pair: Sequence[int],
        colouring: str | None,
        ellipses: str | None = "centre",
        title: str = "Rows",
        beside: np.ndarray | None = None,
    ) -> Spec:
        """Draw the map. Its frame also has room for the points `beside`, to match another map."""
        framed = self.points if beside is None else np.vstack([self.points, beside])
        plane, remarks = Plane(framed, pair, self._titles, self._look), [self.remark]
        layers = [self.dots(plane, colouring)]
        if colouring is not None and not (colours := self._colourings[colouring]).is_measure:
            layers += _groups(plane, colours, style.text(colouring), ellipses)
            remarks.append(_ELLIPSES.get(ellipses or "", "Diamonds: barycentres."))
        return plane.picture(title, remarks, layers + self.labels(plane), self.datasets)

    def dots(self, plane: Plane, colouring: str | None, plain: str = style.BLUE) -> Spec:
        crowding = min(1.0, (150 / len(self.points)) ** 0.3)
        mark = {"type": "point", "filled": True, "size": 45 * crowding, "color": plain}
        tooltip, channels = [name("name", "row"), *plane.tooltip()], {}
        if colouring is not None:
            field = f"c{list(self._colourings).index(colouring)}"
            channels = self._colourings[colouring].channels(field, style.text(colouring))
            tooltip.append(name(field, "colour"))
        mark |= {"opacity": 0.35 + 0.4 * crowding, "invalid": "show"}
        return layer(self._key, mark, **plane.shared(), **channels, tooltip=tooltip)

    def labels(self, plane: Plane) -> list[Spec]:
        few = (len(self.points) if self._is_chosen else self._n_rows) <= _NAMED_ROWS
        return plane.labels(self.points, self._names, color="#555555") if few else []


def _groups(plane: Plane, colouring: Colouring, title: str, ellipses: str | None) -> list[Spec]:
    names, pair = colouring.names, plane.pair
    colour, (x, y) = colouring.channels("group", title)["color"], colouring.centres[:, pair].T
    centres = records(group=names, x=x, y=y)
    mark = {"type": "point", "shape": "diamond", "filled": True, "size": 60, "opacity": 1}
    mark |= {"stroke": style.INK, "strokeWidth": 1}
    layers = [
        layer(centres, mark, **plane.at(), color=colour, tooltip=[name("group", "barycentre")]),
        *plane.labels(colouring.centres, names, fontWeight="bold"),
    ]
    if ellipses is None:
        return layers
    variances, axes = np.linalg.eigh(colouring.covariances[:, pair][:, :, pair])
    if ellipses == "centre":
        variances = variances / colouring.sizes[:, None]
    circle = _RADIUS * np.array([np.cos(_ANGLES), np.sin(_ANGLES)])
    outlines = axes * np.sqrt(np.maximum(variances, 0))[:, None, :] @ circle
    outlines += colouring.centres[:, pair, None]
    steps = [list(range(len(_ANGLES)))] * len(names)
    data = records(group=names, x=outlines[:, 0], y=outlines[:, 1], step=steps)
    line = {"type": "line", "strokeWidth": 1.5, "clip": True, "interpolate": "cardinal"}
    drawn = layer(data, line, **plane.at(), color=colour, order=number("step"))
    return [drawn | {"transform": [{"flatten": ["x", "y", "step"]}]}, *layers]


def _moments(points: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the barycentre, the covariance, and the effective number of rows."""
    masses = masses / masses.sum() if masses.any() else np.full(len(points), 1 / len(points))
    centre, size = masses @ points, 1 / (masses @ masses)
    centred = points - centre
    return centre, (centred.T * masses) @ centred * size / max(size - 1, 1e-9), size


def _thinned(points: np.ndarray, most: int) -> np.ndarray:
    if len(points) <= most:
        return np.arange(len(points))
    ends = (
        np.argpartition(signed, _EXTREMES, axis=0)[:_EXTREMES].ravel()
        for signed in (points, -points)
    )
    order = np.concatenate([*ends, np.random.default_rng(0).permutation(len(points))])
    return np.sort(pd.unique(order)[:most])
