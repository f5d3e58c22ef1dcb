"""The variables and levels that are most tied to each axis, as FactoMineR's dimdesc lists them."""

from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.numbers import LEAST_P, ratio
from smca_accel.docstrings import documented_by
from smca_accel.errors import InputError, whole_number
from smca_accel.fit.solution import Solution
from smca_accel.fit.supplementary import root_counts

MEASUREMENT, VARIABLE, LEVEL = KINDS = "measurement", "variable", "level"
POSITIVE, NEGATIVE = "positive", "negative"
_COLUMNS = "dimension kind variable level end correlation eta2 estimate p_value descriptive"


@documented_by()
def describe_axes(self: Any, max_p: float = 0.05, count: int | None = None) -> pd.DataFrame:
    """List the variables and levels that are most tied to each axis, at each of its ends.

    An active variable helped to make the axes, so its p-value ranks it and tests nothing. The
    p-values of supplementary variables are real tests, without a correction for their number.
    Under sampling weights they use an effective size, which knows nothing of clusters or strata.

    Parameters
    ----------
    max_p : float
        The largest p-value to list.
    count : int
        The largest number of lines for one axis, kind and end.

    Returns
    -------
    DataFrame
        A line for each axis and element, with the strongest first. Its `kind` is "measurement",
        "variable" for a categorical one as a whole, or "level". `end` is "positive" or
        "negative". `correlation` is with the rows' coordinates, and `eta2` is the share of
        their variance that is explained. A level's `estimate` is its rows' mean coordinate,
        less the average of that over the variable's levels. `p_value` is that of a t or F test,
        and `descriptive` marks the active variables.
    """
    from scipy.special import betainc

    if not (isinstance(max_p, Real) and 0 <= max_p <= 1):
        raise InputError(f"max_p must be a number from 0 to 1, not {max_p!r}.")
    most, parts = None if count is None else whole_number("count", count), []
    cosines = self._column_cosines()
    for number, dimension in enumerate(self._fitted.dimensions):
        table = pd.concat(
            [
                *_of_active(self._fitted, number, cosines[number]),
                *_of_supplementary(self._fitted, number),
            ],
            ignore_index=True,
        )
        table = table[(table["n_levels"] > 1) & (table["n_rows"] > table["n_levels"])]
        freedom = (table["n_rows"] - table["n_levels"]) / 2, (table["n_levels"] - 1) / 2
        p_values = np.maximum(betainc(*freedom, np.clip(1 - table["eta2"], 0, 1)), LEAST_P)
        table = table.assign(dimension=dimension, p_value=p_values)[p_values <= max_p]
        table = table.reindex(columns=_COLUMNS.split()).astype({"level": object})
        signs = [table["correlation"] > 0, table["correlation"] < 0]
        table["end"] = np.select(signs, [POSITIVE, NEGATIVE], "")
        keys = (
            -table["eta2"].round(12),
            table["end"] == NEGATIVE,
            table["kind"].map(KINDS.index),
        )
        table = table.iloc[np.lexsort(keys)]
        parts.append(table if most is None else table.groupby(["kind", "end"]).head(most))
    return pd.concat(parts, ignore_index=True)


def _of_active(fitted: Solution, number: int, cosines: np.ndarray) -> Iterator[pd.DataFrame]:
    names, positions = fitted.active_columns
    margins, correlations = fitted.margins, cosines[positions]
    frequencies, measured = margins.centres[positions], margins.measured[positions]
    n_rows, sizes = _n_rows(fitted, number), fitted.column_sizes
    yield _measurements(names.get_level_values(0)[measured], correlations[measured], n_rows, True)
    if (held := (frequencies > 0) & (margins.column_masses[positions] > 0)).any():
        sums = fitted.column_gradients()[number, positions]
        means = ratio(sums, margins.column_scales[positions] * frequencies)[held]
        shares = frequencies[held] * means**2
        yield from _levels(
            names[held],
            correlations[held],
            fitted.values[number] * means,
            shares,
            (n_rows, n_rows if sizes is None else sizes[number, positions][held]),
            True,
        )


def _of_supplementary(fitted: Solution, number: int) -> Iterator[pd.DataFrame]:
    dimension, n_rows = fitted.dimensions[number], _n_rows(fitted, number)
    sizes = {kind: table[dimension] for kind, table in fitted.effective_sizes.items()}
    if tables := fitted.supplementary.get("quantities"):
        correlations = tables["correlations"][dimension]
        observed = 1.0 if fitted.observed_masses is None else fitted.observed_masses
        counts = np.asarray(sizes.get("quantities", n_rows * observed))
        yield _measurements(correlations.index, correlations.to_numpy(), counts, False)
    if tables := fitted.supplementary.get("levels"):
        held = tables["test_values"].any(axis=1).to_numpy()
        correlations = ratio(tables["test_values"].to_numpy().T, root_counts(fitted))[number]
        # An MCA places a level beyond the barycentre of its rows.
        means = tables["coordinates"][dimension] * (
            fitted.values[number] if fitted.coding.is_indicator else 1
        )
        # The correlation r and the standardised mean m of a level give its frequency.
        squares = correlations**2, (means.to_numpy() / fitted.values[number]) ** 2
        shares = ratio(squares[0] * squares[1], squares[0] + squares[1])
        values = correlations[held], means.to_numpy()[held], shares[held]
        both: Any = n_rows, n_rows
        if "levels" in sizes:
            variables = means.index[held].get_level_values(0).unique()
            both = sizes["variables"][variables].to_numpy(), sizes["levels"].to_numpy()[held]
        yield from _levels(means.index[held], *values, both, False)


def _measurements(
    names: pd.Index,
    correlations: np.ndarray,
    n_rows: np.ndarray | float,
    active: bool,
) -> pd.DataFrame:
    table = pd.DataFrame({"variable": names.to_numpy(object), "correlation": correlations})
    return table.assign(
        kind=MEASUREMENT, eta2=correlations**2, n_levels=2, n_rows=n_rows, descriptive=active
    )


def _levels(
    names: pd.Index,
    correlations: np.ndarray,
    means: np.ndarray,
    shares: np.ndarray,
    n_rows: tuple[Any, Any],
    active: bool,
) -> Iterator[pd.DataFrame]:
    """Yield the lines of the variables and of their levels. `shares` add up to each η².

    `n_rows` are the sizes for the tests of the variables, and for those of the levels.
    """
    owners, variables = pd.factorize(names.get_level_values(0))
    sizes = np.bincount(owners)
    eta2 = np.minimum(np.bincount(owners, shares), 1)
    yield pd.DataFrame({"variable": variables.to_numpy(object), "eta2": eta2}).assign(
        kind=VARIABLE, n_levels=sizes, n_rows=n_rows[0], descriptive=active
    )
    levels = {
        name: names.get_level_values(at).to_numpy(object)
        for at, name in enumerate(["variable", "level"])
    }
    estimates = means - (np.bincount(owners, means) / sizes)[owners]
    yield pd.DataFrame(levels, dtype=object).assign(
        kind=LEVEL,
        correlation=correlations,
        eta2=correlations**2,
        estimate=estimates,
        n_levels=2,
        n_rows=n_rows[1],
        descriptive=active,
    )


def _n_rows(fitted: Solution, number: int) -> float:
    roots = fitted.weighting.root_count
    return float(roots[number % len(roots), 0]) ** 2 + 1
