"""Where the labels of a map go. Each has a leader line, and none covers another."""

import textwrap
from functools import cache
from typing import NamedTuple

import numpy as np

_LINE, _CHARACTER_WIDTH, _LINE_HEIGHT = 40, 0.56, 1.15
# The lengths that a leader line may have, in units of the font's size.
_LENGTHS = 1.0, 2.0, 3.3, 5.0, 7.5
_ANGLES = np.linspace(0, 2 * np.pi, 16, endpoint=False)
# A label begins at the end of its line, ends there, or is centred above or below it.
_ALIGNS = {1: "left", -1: "right", 0: "center"}
# What each fault costs, in units of the line's length.
_ACROSS_AN_AXIS, _OVER_A_POINT, _OVER_A_LINE = 3.0, 2.5, 4.0
_STEPS = np.linspace(0.15, 1, 12)
# The pixels that are left beside a label: to its own line, and to another label.
_GAP, _SPACE = np.array([[2], [0]]), np.array([[3], [0]])


class Label(NamedTuple):
    """Offsets are from the point, in pixels, with y downwards."""

    label: str
    align: str
    dx: float
    dy: float
    # The end of the leader line.
    lx: float
    ly: float


class Labeller:
    """Places labels one after another, among some `points`. Positions are pixels, y upwards.

    A report has thousands of labels. Inside, x and y are the first axis, which is much the quicker.
    """

    def __init__(
        self, size: np.ndarray, origin: np.ndarray, points: np.ndarray, font_size: float
    ) -> None:
        self._size, self._origin, self._unit = size[:, None], origin[:, None], font_size
        # Each label's centre and half of its size, and some points along each leader line.
        self._points, self._boxes, self._lines = points.T.copy(), np.zeros((4, 0)), np.zeros((2, 0))

    def place(self, point: np.ndarray, text: str, n_lengths: int = len(_LENGTHS)) -> Label | None:
        """Return the best place for a label, or None if there is no room near its point."""
        lines, unit, at = _wrapped(text), self._unit, point[:, None]
        width, height = _CHARACTER_WIDTH * max(map(len, lines)), _LINE_HEIGHT * len(lines)
        half = np.array([[unit / 2 * width], [unit / 2 * height]])
        leaders, sides, costs = _choices(n_lengths, unit)
        centres = at + leaders + sides * (half + _GAP)
        reach = unit * _LENGTHS[n_lengths - 1] + 2 * half + 4

        def near(things: np.ndarray, reach: np.ndarray) -> np.ndarray:
            is_near = np.abs(things[:2] - at) < reach
            return things.compress(is_near[0] & is_near[1], axis=1)

        is_inside = (half <= centres) & (centres <= self._size - half)
        (free,) = (is_inside[0] & is_inside[1]).nonzero()
        if (boxes := near(self._boxes, reach + self._boxes[2:])).size:
            free = free[~_within(centres[:, free], boxes, boxes[2:] + half + _SPACE).any(axis=0)]
            paths = (at[:, None] + _STEPS[:, None] * leaders[:, None, free]).reshape(2, -1)
            crossed = _within(paths, boxes, boxes[2:]).any(axis=0)
            free = free[~crossed.reshape(len(_STEPS), -1).any(axis=0)]
        if not len(free):
            return None
        centres, side = centres[:, free], np.sign(at - self._origin)
        across = (centres - self._origin) * side < half * np.abs(side)
        costs = costs[free] + _ACROSS_AN_AXIS * across.sum(axis=0)
        for marks, cost, margin in (self._points, _OVER_A_POINT, 4), (self._lines, _OVER_A_LINE, 0):
            if (marks := near(marks, reach)).size:
                costs += cost * np.sqrt(_within(centres, marks, half + margin).sum(axis=0))
        best = costs.argmin()
        leader, centre, align = leaders[:, free[best]], centres[:, [best]], sides[0, free[best]]
        self._boxes = np.concatenate([self._boxes, np.concatenate([centre, half])], axis=1)
        self._lines = np.concatenate([self._lines, at + _STEPS * leader[:, None]], axis=1)
        (lx, ly), up = leader.tolist(), float(centre[1, 0] - point[1])
        first_line = -up - _LINE_HEIGHT * unit * (len(lines) - 1) / 2
        offsets = (round(value, 1) for value in (lx + 2 * float(align), first_line, lx, -ly))
        return Label("\n".join(lines), _ALIGNS[int(align)], *offsets)


@cache
def _choices(n_lengths: int, unit: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each possible leader line, the side of its end on which the label is, and its cost."""
    lengths, angles = np.repeat(_LENGTHS[:n_lengths], len(_ANGLES)), np.tile(_ANGLES, n_lengths)
    across, up = directions = np.stack([np.cos(angles), np.sin(angles)])
    sides = np.sign(across.round(6))
    return (
        unit * lengths * directions,
        np.stack([sides, (sides == 0) * up]),
        lengths + 0.3 * abs(up),
    )


def line_height(font_size: float) -> float:
    return _LINE_HEIGHT * font_size


def _within(points: np.ndarray, centres: np.ndarray, halves: np.ndarray) -> np.ndarray:
    """Mark the points that lie in each box: (n_boxes, n_points)."""
    inside = np.abs(points[:, None] - centres[:2, :, None]) < halves[:, :, None]
    return inside[0] & inside[1]


def _wrapped(text: str) -> list[str]:
    """Break a long label into lines, by preference before its answer."""
    if 0 < len(text) <= _LINE and text.isprintable() and not text.endswith(" "):
        return [text]
    parts = [text] if len(text) <= _LINE else text.replace("=", "=\n", 1).split("\n")
    return [line for part in parts for line in textwrap.wrap(part, _LINE)] or [""]
