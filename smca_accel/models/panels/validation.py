"""How well a panel does on rows that took no part in choosing it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smca_accel import progress
from smca_accel.data.coded_table import encode
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.numbers import Moments, ratio
from smca_accel.data.partition import assign_folds
from smca_accel.data.tables import Table, frame_of, rows_of, take_columns
from smca_accel.encoding.dataset import Dataset
from smca_accel.errors import InputError, silenced, whole_number
from smca_accel.fit.matching import Matching
from smca_accel.models.panels.panel import Panel, Typed

# This is added to the count of each allele or level in each group.
_PRIOR_COUNT = 0.5
_N_FOLDS, _ENOUGH_ROWS, _LEAST_ROWS = 5, 1_000, 15
_SIZES = [
    1,
    2,
    3,
    5,
    7,
    *(step * 10**power for power in range(4) for step in (10, 15, 20, 30, 50, 75)),
]


def assigned(
    markers: Table, groups: np.ndarray, weights: np.ndarray, sizes: Sequence[int]
) -> np.ndarray:
    """Return each row's likeliest group by the first markers: (len(sizes), n_rows).

    The rows with weight give the frequencies. Every group that has any is equally likely a priori.
    """
    members = (
        (groups == np.arange(groups.max() + 1)[:, None]) * weights / weights[weights > 0].mean()
    )
    likelihoods = np.tile(np.where(members.any(axis=1), 0.0, -np.inf), (len(groups), 1))
    choices = {}
    for number, copies in enumerate(_copies(markers), 1):
        counts = members @ copies + _PRIOR_COUNT
        likelihoods += copies @ np.log(counts / counts.sum(axis=1, keepdims=True)).T
        if number in sizes:
            choices[number] = likelihoods.argmax(axis=1)
    return np.array([choices[size] for size in sizes])


def _copies(markers: Table) -> Iterator[np.ndarray]:
    """Yield, for each marker, how often each row has each allele or level. A gap has none."""
    if isinstance(markers, Genotypes):
        for counts in markers.to_frame().to_numpy(float).T:
            yield np.nan_to_num(np.column_stack([counts, markers.ploidy - counts]))
    else:
        coded = encode(frame_of(markers))
        for codes, levels in zip(coded.codes, coded.levels, strict=True):
            yield 1.0 * (codes[:, None] == 1 + np.arange(max(1, len(levels))))


@dataclass(frozen=True, eq=False, repr=False)
class PanelValidation:
    """The results of `MarkerPanel.cross_validate`. All are measured on held-out rows.

    Attributes
    ----------
    curve : DataFrame
        For each panel size, the recovery of each axis: the squared correlation between the
        coordinates from the panel and from all the variables. With groups it also has the
        `accuracy`, which is the share of the rows that are assigned to their own group.
    confusion : DataFrame or None
        With groups, the number of rows of each that the whole panel assigns to each.
    full_coordinates : DataFrame
        The rows of the first fold, placed by all the variables.
    panel_coordinates : DataFrame
        The same rows, placed by the panel.
    n_rows : int
        The number of rows that were held out, in all the folds.
    """

    curve: pd.DataFrame
    confusion: pd.DataFrame | None
    full_coordinates: pd.DataFrame
    panel_coordinates: pd.DataFrame
    n_rows: int

    def __repr__(self) -> str:
        return f"PanelValidation({self.n_rows:,} held-out rows)"


def validate(
    dataset: Dataset,
    choose: Callable[[np.ndarray], Panel],
    groups: tuple[np.ndarray, pd.Index] | None,
    n_splits: int | None,
    seed: int,
) -> PanelValidation:
    """Hold out fifths of the rows in turn. `choose` makes a panel for some weights of the rows."""
    weights, members = dataset.weights, groups and groups[0]
    if (n_rows := int(np.count_nonzero(weights))) < _LEAST_ROWS:
        raise InputError(
            f"{n_rows} rows with weight are too few to hold some out: {_LEAST_ROWS} are needed."
        )
    enough = min(_N_FOLDS, -(-_ENOUGH_ROWS * _N_FOLDS // n_rows))
    n_splits = whole_number("n_splits", enough if n_splits is None else n_splits, maximum=_N_FOLDS)
    folds = assign_folds(_N_FOLDS, weights, members, np.random.default_rng(seed))
    curves, maps, choices = [], [], np.full(len(weights), -1)
    with progress.task("Cross-validating", n_splits) as advance, silenced():
        for fold in range(n_splits):
            held, panel = (folds == fold) & (weights > 0), choose(weights * (folds != fold))
            analysis, masses = panel.analysis, weights[held] / weights[held].sum()
            sizes = [*(size for size in _SIZES if size < len(panel.markers)), len(panel.markers)]
            typed = Typed(
                *(part[held] for part in panel.typed(dataset.table, dataset.backend, Matching()))
            )
            full = analysis.row_projections[:, held]
            placed = [panel.placed(typed, size) for size in sizes]
            recovery = [_squared_correlations(full, values, masses) for values in placed]
            curve = pd.DataFrame(recovery, sizes, list(analysis.dimensions))
            if members is not None:
                markers = take_columns(dataset.table, panel.markers)
                likeliest = assigned(markers, members, analysis.margins.row_masses, sizes)[:, held]
                curve["accuracy"] = (likeliest == members[held]) @ masses
                choices[held] = likeliest[-1]
            curves.append(curve)
            maps.append(
                [
                    analysis.table(values, rows_of(dataset.table)[held])
                    for values in (full, placed[-1])
                ]
            )
            advance(1)

    confusion = None
    if groups is not None:
        (members, names), tested = groups, choices >= 0
        counts = np.zeros((len(names), len(names)), dtype=np.int64)
        np.add.at(counts, (members[tested], choices[tested]), 1)
        confusion = pd.DataFrame(counts, names.rename("group"), names.rename("assigned to"))
    curve = pd.concat(curves).groupby(level=0).mean().rename_axis("n_markers")
    n_held = int(np.count_nonzero(weights[folds < n_splits]))
    return PanelValidation(curve, confusion, maps[0][0], maps[0][1], n_held)


def _squared_correlations(first: np.ndarray, second: np.ndarray, masses: np.ndarray) -> np.ndarray:
    both = np.vstack([first, second]).T
    moments = Moments.of(both, masses[:, None])
    moments.centre(both)
    ours, theirs = np.split(ratio(both, moments.deviations), 2, axis=1)
    return np.minimum((masses @ (ours * theirs)) ** 2, 1)
