"""The dots, labels and lines of a map of levels, with the controls that filter them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smca_accel.reporting import style
from smca_accel.reporting.plane import Plane
from smca_accel.reporting.style import Spec, layer, name, number, records

MOST_LABELS = 30
# A map with over this many points gets fewer labels, since most would find no room.
_LABELS_IN_A_CROWD, _CROWD = 14, 150
# From this magnification on, more labels are shown.
_CLOSE, _LABELS_IF_CLOSE = 2.5, 300
_MOST_LINES = 12
_ALL = -1
_SHOWN = f"(variable == {_ALL} || datum.variable == variable) && 100 * datum.share >= least"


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


def dots(plane: Plane, levels: Levels, colour: str) -> Spec:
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


def labels(plane: Plane, levels: Levels) -> list[Spec]:
    first = _labelled(levels)
    return plane.labels(first.points, list(first.names))


def fixed(plane: Plane, levels: Levels) -> list[Spec]:
    """Return the layers of a map without controls."""
    lines = _lines(plane, levels) | {"transform": [{"filter": "datum.leads"}]}
    return [lines, dots(plane, levels, style.BLUE), *labels(plane, levels)]


def filtered(plane: Plane, levels: Levels, by_variable: bool) -> tuple[list[Spec], list[Spec]]:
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
        _only(dots(plane, levels, style.BLUE)),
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
