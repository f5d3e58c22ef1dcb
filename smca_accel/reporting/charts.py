"""Pictures of a number for each component, variable, group or setting of the sparsity."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.chromosomes import has_places
from smca_accel.data.memberships import Memberships
from smca_accel.data.numbers import ratio
from smca_accel.encoding.imputation import free_columns
from smca_accel.fit.sparsity import SPARSITY_OPTIONS
from smca_accel.models.analyses.base import associations_of, traits_of
from smca_accel.models.fitted import solution_of
from smca_accel.models.stability import STABLE, Stability
from smca_accel.models.tuning import Tuning
from smca_accel.reporting import style
from smca_accel.reporting.genome import GenomeLayout
from smca_accel.reporting.names import Names, shortened
from smca_accel.reporting.plane import inertia_name
from smca_accel.reporting.style import WIDTH, Spec, colours, layer, name, number, records, texts

BARS, _LONGEST_NAME = 20, 40
_SELECTION = {"selected": style.BLUE, "not selected": style.GREY}
_MOST_RANKS = 2000


def scree(model: Any) -> Spec:
    solution, values = solution_of(model), model.eigenvalues_
    total = ratio(values.sum(), model.explained_inertia_ratio_.sum())
    series, meaning = {"classical": values}, {"classical": style.BLUE}
    if solution.baseline is not None and solution.is_sparse:
        series = {"classical": solution.baseline.eigenvalues, "sparse": values}
        meaning = {"classical": style.GREY, "sparse": style.BLUE}
    data = [
        line
        for kind, part in series.items()
        for line in _bars_from(1, part, total, kind, slot=kind)
    ]
    remarks, layers = [], []
    if len(further := _further(model)):
        data += _bars_from(len(values) + 1, further, total, "not fitted", slot="classical")
        meaning["not fitted"] = "#d9d9d9"
    tooltip = [
        name("kind", "analysis"),
        number("value", "eigenvalue"),
        number("share", "share", format=".3~%"),
    ]
    y = number(
        "share", f"share of the {inertia_name(model)}", axis={"format": ".3~%", "tickCount": 5}
    )
    x = {
        "field": "dimension",
        "type": "ordinal",
        "title": "component",
        "axis": {"labelAngle": 0, "labelOverlap": True},
    }
    layers.append(
        layer(
            data,
            {"type": "bar"},
            x=x,
            xOffset={"field": "slot"},
            y=y,
            color=colours("kind", meaning),
            tooltip=tooltip,
        )
    )
    rank = min(
        int(np.count_nonzero(solution.margins.row_masses)) - 1, free_columns(solution.margins)
    )
    if solution.further_eigenvalues is None and solution.rescaling is None and rank > len(values):
        rest = float(max(0, 1 - series["classical"].sum() / total) / (rank - len(values)))
        layers.append(layer([{"share": rest}], {"type": "rule", "strokeDash": [4, 3]}, y=y))
        remarks.append("Dashed: the mean of all the further components.")
    title = f"{inertia_name(model).capitalize()} by component"
    body = {"layer": layers} if remarks else layers[0]
    return style.picture(title, remarks, width=WIDTH, height=220, **body)


def _bars_from(first: int, values: np.ndarray, total: Any, kind: str, slot: str) -> list[Spec]:
    lines = records(
        dimension=first + np.arange(len(values)), value=values, share=ratio(values, total)
    )
    return [line | {"kind": kind, "slot": slot} for line in lines]


def _further(model: Any) -> np.ndarray:
    """Return the eigenvalues after the fitted ones, on the scale of `eigenvalues_`."""
    solution = solution_of(model)
    if (values := solution.further_eigenvalues) is None:
        return np.zeros(0)
    if getattr(model, "correction", None):
        count = int(solution.margins.informative.sum())
        return (np.maximum(values * count - 1, 0) / (count - 1)) ** 2
    return values**2 if getattr(model, "burt", False) else values


def level_contributions(model: Any, component: int, labels: Any = None) -> Spec:
    """Draw the largest contributions of single levels or columns, beside their mean."""
    shares, names = (
        model.column_contributions_.iloc[:, component],
        Names(solution_of(model), labels),
    )
    top = shares.iloc[style.largest(shares.to_numpy(), BARS)]
    is_positive = model.column_coordinates_.iloc[:, component][top.index] > 0
    x = number("value", "contribution", axis={"format": ".3~%", "tickCount": 5})
    bars = layer(
        records(
            name=names.columns(top.index),
            full=names.in_full(top.index),
            value=top.to_numpy(),
            end=np.where(is_positive, "positive end", "negative end"),
        ),
        {"type": "bar"},
        x=x,
        y=name("name", sort=None, axis={"labelLimit": 600}),
        color=colours("end", {"negative end": style.ORANGE, "positive end": style.BLUE}),
        tooltip=[name("full", "name"), number("value", "contribution", format=".3~%")],
    )
    mean = layer([{"value": 1 / len(shares)}], {"type": "rule", "strokeDash": [4, 3]}, x=x)
    noun = "level" if shares.index.nlevels > 1 else "column"
    remark = f"The largest {len(top)} of {len(shares):,}. Dashed: their mean."
    title = f"{shares.name}: contributions by {noun}"
    return style.picture(
        title, [remark], width=0.75 * WIDTH, height={"step": 15}, layer=[bars, mean]
    )


class Associations:
    """How closely each variable follows each component, whether it is selected or not."""

    def __init__(self, model: Any) -> None:
        self._model, self._solution = model, solution_of(model)
        self.measure = traits_of(model).association

    @cached_property
    def of(self) -> Callable[[int], np.ndarray]:
        """The associations with a component. Only the last are kept, since a genome's are long."""
        return lru_cache(1)(associations_of(self._model))

    @property
    def has_genome(self) -> bool:
        return has_places(self._solution.labels.loci)

    def bars(
        self, component: int, groups: Memberships | None, noun: str, contributions: bool = False
    ) -> Spec:
        solution = self._solution
        shares, names = solution.contributions[component], solution.labels.variables
        values = shares if contributions else self.of(component)
        measure, selected = "contribution" if contributions else self.measure, shares > 0
        if groups is not None:
            values, names = groups.total(values), groups.names
            measure, selected = f"{measure}, summed", solution.selection_among(groups, component)
        subject = "contributions" if contributions else self.measure
        title = f"{solution.dimensions[component]}: {subject} by {noun}"
        marks = selected if self._is_sparse(component) else None
        return ranked_bars(
            title,
            pd.Series(values, names),
            measure,
            marks,
            ".3~%" if contributions else ".3~g",
        )

    def genome(self, component: int) -> Spec:
        solution = self._solution
        selected = (solution.contributions[component] > 0) & self._is_sparse(component)
        title = f"{solution.dimensions[component]}: {self.measure} along the genome"
        remark = "Selected variants are blue." * bool(selected.any())
        return self._genome.picture(title, remark, self.measure, self.of(component), selected)

    @cached_property
    def _genome(self) -> GenomeLayout:
        return GenomeLayout(self._solution.labels.loci, self._solution.labels.variables)

    def _is_sparse(self, component: int) -> bool:
        return bool(self._solution.diagnostics["sparse_columns"].iloc[component])


