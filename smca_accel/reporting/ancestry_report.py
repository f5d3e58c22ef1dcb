"""The words, tables and bar plots of ancestry proportions."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.labels import aligned
from smca_accel.data.partition import evenly_spaced
from smca_accel.errors import counted
from smca_accel.models.grouping.ancestry import Ancestry
from smca_accel.reporting import style
from smca_accel.reporting.page import Pictures, write_page
from smca_accel.reporting.style import PALETTE, Spec, layer, name, number, records, texts
from smca_accel.reporting.text_tables import TextTable, table_of

_MOST_BARS, _MOST_GROUPS, _WIDTH = 1_000, 60, 1_000
_UNMIXED = 0.9


def bar_plot(result: Ancestry, groups: Any = None, sorted_as: Ancestry | None = None) -> Spec:
    """Draw a bar for each sample, sorted by group, by main ancestry, and by its share of that."""
    table = result.proportions
    shares, codes, labels = table.to_numpy(), np.zeros(len(table), dtype=int), []
    if groups is not None:
        codes, found = pd.factorize(aligned(groups, table.index, "groups"), use_na_sentinel=False)
        labels = ["(no group)" if pd.isna(label) else style.text(label) for label in found]
    keys = (sorted_as or result).proportions.to_numpy()
    main = keys.argmax(axis=1)
    # Groups with the same main ancestry stand together.
    means = pd.DataFrame(keys).groupby(codes).mean().to_numpy()
    ranks = np.argsort(np.lexsort((-means.max(axis=1), means.argmax(axis=1))))
    own = keys[np.arange(len(table)), main if groups is None else means.argmax(axis=1)[codes]]
    order = evenly_spaced(np.lexsort((-own, main * (groups is None), ranks[codes])), _MOST_BARS)
    names, count = texts(table.columns), len(order)
    data = records(
        sample=texts(table.index[order]),
        at=np.arange(count),
        share=shares[order].round(4).tolist(),
        top=shares[order].cumsum(axis=1).round(4).tolist(),
        ancestry=[names] * count,
    )
    x = number("at", axis=None, scale={"domain": [0, count], "nice": False})
    scheme = {"range": PALETTE} if len(names) <= len(PALETTE) else {"scheme": "category20"}
    bars = layer(
        data,
        {"type": "rect"},
        x=x,
        x2={"field": "end"},
        y=number("top", "proportion", scale={"domain": [0, 1]}, axis={"tickCount": 3}),
        y2={"field": "bottom"},
        color=name("ancestry", scale={"domain": names, **scheme}),
        tooltip=[name("sample", "sample"), name("ancestry", "ancestry"), number("share", "share")],
    )
    bars["transform"] = [
        {"flatten": ["share", "top", "ancestry"]},
        # Bars overlap by half a pixel, or the background would show between them.
        {"calculate": f"min({count}, datum.at + {1 + 0.6 * count / _WIDTH})", "as": "end"},
        {"calculate": "datum.top - datum.share", "as": "bottom"},
    ]
    layers = [bars]
    if 1 < len(labels) <= _MOST_GROUPS:
        starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
        middles = (starts + np.append(starts[1:], count)) / 2
        titles = records(at=middles, label=[labels[code] for code in codes[order][starts]])
        text = {"type": "text", "angle": 315, "align": "right", "dx": -4, "dy": 4, "limit": 120}
        layers += [
            layer(
                records(at=starts[1:]), {"type": "rule", "color": "white", "strokeWidth": 2}, x=x
            ),
            layer(titles, text, x=x, y={"value": "height"}, text={"field": "label"}),
        ]
    remark = f"{count:,} of {len(table):,} samples, evenly spaced." * (count < len(table))
    return style.picture(f"K = {len(names)}", [remark], width=_WIDTH, height=160, layer=layers)


class AncestrySummary:
    settings = ""
    lead = (
        "Each bar is one sample, divided by its shares of the ancestries. An ancestry is a corner "
        "of this cohort's variation, which need not be a population that ever lived."
    )

    def __init__(self, results: Mapping[int, Ancestry], groups: pd.Series | None) -> None:
        self.results, self.groups, first = results, groups, next(iter(results.values()))
        self.title = (
            f"Ancestry proportions of {counted(len(first.proportions), 'sample')}, from "
            f"{counted(len(first.frequencies), 'variant')}"
        )

    @property
    def tables(self) -> dict[int, TextTable]:
        tables = {}
        for count, result in self.results.items():
            shares = result.proportions
            figures = {
                "mean share": list(map(style.percent, shares.mean())),
                f"samples over {_UNMIXED:.0%}": [f"{n:,}" for n in (shares > _UNMIXED).sum()],
            }
            columns = {f"K = {count}": texts(shares.columns), **figures}
            if self.groups is not None:
                means = shares.groupby(self.groups.to_numpy()).mean()
                columns["highest in"] = [
                    ", ".join(
                        f"{style.text(group)} {value:.0%}"
                        for group, value in column.nlargest(3).items()
                    )
                    for _, column in means.items()
                ]
            tables[count] = table_of("", columns, list(figures))
        return tables


def write_ancestry_report(
    path: Path, summary: AncestrySummary, notices: list[str], facts: Mapping[str, str]
) -> None:
    pictures = Pictures()
    for count, result in summary.results.items():
        pictures.add(
            f"bars/{count}", bar_plot(result, summary.groups, summary.results[max(summary.results)])
        )
    write_page(
        path, "ancestry.html", pictures, {"summary": summary, "notices": notices, "facts": facts}
    )
