"""What all pictures share.

Users' text appears only as values and titles, never in a field's name or an expression.
"""

import re
from collections.abc import Iterable
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smca_accel.data.numbers import least_of_leading

Spec = dict[str, Any]

# Okabe and Ito's colours, which stay apart under the common forms of colour blindness.
BLUE, ORANGE, GREEN, PINK, SKY, RED = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#cc79a7",
    "#56b4e9",
    "#d55e00",
)
PALETTE = [BLUE, ORANGE, GREEN, PINK, SKY, RED, "#333333"]
GREY, INK = "#b0b0b0", "#222222"
WIDTH, FONT_SIZE = 440, 11
LEAST_P_SHOWN = 1e-15
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
# Vega groups by keys of a plain object, and fails on the names that every such object has.
_INHERITED = re.compile(
    r"__\w+__|constructor|to(Locale)?String|valueOf|hasOwnProperty|isPrototypeOf"
    r"|propertyIsEnumerable"
)
_CONFIG = {
    "aria": False,
    "view": {"stroke": "#dddddd"},
    "axis": {"grid": False, "titleFontWeight": "normal", "titleFontSize": 12, "labelLimit": 220},
    "legend": {"symbolOpacity": 1, "titleFontWeight": "normal"},
    "title": {"anchor": "start", "fontSize": 14, "subtitleColor": "#555555", "frame": "group"},
}


def picture(title: str, remarks: Iterable[str], **body: Any) -> Spec:
    return {
        "title": {"text": title, "subtitle": list(filter(None, remarks))},
        "config": _CONFIG,
        **body,
    }


class Look(NamedTuple):
    """The size and the lettering of a picture, in pixels. A width of None is the picture's own."""

    width: int | None = None
    font_size: float = FONT_SIZE
    font: str | None = None

    def applied_to(self, spec: Spec) -> Spec:
        size, config = self.font_size, spec["config"]
        sizes = {"labelFontSize": size - 1, "titleFontSize": size + 1}
        changes = {
            "axis": config["axis"] | sizes | {"labelLimit": 20 * size},
            "legend": config["legend"] | sizes,
            "title": config["title"] | {"fontSize": size + 3, "subtitleFontSize": size + 1},
        }
        return spec | {"config": config | changes | ({"font": self.font} if self.font else {})}


def p_equals(value: float, digits: int = 2) -> str:
    """Write "p = 0.02", or "p < 1e-15"."""
    written = probability(value, digits)
    return f"p {'' if written.startswith('<') else '= '}{written}"


def texts(labels: Iterable[Any]) -> list[str]:
    return list(map(text, labels.tolist() if isinstance(labels, pd.Index) else labels))


def text(label: Any) -> str:
    """Return a label as printable text. A pair is shown as variable=level."""
    whole = "=".join(map(str, label)) if isinstance(label, tuple) else str(label)
    if _INHERITED.fullmatch(whole):
        return whole + "\u200b"
    return whole if whole.isprintable() else _CONTROL_CHARACTERS.sub(" ", whole)


def places(loci: pd.DataFrame, rows: np.ndarray) -> list[str]:
    """Return the places of some variants, as chromosome:position."""
    fields = (loci[name].iloc[rows].tolist() for name in ("chromosome", "position"))
    return [f"{chromosome}:{position}" for chromosome, position in zip(*fields, strict=True)]


def records(**columns: Any) -> list[dict[str, Any]]:
    """Turn columns into records. Floats keep five digits of their column's largest value."""
    lists = (
        rounded(column) if isinstance(column, np.ndarray) else column for column in columns.values()
    )
    return list(map(dict, map(zip, repeat(columns), zip(*lists, strict=True))))


def rounded(values: np.ndarray) -> list[Any]:
    if values.dtype.kind == "f" and (
        top := np.abs(values).max(where=np.isfinite(values), initial=0)
    ):
        values = values.round(4 - int(np.floor(np.log10(top))))
    return values.tolist()


def number(field: str, title: str | None = None, **more: Any) -> Spec:
    return {"field": field, "type": "quantitative", "title": title, **more}


def name(field: str, title: str | None = None, **more: Any) -> Spec:
    return {"field": field, "type": "nominal", "title": title, **more}


def colours(field: str, meaning: dict[str, str]) -> Spec:
    scale = {"domain": list(meaning), "range": list(meaning.values())}
    return name(field, scale=scale, legend={"orient": "bottom"} if len(meaning) > 1 else None)


def layer(data: str | list[Any], mark: Spec, **encoding: Any) -> Spec:
    """Make one layer of a picture. `data` is the records, or the name of a shared data set."""
    source = {"name": data} if isinstance(data, str) else {"values": data}
    return {"data": source, "mark": mark, "encoding": encoding}


def percent(share: float) -> str:
    return f"{100 * share:#.3g}".rstrip(".") + "%"


def probability(value: float, digits: int = 2) -> str:
    """Write a p-value. One that is too small to mean more than that is never shown as 0."""
    return (
        ""
        if value != value
        else f"< {LEAST_P_SHOWN:g}"
        if value < LEAST_P_SHOWN
        else f"{value:.{digits}g}"
    )


def largest(values: np.ndarray, count: int) -> np.ndarray:
    """Return the positions of up to `count` positive values, the largest first."""
    bound = least_of_leading(values, count)
    top = np.flatnonzero(values >= bound if bound > 0 else values > 0)
    return top[np.argsort(-values[top], kind="stable")[:count]]
