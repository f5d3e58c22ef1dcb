"""A chosen panel, and the placing of rows that were typed on it alone."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from smca_accel.backend import Backend, to_host
from smca_accel.data.numbers import ratio
from smca_accel.data.partition import ranges
from smca_accel.data.tables import Table, rows_of
from smca_accel.encoding.coding import NewRows, Shapes
from smca_accel.encoding.problem import on_device
from smca_accel.fit.matching import Matching, matched
from smca_accel.fit.solution import Solution

_MARKERS_AT_ONCE = 32


class Typed(NamedTuple):
    """The features of some rows, with the markers in their order of entry."""

    rows: pd.Index
    features: np.ndarray  # (n_rows, n_markers, width), and 0 in a gap
    missing: np.ndarray  # (n_rows, n_markers)


@dataclass(frozen=True, eq=False)
class Panel:
    """Markers in their order of entry, with the regression of the axes on their features."""

    # The analysis of all the variables, and the positions of the markers among them.
    analysis: Solution
    markers: np.ndarray
    # The `directions` of the forward selection, on the markers' columns in the order of the data.
    directions: np.ndarray
    # Its R and E. The first columns of E belong to the axes, and any others to the labels.
    factor: np.ndarray
    steps: np.ndarray
    ridge: float

    @property
    def inputs(self) -> pd.Index:
        return self.analysis.inputs

    @property
    def names(self) -> pd.Index:
        return self.analysis.labels.variables[self.markers]

    @property
    def recovered(self) -> np.ndarray:
        """The share of each target that the markers so far explain: (n_markers, n_targets).

        It is the best squared correlation with its prediction from any number of the first of them.
        """
        covariances, variances = self._moments
        shares = ratio(covariances**2, variances)[len(self.directions) - 1 :: len(self.directions)]
        return np.minimum(np.maximum.accumulate(shares), 1)

    @cached_property
    def _inverse(self) -> np.ndarray:
        """R⁻¹. Since R is triangular, its leading blocks are those of the smaller panels."""
        return np.linalg.inv(self.factor)

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """After each feature, the predictions' covariances with the targets, and variances."""
        covariances = (self.steps**2).cumsum(axis=0)
        penalties = [
            ((self._inverse * step).cumsum(axis=1) ** 2).sum(axis=0) for step in self.steps.T
        ]
        return covariances, covariances - self.ridge * np.transpose(penalties)

    def expected_shapes(self) -> Shapes:
        n_features = len(self.markers) * len(self.directions)
        n_columns = int(np.diff(self.analysis.margins.first_columns)[self.markers].sum())
        return [
            *self.analysis.expected_shapes(),
            ((n_features, n_features), [self.factor]),
            ((n_features,), [self.steps[:, len(self.analysis.values) - 1]]),
            ((n_columns,), list(self.directions)),
        ]

    def typed(self, table: Table, backend: Backend, matching: Matching) -> Typed:
        """Find the markers in `table`, and compute their features. An absent one is missing."""
        labels, margins = self.analysis.labels, self.analysis.margins
        in_order, width = np.sort(self.markers), len(self.directions)
        loci = None if labels.loci is None else labels.loci.iloc[in_order]
        table, present, flipped = matched(
            table, labels.variables[in_order], np.ones(len(in_order), bool), loci, matching
        )
        chosen = np.zeros(len(labels.variables), dtype=bool)
        chosen[in_order[present]] = True
        directions = self.directions[:, present.repeat(np.diff(margins.first_columns)[in_order])]
        margins, ranks = margins.take_variables(chosen), np.argsort(self.markers)[present]
        features = np.zeros((table.shape[0], len(in_order), width))
        missing = np.tile(~np.isin(self.markers, in_order[present]), (len(features), 1))
        starts = margins.first_columns
        with on_device(table, backend, width):
            new = NewRows(table, chosen, margins, flipped, backend, False, False)
            operator = self.analysis.coding.encode(new)[0]
            gaps = operator.gaps()
            missing[gaps.rows, ranks[gaps.variables]] = True
            for first, stop in ranges(len(ranks), _MARKERS_AT_ONCE):
                columns = np.arange(starts[first], starts[stop])
                part = operator.restrict(backend.asarray(columns))
                inside = margins.variable_of_column[columns] == np.arange(first, stop)[:, None]
                q = (inside[:, None, :] * directions[:, columns]).reshape(-1, len(columns))
                values = to_host(part.project_rows(backend.asarray(q)))
                features[:, ranks[first:stop]] = values.T.reshape(len(features), -1, width)
        return Typed(rows_of(table), features, missing)

    def placed(self, typed: Typed, n_markers: int | None = None) -> np.ndarray:
        """Predict the coordinates, (n_components, n_rows), from what the first markers show."""
        values, width = self.analysis.values, len(self.directions)
        missing = typed.missing[:, :n_markers]
        size = width * missing.shape[1]
        features = typed.features[:, :n_markers].reshape(len(missing), size)
        inverse = self._inverse[:size, :size]
        slopes, precision = inverse @ self.steps[:size, : len(values)], inverse @ inverse.T
        predictions = features @ slopes
        # Giving each gap its expectation is the same as a regression on the other markers alone.
        counts = missing.sum(axis=1)
        for count in np.unique(counts[counts > 0]).tolist():
            alike = np.flatnonzero(counts == count)
            for first, stop in ranges(len(alike), max(1, 2**22 // (width * count) ** 2)):
                rows = alike[first:stop]
                gaps = np.nonzero(missing[rows].repeat(width, axis=1))[1].reshape(len(rows), -1)
                sides = np.take_along_axis(features[rows] @ precision, gaps, axis=1)
                fills = np.linalg.solve(
                    precision[gaps[:, :, None], gaps[:, None, :]], sides[..., None]
                )
                predictions[rows] -= (fills * slopes[gaps]).sum(axis=1)
        # The ridge draws every prediction towards the origin, which this factor undoes.
        factors = ratio(*(moment[size - 1, : len(values)] for moment in self._moments))
        return (values * factors)[:, None] * predictions.T + 0.0
