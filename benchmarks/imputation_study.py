"""The simulation of Josse, Husson and Pagès (2009), section 6.

    python -m benchmarks.imputation_study

The paper gives neither its signal nor its noise levels. Here the signal is a random table of rank 2
with standardised columns, and the noisy table is standardised again before cells are hidden.
"""

import argparse
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import altair as alt
import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.parallel import Parallel, delayed

from smca_accel import PCAImputer, rv_coefficient

SHAPE, RANK = (21, 7), 2
MISSING_PERCENTS, NOISE_VARIANCES, COMPONENTS = (10, 20, 40), (0.05, 0.25, 0.5, 1, 2), (2, 3)
METHODS: dict[str, dict[str, Any]] = {
    "mean": {"n_components": 0},
    "NIPALS": {"method": "nipals"},
    "GEM": {"method": "gem", "n_starts": 3},
    "regularised": {"noise": "paper", "n_starts": 3},
    "regularised, default σ²": {"n_starts": 3},
}
SETTING = ["components", "missing", "noise", "method"]


def trial(percent: int, variance: float, draw: int) -> list[dict[str, Any]]:
    rng = np.random.default_rng([percent, draw])
    signal = standardised(rng.normal(size=(SHAPE[0], RANK)) @ rng.normal(size=(RANK, SHAPE[1])))
    whole = standardised(signal + np.sqrt(variance) * rng.normal(size=SHAPE))
    holed = np.where(hidden_cells(percent, rng), np.nan, whole)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return [{"missing": percent, "noise": variance, **score} for score in scored(whole, holed)]


def scored(whole: np.ndarray, holed: np.ndarray) -> Iterator[dict[str, Any]]:
    for count, (name, options) in product(COMPONENTS, METHODS.items()):
        model = PCAImputer(count, scale=False, tol=1e-4, max_iter=500).set_params(**options)
        filled = model.fit_transform(holed)
        rows = first_plane(filled) if name == "mean" else model.row_scores(holed)[:, :RANK]
        if name == "GEM":  # its basis of the subspace is arbitrary
            rows = first_plane(model.row_scores(holed))
        yield {
            "components": count,
            "method": name,
            "rv": rv_coefficient(rows, first_plane(whole)),
            "error": ((filled - whole) ** 2).sum(),
            "unconverged": not model.converged_,
        }


def hidden_cells(percent: int, rng: np.random.Generator) -> np.ndarray:
    """At random, but for one value in each row and two in each column."""
    size = SHAPE[0] * SHAPE[1]
    while True:
        seen = rng.permutation(size).reshape(SHAPE) >= round(size * percent / 100)
        if seen.any(axis=1).all() and seen.sum(axis=0).min() >= 2:
            return ~seen


def standardised(table: np.ndarray) -> np.ndarray:
    return (table - table.mean(axis=0)) / table.std(axis=0)


def first_plane(table: np.ndarray) -> np.ndarray:
    vectors, values, _ = np.linalg.svd(table - table.mean(axis=0), full_matrices=False)
    return (vectors * values)[:, :RANK]


def chart(summary: pd.DataFrame, y: alt.Y) -> alt.FacetChart:
    methods, colours = list(METHODS), ["#999999", "#e69f00", "#cc79a7", "#56b4e9", "#0072b2"]
    lines = alt.Chart(summary, width=220, height=170).mark_line(point=True)
    colour = alt.Color("method:N").scale(domain=methods, range=colours)
    return lines.encode(alt.X("noise:Q", title="noise variance"), y, colour).facet(
        row=alt.Row("components:O"), column=alt.Column("missing:O", title="% missing")
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=250)
    parser.add_argument("--jobs", type=int, default=-1, help="processes; every core by default")
    parser.add_argument("--output", type=Path, default=Path("out/imputation"))
    options = parser.parse_args()
    settings = product(MISSING_PERCENTS, NOISE_VARIANCES, range(options.draws))
    trials = Parallel(options.jobs)(delayed(trial)(*setting) for setting in settings)
    figures = {"rv": "median", "error": "median", "unconverged": "mean"}
    summary = (
        pd.DataFrame([line for trial in trials for line in trial]).groupby(SETTING).agg(figures)
    )

    options.output.mkdir(parents=True, exist_ok=True)
    summary.to_csv(options.output / "summary.csv")
    axes = {
        "rv": alt.Y("rv:Q", title="median RV coefficient").scale(zero=False),
        "error": alt.Y("error:Q", title="median squared error").scale(type="log"),
    }
    for name, y in axes.items():
        chart(summary.reset_index(), y).save(options.output / f"{name}.png", scale_factor=1.5)
    print(summary.unstack().round(3).to_string())
    print(f"The table and the plots are in {options.output}")


if __name__ == "__main__":
    main()
