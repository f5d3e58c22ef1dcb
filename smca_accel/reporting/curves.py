"""Pictures of a tuning path, and of selection frequencies."""

import numpy as np

from smca_accel.models.fitting.sparsity import SPARSITY_OPTIONS
from smca_accel.models.model_selection.stability import STABLE, Stability
from smca_accel.models.model_selection.tuning import Tuning
from smca_accel.reporting import style
from smca_accel.reporting.profiles import ranked_bars
from smca_accel.reporting.style import WIDTH, Spec, layer, name, number, records

_MOST_RANKS = 2000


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
        *(data, {"type": "circle", "color": style.BLUE, "size": 25}),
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
