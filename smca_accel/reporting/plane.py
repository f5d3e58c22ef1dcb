"""The frame of a map: two dimensions at one scale, with labels that do not collide."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from smca_accel.errors import InputError, name_some
from smca_accel.models.fitted import solution_of
from smca_accel.reporting import style
from smca_accel.reporting.style import FONT_SIZE, WIDTH, Spec, layer, number, records

_MARGIN, _LEAST_ASPECT = 0.08, 0.7
_LONGEST_LABEL, _CHARACTER_WIDTH = 26, 0.58 * FONT_SIZE
# Where a label may stand beside its point: the gap, and the share of its own size, in x and y.
_PLACES = [(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)]
_GAP = 7
# No label covers this many of the first points.
_POINTS_LEFT_CLEAR = 15


def dimension_number(model: Any, dimension: Any) -> int:
    """Return the position of a dimension, which is 0 for 1 or "dim1"."""
    names = list(solution_of(model).dimensions)
    if (
        dimension_name := dimension if isinstance(dimension, str) else f"dim{dimension}"
    ) not in names:
        raise InputError(f"The model has no dimension {dimension!r}. It has {name_some(names)}.")
    return names.index(dimension_name)


def axis_titles(model: Any) -> list[str]:
    pairs = zip(solution_of(model).dimensions, model.explained_inertia_ratio_, strict=True)
    return [f"{name} ({style.percent(share)} of the inertia)" for name, share in pairs]


class Plane:
    """The frame of a map, large enough for the origin and `points`, (n_points, n_components)."""

    def __init__(self, points: np.ndarray, pair: Sequence[int], titles: list[str]) -> None:
        self.pair, self._titles = list(pair), [titles[axis] for axis in pair]
        shown = points[:, self.pair]
        low, high = shown.min(axis=0, initial=0), shown.max(axis=0, initial=0)
        spans = np.maximum(high - low, _LEAST_ASPECT * (high - low).max() or 1) * (1 + 2 * _MARGIN)
        self.size = np.round(WIDTH * spans / spans.max())
        self._scale = WIDTH / spans.max()
        self._low = (low + high - self.size / self._scale) / 2
        self._taken: list[tuple[float, float, float, float]] = []

    def shared(self) -> Spec:
        """Return the encoding of a data set with a field for each dimension: d0, d1, ..."""
        return self.at(*(f"d{axis}" for axis in self.pair))

    def at(self, x: str = "x", y: str = "y") -> Spec:
        domains = np.column_stack([self._low, self._low + self.size / self._scale]).tolist()
        return {
            channel: number(
                field,
                title,
                scale={"domain": ends, "nice": False},
                axis={"tickCount": 6, "labelFlush": False},
            )
            for channel, field, title, ends in zip("xy", (x, y), self._titles, domains, strict=True)
        }

    def tooltip(self) -> list[Spec]:
        return [number(f"d{axis}", f"dim{axis + 1}", format=".3~g") for axis in self.pair]

    def labels(self, points: np.ndarray, names: list[str], **mark: Any) -> list[Spec]:
        """Place labels beside the points, in order. One that finds no room is left out."""
        pixels, placed = ((points[:, self.pair] - self._low) * self._scale).tolist(), []
        self._taken += [(x, y, 2, 2) for x, y in pixels[:_POINTS_LEFT_CLEAR]]
        middle = -self._low[0] * self._scale
        for (x, y), name in zip(pixels, names, strict=True):
            outwards = 1 if x >= middle else -1
            name = name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "…"
            half = _CHARACTER_WIDTH * len(name) / 2, FONT_SIZE / 2 + 1
            for across, up in _PLACES:
                box = x + outwards * across * (_GAP + half[0]), y + up * (_GAP + half[1]), *half
                if self._is_free(*box):
                    self._taken += [box, (x, y, 3, 3)]
                    placed.append((*(self._low + np.array(box[:2]) / self._scale).tolist(), name))
                    break
        data = [dict(zip(("x", "y", "label"), label, strict=True)) for label in placed]
        mark = {"type": "text", "fontSize": FONT_SIZE, "color": style.INK, **mark}
        halo = mark | {"stroke": "white", "strokeWidth": 3, "strokeJoin": "round", "opacity": 0.8}
        return [
            layer(data, style_of, **self.at(), text={"field": "label"}) for style_of in (halo, mark)
        ]

    def picture(self, title: str, remarks: list[str], layers: list[Spec], datasets: Spec) -> Spec:
        rule, origin = (
            {"type": "rule", "color": "#cccccc", "strokeDash": [3, 3]},
            records(x=[0], y=[0]),
        )
        axes = [
            layer(origin, rule, **{channel: encoding}) for channel, encoding in self.at().items()
        ]
        width, height = self.size.tolist()
        layers = [item for item in axes + layers if item["data"].get("values") != []]
        return style.picture(
            title, remarks, width=width, height=height, layer=layers, datasets=datasets
        )

    def _is_free(self, x: float, y: float, across: float, up: float) -> bool:
        inside = across <= x <= self.size[0] - across and up <= y <= self.size[1] - up
        return inside and not any(
            abs(x - other[0]) < across + other[2] and abs(y - other[1]) < up + other[3]
            for other in self._taken
        )


def by_dimension(points: np.ndarray) -> dict[str, np.ndarray]:
    return {f"d{number}": column for number, column in enumerate(points.T)}
