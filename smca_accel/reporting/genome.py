"""Pictures of a value for each variant, which stay light at a million of them."""

from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.chromosomes import chromosome_codes, has_places
from smca_accel.errors import InputError, counted
from smca_accel.reporting import style
from smca_accel.reporting.style import Spec, layer, name, number, records, texts

_WIDTH, _BINS, _LEADERS = 900, 900, 600
_QUANTILES = 300
_LOG_P = "−log₁₀ p"


class GenomeLayout:
    """The chromosomes end to end, with each variant's place from 0 to 1."""

    def __init__(self, loci: pd.DataFrame | None, names: pd.Index) -> None:
        if loci is None or not has_places(loci):
            raise InputError("This picture needs genotypes with chromosomes and positions.")
        self._loci, self._names, (codes, keys) = loci, names, chromosome_codes(loci)
        order = np.argsort([key.zfill(6) if key.isdecimal() else key for key in keys])
        self._codes = codes = np.argsort(order)[codes]
        positions = loci["position"].to_numpy(dtype=float)
        ends = pd.Series(positions).groupby(codes).agg(["min", "max"]).to_numpy().T
        lengths = ends[1] - ends[0] + 1
        spans = lengths + 0.003 * lengths.sum()
        starts = spans.cumsum() - (spans + lengths) / 2
        self._places = (starts[codes] + positions - ends[0][codes]) / spans.sum()
        wide, middles = lengths > 0.014 * spans.sum(), (starts + lengths / 2) / spans.sum()
        self._ticks = records(name=texts(keys[order][wide]), x=middles[wide])

    def picture(
        self, title: str, remark: str, measure: str, values: np.ndarray, marked: np.ndarray
    ) -> Spec:
        shown = self._peaks(values, marked)
        data = records(
            name=texts(self._names[shown]),
            at=style.places(self._loci, shown),
            x=self._places[shown],
            y=values[shown],
            kind=np.where(marked, 2, self._codes % 2)[shown],
        )
        shades = ["#8c8c8c", "#c4c4c4"] if marked.any() else [style.BLUE, style.SKY]
        x = {"type": "quantitative", "field": "x", "scale": {"domain": [0, 1]}}
        axis = {"labels": False, "ticks": False, "title": "chromosome", "titlePadding": 22}
        scale = {"domain": [0, 1, 2], "range": [*shades, style.BLUE]}
        dots = layer(
            data,
            {"type": "circle", "size": 16, "opacity": 0.9},
            x=x | {"axis": axis},
            y=number("y", measure, axis={"tickCount": 5}),
            color=name("kind", scale=scale, legend=None),
            tooltip=[name("name", "variant"), name("at", "place"), number("y", measure)],
        )
        mark = {"type": "text", "baseline": "top", "dy": 5, "fontSize": 10}
        names = layer(self._ticks, mark, x=x, y={"value": "height"}, text={"field": "name"})
        thinned = (
            f"{len(shown):,} of {counted(len(values), 'variant')}: the leading ones, and the "
            f"highest in each of {_BINS} stretches."
        )
        remarks = [remark, thinned * (len(shown) < len(values))]
        return style.picture(title, remarks, width=_WIDTH, height=200, layer=[dots, names])

    def _peaks(self, values: np.ndarray, marked: np.ndarray) -> np.ndarray:
        """Return the variants to draw, with the marked ones last so that they lie on top."""
        shown = np.ones(len(values), dtype=bool)
        if len(values) > 2 * (_BINS + _LEADERS):
            bins, highest = (self._places * _BINS).astype(int), np.zeros(_BINS + 1)
            np.maximum.at(highest, bins, values)
            at_top = np.flatnonzero((values == highest[bins]) & (values > 0))
            shown[:] = False
            shown[at_top[np.unique(bins[at_top], return_index=True)[1]]] = True
            shown[style.largest(values + marked * values.max(), _LEADERS)] = True
        positions = np.flatnonzero(shown)
        return positions[np.argsort(marked[positions], kind="stable")]


def manhattan(
    tests: pd.DataFrame, test: str, rate: float, genome: GenomeLayout | None = None
) -> Spec:
    """Draw the p-values of one component, or of the scan, whose `test` is "drift"."""
    passes = (tests[f"q_{test}"] <= rate).to_numpy()
    values = -np.log10(tests[f"p_{test}"].fillna(1).to_numpy()) + 0.0
    remark = f"At a false discovery rate of {rate:g}, " + (
        f"{passes.sum():,} pass, in blue." if passes.any() else "none passes."
    )
    genome = genome or GenomeLayout(tests, tests.index)
    title = f"{_subject(test)}: Manhattan plot"
    return genome.picture(title, remark + _doubt(tests, test), _LOG_P, values, passes)


def quantiles(tests: pd.DataFrame, test: str) -> Spec:
    """Draw the p-values against those that chance would give, at ranks evenly spaced in logs."""
    p_values = tests[f"p_{test}"].dropna()
    if not len(p_values):
        raise InputError(f"p_{test} has no values. Choose another test.")
    ranks = np.unique(np.geomspace(1, len(p_values), _QUANTILES).round().astype(int))
    shown = p_values.iloc[np.argsort(p_values.to_numpy())[ranks - 1]]
    expected = -np.log10(ranks / (len(p_values) + 1))
    x, y = number("x", f"expected {_LOG_P}"), number("y", f"observed {_LOG_P}")
    data = records(name=texts(shown.index), x=expected, y=-np.log10(shown.to_numpy()) + 0.0)
    ends = np.array([0, expected[0]])
    tooltip = [name("name", "variable"), y]
    layers: list[Any] = [
        layer(records(x=ends, y=ends), {"type": "line", "color": style.GREY}, x=x, y=y),
        layer(data, {"type": "circle", "color": style.BLUE, "size": 20}, x=x, y=y, tooltip=tooltip),
    ]
    remark = "Unrelated variables follow the line." + _doubt(tests, test)
    return style.picture(
        f"{_subject(test)}: quantile plot", [remark], width=300, height=260, layer=layers
    )


def _subject(test: str) -> str:
    return "Scan for selection" if test == "drift" else test


def _doubt(tests: pd.DataFrame, test: str) -> str:
    return " These tests cannot be trusted." * (test in tests.attrs.get("untrusted", ()))
