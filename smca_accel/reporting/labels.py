"""Where the labels of a map go. Each has a leader line, and none covers another."""

import textwrap
from typing import NamedTuple

import numpy as np

_LINE, _CHARACTER_WIDTH, _LINE_HEIGHT = 40, 0.56, 1.15
# The lengths that a leader line may have, in units of the font's size.
_LENGTHS = 1.0, 2.0, 3.3, 5.0, 7.5
_ANGLES = np.linspace(0, 2 * np.pi, 16, endpoint=False)
_DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
# A label begins at the end of its line, ends there, or is centred above or below it.
_SIDES = np.sign(_DIRECTIONS[:, 0].round(6))
_ALIGNS = {1: "left", -1: "right", 0: "center"}
# What each fault costs, in units of the line's length.
_ACROSS_AN_AXIS, _OVER_A_POINT, _OVER_A_LINE = 3.0, 2.5, 4.0
_STEPS = np.linspace(0.15, 1, 12)[:, None]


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
    """Places labels one after another, among some `points`. Positions are pixels, y upwards."""

    def __init__(
        self, size: np.ndarray, origin: np.ndarray, points: np.ndarray, font_size: float
    ) -> None:
        self._size, self._origin, self._points, self._unit = size, origin, points, font_size
        # Each label's centre and half of its size, and some points along each leader line.
        self.boxes, self._lines = np.zeros((0, 4)), np.zeros((0, 2))

    def place(self, point: np.ndarray, text: str, n_lengths: int = len(_LENGTHS)) -> Label | None:
        """Return the best place for a label, or None if there is no room near its point."""
        lines, unit = _wrapped(text), self._unit
        half = (
            unit
            / 2
            * np.array([_CHARACTER_WIDTH * max(map(len, lines)), _LINE_HEIGHT * len(lines)])
        )
        lengths = np.repeat(_LENGTHS[:n_lengths], len(_ANGLES))
        sides, directions = np.tile(_SIDES, n_lengths), np.tile(_DIRECTIONS, (n_lengths, 1))
        ends = point + unit * lengths[:, None] * directions
        centres = ends + np.column_stack(
            [sides * (half[0] + 2), (sides == 0) * directions[:, 1] * half[1]]
        )
        paths = point + _STEPS * (ends - point)[:, None]

        def near(positions: np.ndarray, margins: np.ndarray | float = 0.0) -> np.ndarray:
            reach = unit * lengths[-1] + 2 * half + 4 + margins
            return (np.abs(positions - point) < reach).all(axis=1)

        boxes = self.boxes[near(self.boxes[:, :2], self.boxes[:, 2:])]
        is_free = ((half <= centres) & (centres <= self._size - half)).all(axis=1)
        is_free &= ~_within(centres, boxes[:, :2], boxes[:, 2:] + half + (3, 0)).any(axis=1)
        is_free &= ~_within(paths.reshape(-1, 2), boxes[:, :2], boxes[:, 2:]).reshape(
            len(ends), -1
        ).any(axis=1)
        if not is_free.any():
            return None
        side = np.sign(point - self._origin)
        costs = lengths + 0.3 * np.abs(directions[:, 1])
        costs += _ACROSS_AN_AXIS * ((centres - self._origin) * side < half * np.abs(side)).sum(
            axis=1
        )
        for marks, cost, margin in (self._points, _OVER_A_POINT, 4), (self._lines, _OVER_A_LINE, 0):
            costs += cost * np.sqrt(_within(centres, marks[near(marks)], half + margin).sum(axis=1))
        best = int(np.where(is_free, costs, np.inf).argmin())
        self.boxes = np.vstack([self.boxes, [*centres[best], *half]])
        self._lines = np.vstack([self._lines, paths[best]])
        (lx, ly), up = (ends[best] - point).tolist(), float(centres[best, 1] - point[1])
        first_line = -up - _LINE_HEIGHT * unit * (len(lines) - 1) / 2
        offsets = (round(value, 1) for value in (lx + 2 * float(sides[best]), first_line, lx, -ly))
        return Label("\n".join(lines), _ALIGNS[int(sides[best])], *offsets)


def line_height(font_size: float) -> float:
    return _LINE_HEIGHT * font_size


def _within(first: np.ndarray, second: np.ndarray, halves: np.ndarray) -> np.ndarray:
    across, up = (np.abs(first[:, [axis]] - second[:, axis]) < halves[..., axis] for axis in (0, 1))
    return across & up


def _wrapped(text: str) -> list[str]:
    """Break a long label into lines, by preference before its answer."""
    parts = [text] if len(text) <= _LINE else text.replace("=", "=\n", 1).split("\n")
    return [line for part in parts for line in textwrap.wrap(part, _LINE)] or [""]
