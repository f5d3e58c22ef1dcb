"""The dots, lines, arrows and labels by which a map shows levels or columns."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from smca_accel.reporting import style
from smca_accel.reporting.labels import Labeller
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
    cos2: np.ndarray
    # What each is coloured by: a label, a number, or "" for nothing.
    colours: np.ndarray

    def take(self, chosen: np.ndarray | slice) -> "Levels":
        return Levels(*(field[chosen] for field in self))


def level_dots(plane: Plane, levels: Levels, colour: str, legend: str = "") -> Spec:
    fields = {f"d{axis}": levels.points[:, axis] for axis in plane.pair}
    fields |= {"colour": levels.colours} if legend else {}
    data = records(
        name=levels.full_names,
        share=levels.shares,
        cos2=levels.cos2,
        variable=levels.owners,
        **fields,
    )
    scale = {
        "domain": [0, float(levels.shares.max(initial=0))],
        "range": [10, 120 if len(data) > _CROWD else 200],
    }
    size = number("share", "contribution", scale=scale, legend={"format": ".2~%", "tickCount": 3})
    tooltip = [
        name("name", "name"),
        *plane.tooltip(),
        number("share", "contribution", format=".3~%"),
        number("cos2", "cos²", format=".2f"),
    ]
    mark = {"type": "circle", "color": colour, "opacity": 0.8 if legend else 0.55}
    return layer(
        data, mark, **plane.shared(), **_colouring(levels, legend), size=size, tooltip=tooltip
    )


def _colouring(levels: Levels, legend: str) -> Spec:
    if not legend:
        return {}
    if levels.colours.dtype.kind == "f":
        return {"color": number("colour", legend, scale={"scheme": "viridis"})}
    groups = list(dict.fromkeys(levels.colours[np.argsort(levels.owners, kind="stable")]))
    scheme = (
        {"range": style.PALETTE} if len(groups) <= len(style.PALETTE) else {"scheme": "category20"}
    )
    return {"color": name("colour", legend, scale={"domain": groups, **scheme})}


def level_labels(plane: Plane, levels: Levels, every: bool = False) -> list[Spec]:
    first = levels.take(slice(_LABELS_IF_CLOSE)) if every else _labelled(levels)
    return plane.labels(first.points, list(first.names))


def fixed_layers(plane: Plane, levels: Levels, legend: str, label_all: bool) -> list[Spec]:
    """Return the layers of a map without controls."""
    lines = _lines(plane, levels, legend) | {"transform": [{"filter": "datum.leads"}]}
    return [
        lines,
        level_dots(plane, levels, style.BLUE, legend),
        *level_labels(plane, levels, label_all),
    ]


def filtered_layers(
    plane: Plane, levels: Levels, by_variable: bool
) -> tuple[list[Spec], list[Spec]]:
    """Return the layers of a map that can be filtered, and its controls."""
    owners, firsts = np.unique(levels.owners, return_index=True)
    texts = _placed(plane, _labelled(levels), "far", plane.labeller)
    if by_variable:
        near = levels.take(slice(_LABELS_IF_CLOSE))
        texts += _placed(plane, near, "close", plane.new_labeller(_CLOSE), _CLOSE)
        for owner in owners:
            ours = levels.take(levels.owners == owner)
            texts += _placed(
                plane,
                ours._replace(names=ours.level_names),
                "one",
                plane.new_labeller(1, ours.points),
            )
    close = f"{plane.zoom} >= {_CLOSE} ? 'close' : 'far'" if by_variable else "'far'"
    view = f"datum.view == (variable != {_ALL} ? 'one' : {close})"
    layers = [
        _only(_lines(plane, levels), "(datum.leads || variable >= 0)"),
        _only(level_dots(plane, levels, style.BLUE)),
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
    plane: Plane, levels: Levels, view: str, labeller: Labeller, zoom: float = 1
) -> list[Spec]:
    placed = plane.placed(levels.points, list(levels.names), labeller, zoom)
    shares = style.rounded(levels.shares)
    for record in placed:
        at = record.pop("at")
        record |= {"view": view, "variable": int(levels.owners[at]), "share": shares[at]}
    return placed


def _lines(plane: Plane, levels: Levels, legend: str = "") -> Spec:
    """Join the levels of each scale in order. At first, only those of the leading ones show."""
    largest = np.zeros(levels.owners.max(initial=0) + 1)
    np.maximum.at(largest, levels.owners, levels.shares)
    steps = levels.take(levels.ranks >= 0)
    x, y = steps.points[:, plane.pair].T
    leads = np.isin(steps.owners, pd.unique(steps.owners)[:_MOST_LINES])
    colouring = _colouring(levels, legend * (levels.colours.dtype.kind != "f"))
    fields = {"leads": leads} | ({"colour": steps.colours} if colouring else {})
    data = records(
        x=x, y=y, variable=steps.owners, rank=steps.ranks, share=largest[steps.owners], **fields
    )
    mark = {"type": "line", "color": style.BLUE, "opacity": 0.45, "strokeWidth": 1}
    return layer(
        data, mark, **plane.at(), **colouring, detail=name("variable"), order=number("rank")
    )


def _only(item: Spec, condition: str = "true") -> Spec:
    return item | {"transform": [{"filter": f"{_SHOWN} && {condition}"}]}


def arrows(plane: Plane, levels: Levels, colour: str, legend: str = "") -> list[Spec]:
    x, y = levels.points[:, plane.pair].T
    fields = {f"d{axis}": levels.points[:, axis] for axis in plane.pair}
    fields |= {"colour": levels.colours} if legend else {}
    data = records(name=levels.full_names, angle=90 - np.degrees(np.arctan2(y, x)), **fields)
    head = {"type": "point", "shape": "triangle", "filled": True, "size": 45, "opacity": 1}
    shared = plane.shared() | _colouring(levels, legend)
    return [
        layer(data, {"type": "rule", "color": colour}, **shared, x2={"datum": 0}, y2={"datum": 0}),
        layer(
            data,
            head | {"color": colour},
            **shared,
            angle=number("angle", scale=None),
            tooltip=[name("name", "name"), *plane.tooltip()],
        ),
        *plane.labels(levels.points, list(levels.names)),
    ]


def supplementary_layers(plane: Plane, levels: Levels, legend: str = "") -> list[Spec]:
    fields = {f"d{axis}": levels.points[:, axis] for axis in plane.pair}
    data = records(name=levels.full_names, colour=levels.colours, **fields)
    mark = {"type": "point", "shape": "triangle-up", "size": 50, "color": style.RED}
    tooltip = [name("name", "supplementary"), *plane.tooltip()]
    lines = _lines(plane, levels, legend)
    lines["mark"] |= {"color": style.RED, "strokeDash": [4, 2], "opacity": 0.5}
    first = levels.take(slice(_LABELS_IF_CLOSE if legend else MOST_LABELS))
    return [
        lines,
        layer(data, mark, **plane.shared(), **_colouring(levels, legend), tooltip=tooltip),
        *plane.labels(first.points, list(first.names), color=style.INK if legend else style.RED),
    ]