def ranked_bars(
    title: str, values: pd.Series, measure: str, selected: Any, form: str, **axis: Any
) -> Spec:
    """Draw the largest `values`. `selected` marks those that are selected, or is None."""
    numbers = values.to_numpy()
    top = style.largest(numbers, BARS)
    meaning = {"selected": style.BLUE} if selected is None else _SELECTION
    kinds = ["selected" if selected is None or selected[at] else "not selected" for at in top]
    names = texts(values.index[top])
    bars = layer(
        records(name=shortened(names, _LONGEST_NAME), full=names, value=numbers[top], kind=kinds),
        {"type": "bar"},
        x=number("value", measure, axis={"format": form, "tickCount": 5}, **axis),
        y=name("name", sort=None),
        color=colours("kind", meaning),
        tooltip=[name("full", "name"), number("value", measure, format=form)],
    )
    remark = f"The largest {len(top)} of {len(numbers):,}." * bool(
        len(top) < np.count_nonzero(numbers)
    )
    return style.picture(title, [remark], width=0.75 * WIDTH, height={"step": 15}, **bars)


def tuning_curve(tuning: Tuning, marked: int | None = None) -> Spec:
    """Draw the scores along the path, with a ring around the line `marked` of the curve."""
    curve, (first, *others) = tuning.curve.dropna(), tuning.best
    inertias, errors = curve["held_out_inertia"].to_numpy(), curve["standard_error"].to_numpy()
    data = records(
        x=curve[first].to_numpy(),
        series=style.texts(curve[others[0]]) if others else [""] * len(curve),
        inertia=inertias,
        low=inertias - errors,
        high=inertias + errors,
        index=curve["sparsity_index"].to_numpy(),
    )
    x = number(
        "x", SPARSITY_OPTIONS[first].label, scale={"type": "log", "nice": False, "padding": 10}
    )
    legend = {"title": SPARSITY_OPTIONS[others[0]].label} if others else None
    colour = name("series", scale={"range": style.PALETTE}, legend=legend, sort=None)
    chosen = [{"x": tuning.best[first]}]
    ringed = [line for at, line in zip(curve.index, data, strict=True) if at == marked]

    def panel(y: Spec, *more: Spec) -> Spec:
        tooltip = [
            number("x", SPARSITY_OPTIONS[first].label),
            number(y["field"], y["title"], format=".4~g"),
        ]
        ring = {"type": "point", "size": 220, "color": style.RED, "opacity": 1}
        layers = [
            layer(chosen, {"type": "rule", "color": style.INK, "strokeDash": [4, 3]}, x=x),
            *more,
            layer(data, {"type": "line", "point": True}, x=x, y=y, color=colour, tooltip=tooltip),
            *[layer(ringed, ring, x=x, y=y)] * bool(ringed),
        ]
        return {"width": WIDTH, "height": 150, "layer": layers}

    held_out = number("inertia", "held-out inertia", axis={"format": ".3~%", "tickCount": 4})
    band = layer(
        data,
        {"type": "area", "opacity": 0.25},
        x=x,
        y=held_out | {"field": "low"},
        y2={"field": "high"},
        color=colour,
    )
    panels = [
        panel(held_out, band),
        panel(number("index", "sparsity index", axis={"tickCount": 4})),
    ]
    remarks = [f"Dashed: {tuning.reason}.", "The band is one standard error."]
    return style.picture("Choosing the sparsity", remarks, vconcat=panels)


