"""The levels and measurements that set clusters apart, as FactoMineR's catdes lists them."""

from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.coded_table import factorize
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.labels import aligned_table
from smca_accel.data.numbers import LEAST_P, ratio
from smca_accel.data.tables import as_table, frame_of
from smca_accel.fit.solution import Solution

_MAX_P, _MOST_LEVELS, _LEADING_VARIANTS = 0.05, 200, 20
# With more rows than this the hypergeometric distribution is slow, and close to normal.
_MOST_FOR_EXACT = 5_000
_COLUMNS = "cluster variable level in_cluster overall of_level test_value p_value descriptive"


def describe_clusters(
    solution: Solution, X: Any, labels: np.ndarray, masses: np.ndarray
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the `description` and the `variables` of `Clusters`. Gaps are left out."""
    frame = aligned_table(describable(solution, as_table(X)), solution.placed_rows, "X")
    weighting, active = solution.weighting, solution.labels.variables
    # Sampling weights add no rows, so they count as Kish's effective number.
    n_rows = weighting.root_count[0, 0] ** 2 + 1
    counts = masses * (n_rows if weighting.effective_sizes is None else 1 / (masses @ masses))
    known_labels, lines, tests = _read_as_labels(solution), [], {}
    for name, column in frame.items():
        seen = column.notna().to_numpy() & (counts > 0)
        is_labels = name in known_labels or column.infer_objects().dtype.kind not in "iuf"
        describe = _by_levels if is_labels else _by_measurement
        if seen.any() and (found := describe(column[seen], labels[seen], counts[seen])):
            lines.append(
                found[0].assign(variable=[name] * len(found[0]), descriptive=name in active)
            )
            tests[name] = found[1]
    table = pd.concat([pd.DataFrame(), *lines]).reindex(columns=_COLUMNS.split())
    table = table[table["p_value"] <= _MAX_P]
    table = table.sort_values(["cluster", "test_value"], ascending=[True, False], ignore_index=True)
    variables = pd.DataFrame(
        tests.values(),
        pd.Index(list(tests), name="variable", tupleize_cols=False),
        ["p_value", "degrees_of_freedom", "eta2"],
    )
    return table, variables.sort_values("p_value", kind="stable")


def describable(solution: Solution, table: Any) -> pd.DataFrame:
    """Return a table as a frame. Of a cohort, that has the leading variants of the axes."""
    if not isinstance(table, Genotypes):
        return frame_of(table)
    leaders = [solution.ranking(axis, _LEADING_VARIANTS) for axis in range(len(solution.values))]
    names = solution.labels.variables[np.concatenate(leaders)]
    return table.take_variants(np.flatnonzero(table.variants.index.isin(names))).to_frame()


def _read_as_labels(solution: Solution) -> set[Any]:
    variables, coding = solution.labels.variables, solution.coding
    pairs = zip(variables, coding.table_levels, strict=False)
    names = set(variables) if coding.is_indicator else {name for name, levels in pairs if levels}
    if tables := solution.supplementary.get("levels"):
        names.update(tables["eta2"].index)
    return names


def _by_levels(column: pd.Series, labels: np.ndarray, counts: np.ndarray) -> Any:
    from scipy import stats

    codes, levels = factorize(column.array, f"Column {column.name!r}")
    if len(used := np.flatnonzero(np.bincount(codes))) > _MOST_LEVELS or len(used) < 2:
        return None
    shape = labels.max() + 1, len(levels)
    both = np.bincount(labels * shape[1] + codes, counts, shape[0] * shape[1]).reshape(shape)
    clusters = np.flatnonzero(both.any(axis=1))
    both = both[clusters][:, used]
    sizes, held, total = both.sum(axis=1, keepdims=True), both.sum(axis=0), both.sum()
    expected = sizes * held / total
    variances = expected * (1 - held / total) * (total - sizes) / max(total - 1, 1)
    values = ratio(both - expected, np.sqrt(np.maximum(variances, 0)))
    if total <= _MOST_FOR_EXACT:
        found, *margins = (np.rint(part) for part in (both, total, held, sizes))
        half = stats.hypergeom.pmf(found, *margins) / 2
        tails = stats.hypergeom.cdf(found - 1, *margins), stats.hypergeom.sf(found, *margins)
        exact = stats.norm.isf(np.minimum(*tails) + half)
        values = np.where(np.isfinite(exact), exact * np.sign(values), values)
    lines = {
        "cluster": (clusters + 1).repeat(len(used)),
        "level": pd.Series([levels[code] for code in used] * len(clusters), dtype=object),
        "in_cluster": (both / sizes).ravel(),
        "overall": np.tile(held / total, len(clusters)),
        "of_level": (both / held).ravel(),
    }
    freedom = (len(clusters) - 1) * (len(used) - 1)
    p_value = stats.chi2.sf(((both - expected) ** 2 / expected).sum(), freedom)
    return _with_tests(lines, values.ravel()), (p_value, freedom, np.nan)


def _by_measurement(column: pd.Series, labels: np.ndarray, counts: np.ndarray) -> Any:
    from scipy import stats

    values, total, sizes = column.to_numpy(float), counts.sum(), np.bincount(labels, counts)
    if not np.ptp(values):
        return None
    mean, clusters = counts @ values / total, np.flatnonzero(sizes)
    variance, sizes = counts @ (values - mean) ** 2 / total, sizes[clusters]
    shifts = np.bincount(labels, counts * (values - mean))[clusters] / sizes
    errors = np.sqrt(variance / sizes * np.maximum(total - sizes, 0) / max(total - 1, 1))
    eta2, freedom = min(1, sizes @ shifts**2 / total / variance), len(clusters) - 1
    p_value = stats.beta.sf(eta2, freedom / 2, (total - len(clusters)) / 2)
    lines = {"cluster": clusters + 1, "level": "", "in_cluster": mean + shifts, "overall": mean}
    return _with_tests(lines, ratio(shifts, errors)), (p_value, freedom, eta2)


def _with_tests(lines: dict[str, Any], values: np.ndarray) -> pd.DataFrame:
    from scipy.special import ndtr

    return pd.DataFrame(lines).assign(
        test_value=values, p_value=np.maximum(2 * ndtr(-np.abs(values)), LEAST_P)
    )
