"""The frame of a map: two dimensions at one scale, with labels that do not collide."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from smca_accel.models.fitted import solution_of
from smca_accel.reporting import style
from smca_accel.reporting.labels import Labeller, line_height
from smca_accel.reporting.style import WIDTH, Look, Spec, layer, number, records

_MARGIN, _LEAST_ASPECT = 0.08, 0.7
# Labels avoid this many of the first points.
_POINTS_AVOIDED = 400


def inertia_name(model: Any) -> str:
    """Return what the model's shares are of."""
    return "corrected inertia" if getattr(model, "correction", None) else "inertia"


def axis_titles(model: Any) -> list[str]:
    pairs = zip(solution_of(model).dimensions, model.explained_inertia_ratio_, strict=True)
    return [
        f"{name} ({style.percent(share)} of the {inertia_name(model)})" for name, share in pairs
    ]


class Plane:
    """The frame of a map, large enough for the origin and `points`, (n_points, n_components).

    `room` is the share of the width that is left for labels at each side.
    """

    def __init__(
        self,
        points: np.ndarray,
        pair: Sequence[int],
        titles: list[str],
        look: Look,
        room: float = 0,
    ) -> None:
        self.pair, self._titles = list(pair), [titles[axis] for axis in pair]
        shown = points[:, self.pair]
        low, high = shown.min(axis=0, initial=0), shown.max(axis=0, initial=0)
        spans = np.maximum(high - low, _LEAST_ASPECT * (high - low).max() or 1) * (1 + 2 * _MARGIN)
        spans[0] += 2 * room * spans.max() / (1 - 2 * room)
        width, self._look = look.width or WIDTH, look
        self.size = np.round(width * spans / spans.max())
        self._scale = width / spans.max()
        self._low = (low + high - self.size / self._scale) / 2
        self._points = points[:_POINTS_AVOIDED]
        self.labeller = self.new_labeller()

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
        return self.label_layers(self.placed(points, names, self.labeller), **mark)

    def new_labeller(self, zoom: float = 1, points: np.ndarray | None = None) -> Labeller:
        """Start an empty map, magnified by `zoom`, whose labels avoid `points` or else all."""
        pixels = self._pixels(self._points if points is None else points, zoom)
        return Labeller(
            self.size * zoom, -self._low * self._scale * zoom, pixels, self._look.font_size
        )

    def placed(
        self, points: np.ndarray, names: list[str], labeller: Labeller, zoom: float = 1
    ) -> list[Spec]:
        """Return a record for each label that finds room, with its point's position `at`."""
        placed = []
        for at, (pixel, text) in enumerate(zip(self._pixels(points, zoom), names, strict=True)):
            # A magnified map has hundreds of labels, and room for them near their points.
            if (
                label := labeller.place(pixel, text)
                if zoom == 1
                else labeller.place(pixel, text, 2)
            ):
                x, y = (float(f"{value:.5g}") for value in points[at, self.pair])
                placed.append({"x": x, "y": y, **label._asdict(), "at": at})
        return placed

    def _pixels(self, points: np.ndarray, zoom: float) -> np.ndarray:
        return (points[:, self.pair] - self._low) * self._scale * zoom

    def label_layers(self, data: list[Spec], **mark: Any) -> list[Spec]:
        size = self._look.font_size
        offsets = {name: {"expr": f"datum.{name}"} for name in ("dx", "dy", "align")}
        lines = {"lineBreak": "\n", "lineHeight": line_height(size)}
        mark = {"type": "text", "fontSize": size, "color": style.INK, **offsets, **lines, **mark}
        halo = mark | {"stroke": "white", "strokeWidth": 3, "strokeJoin": "round", "opacity": 0.8}
        ends = {"x2Offset": {"expr": "datum.lx"}, "y2Offset": {"expr": "datum.ly"}}
        leader = {
            "type": "rule",
            "color": mark["color"],
            "strokeWidth": 0.6,
            "opacity": 0.7,
            **ends,
        }
        return [
            layer(data, leader, **self.at(), x2={"field": "x"}, y2={"field": "y"}),
            *(layer(data, text, **self.at(), text={"field": "label"}) for text in (halo, mark)),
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