def frequency_bars(stability: Stability, dimension: str, of_groups: bool) -> Spec:
    table = stability.group_frequencies if of_groups else stability.frequencies
    assert table is not None
    title = f"{dimension}: the {'groups' if of_groups else 'variables'} most often selected"
    measure = f"share of {stability.n_resamples} half-samples"
    return ranked_bars(title, table[dimension], measure, None, ".0%", scale={"domain": [0, 1]})


def frequency_curve(stability: Stability, dimension: str) -> Spec:
    frequencies = stability.frequencies[dimension]
    frequencies = frequencies[frequencies > 0].sort_values(ascending=False, kind="stable")
    n_stable, shown = int((frequencies >= STABLE).sum()), frequencies.iloc[:_MOST_RANKS]
    ranks = np.arange(1, len(shown) + 1)
    data = records(name=style.texts(shown.index), rank=ranks, value=shown.to_numpy())
    measure = f"share of {stability.n_resamples} half-samples"
    y = number("value", measure, scale={"domain": [0, 1]}, axis={"format": ".0%", "tickCount": 5})
    dots = layer(
        data,
        {"type": "circle", "color": style.BLUE, "size": 25},
        x=number("rank", "variables, by rank", axis={"tickMinStep": 1, "tickCount": 6}),
        y=y,
        tooltip=[name("name", "variable"), number("value", "frequency", format=".0%")],
    )
    rule = layer([{"value": STABLE}], {"type": "rule", "strokeDash": [4, 3]}, y=y)
    remarks = [
        f"{n_stable:,} of the {len(frequencies):,} that were ever selected reach {STABLE:.0%} "
        "(dashed).",
        f"The first {_MOST_RANKS:,} are drawn." * (len(frequencies) > _MOST_RANKS),
    ]
    title = f"{dimension}: selection frequencies"
    return style.picture(title, remarks, width=WIDTH, height=220, layer=[rule, dots])
