"""The frame of a map: two dimensions at one scale, with labels that do not collide."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from smca_accel.models.fitted import solution_of
from smca_accel.reporting import style
from smca_accel.reporting.style import FONT_SIZE, WIDTH, Spec, layer, number, records

_MARGIN, _LEAST_ASPECT = 0.08, 0.7
_LONGEST_LABEL, _CHARACTER_WIDTH = 59, 0.58 * FONT_SIZE
# Where a label may stand beside its point: the gap, and the share of its own size, in x and y.
_PLACES = np.array([(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)])
_GAP = 8
# No label covers this many of the first points.
_POINTS_LEFT_CLEAR = 15
# A rectangle in pixels: its centre, and half of its width and height.
Box = tuple[float, float, float, float]


def axis_titles(model: Any) -> list[str]:
    pairs = zip(solution_of(model).dimensions, model.explained_inertia_ratio_, strict=True)
    return [f"{name} ({style.percent(share)} of the inertia)" for name, share in pairs]


class Plane:
    """The frame of a map, large enough for the origin and `points`, (n_points, n_components)."""

    def __init__(
        self, points: np.ndarray, pair: Sequence[int], titles: list[str], width: int = WIDTH
    ) -> None:
        self.pair, self._titles = list(pair), [titles[axis] for axis in pair]
        shown = points[:, self.pair]
        low, high = shown.min(axis=0, initial=0), shown.max(axis=0, initial=0)
        spans = np.maximum(high - low, _LEAST_ASPECT * (high - low).max() or 1) * (1 + 2 * _MARGIN)
        self.size = np.round(width * spans / spans.max())
        self._scale = width / spans.max()
        self._low = (low + high - self.size / self._scale) / 2
        self.taken: list[Box] = []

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
        return self.label_layers(self.placed(points, names, self.taken), **mark)

    def placed(
        self, points: np.ndarray, names: list[str], taken: list[Box], zoom: float = 1
    ) -> list[Spec]:
        """Return a record for each label that finds room among the boxes `taken`, which it joins.

        It has the point's x, y and position `at`, and the label's offset from it in pixels.
        """
        pixels, placed = (points[:, self.pair] - self._low) * self._scale * zoom, []
        taken += [(x, y, 2, 2) for x, y in pixels[:_POINTS_LEFT_CLEAR].tolist()]
        middle, size = -self._low[0] * self._scale * zoom, self.size * zoom
        for at, (pixel, label) in enumerate(zip(pixels, names, strict=True)):
            label = label if len(label) <= _LONGEST_LABEL else label[: _LONGEST_LABEL - 1] + "…"
            half = np.array([_CHARACTER_WIDTH * len(label) / 2, FONT_SIZE / 2 + 1])
            offsets = _PLACES * (_GAP + half) * (1 if pixel[0] >= middle else -1, 1)
            centres, boxes = pixel + offsets, np.array(taken)
            collide = (np.abs(centres[:, None] - boxes[:, :2]) < half + boxes[:, 2:]).all(axis=2)
            free = ((half <= centres) & (centres <= size - half)).all(axis=1) & ~collide.any(axis=1)
            if free.any():
                across, up = offsets[free.argmax()].tolist()
                x, y = points[at, self.pair].tolist()
                taken += [
                    (pixel[0] + across, pixel[1] + up, half[0], half[1]),
                    (pixel[0], pixel[1], 3, 3),
                ]
                place = {
                    "x": float(f"{x:.5g}"),
                    "y": float(f"{y:.5g}"),
                    "dx": round(across, 1),
                    "dy": -up,
                }
                placed.append({**place, "label": label, "at": at})
        return placed

    def label_layers(self, data: list[Spec] | str, **mark: Any) -> list[Spec]:
        offsets = {name: {"expr": f"datum.{name}"} for name in ("dx", "dy")}
        mark = {"type": "text", "fontSize": FONT_SIZE, "color": style.INK, **offsets, **mark}
        halo = mark | {"stroke": "white", "strokeWidth": 3, "strokeJoin": "round", "opacity": 0.8}
        return [
            layer(data, style_of, **self.at(), text={"field": "label"}) for style_of in (halo, mark)
        ]

    @property
    def zoom(self) -> str:
        """The Vega expression for how far the picture is magnified."""
        return f"{self.size[0] / self._scale:.9g} / span(domain('x'))"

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


def by_dimension(points: np.ndarray) -> dict[str, np.ndarray]:
    return {f"d{number}": column for number, column in enumerate(points.T)}


def zoomable(spec: Spec) -> Spec:
    """Let a map be zoomed with Shift and the wheel, since the wheel alone moves the page."""
    zoom = {"type": "interval", "zoom": "wheel![event.shiftKey]"}
    for item in [item for item in spec["layer"] if "tooltip" in item["encoding"]][:1]:
        item["params"] = [{"name": "frame", "select": zoom, "bind": "scales"}]
    return spec
