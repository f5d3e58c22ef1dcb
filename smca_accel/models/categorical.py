"""What the analyses of categorical data share: MCA, sparse MCA and discriminant MCA."""

from contextlib import AbstractContextManager
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from smca_accel.errors import one_of
from smca_accel.models.base import UNSEEN_OPTIONS, Model, like_input
from smca_accel.models.posing.categorical import mca_problem
from smca_accel.models.posing.level_options import LevelOptions
from smca_accel.models.posing.problem import Problem
from smca_accel.models.posing.study import Study
from smca_accel.models.results import RowResults
from smca_accel.models.solution import ratio


class CategoricalModel(Model):
    missing: str
    min_frequency: float | None
    passive_levels: Any
    fuzzy: bool
    unseen: str
    max_levels: int

    _levels_are_barycentres: ClassVar[bool] = False

    @property
    def eta2_(self) -> pd.DataFrame:
        """‖Xₖᵀ p‖² over its weight: each variable's correlation ratio with the axis."""
        fitted = self._fitted
        if fitted.pulls is None:
            inertias = fitted.contributions * fitted.values[:, None] ** 2
        else:
            inertias = fitted.squares_by_variable(fitted.pulls)
        weights = fitted.margins.variable_weights
        inertias /= np.where(weights > 0, weights, np.inf)
        return self._by_variable(np.minimum(inertias, 1.0, out=inertias))

    def eta2_by(self, groups: Any = None) -> pd.DataFrame:
        """`eta2_` summed by group, as in `contributions_by`. Long genes get more by length."""
        return self._summed(self.eta2_.to_numpy().T, groups)

    def inverse_transform(self, X: Any, *, indicator: bool = False) -> Any:
        """From coordinates back to a table, by the reconstitution formula.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_components), or with fewer components
        indicator : bool
            Return each level's reconstituted indicator, instead of the level where it is largest.
            The indicators of a variable add up to 1, but can lie outside [0, 1].
        """
        coordinates, rows = self._coordinates(X)
        labels, margins = self._fitted.labels, self._fitted.margins
        owners, starts = margins.variable_of_column, margins.first_columns[:-1]
        shares = self._reconstituted(coordinates)
        # Passive levels divide what the others leave.
        passive = margins.centres * margins.passive
        rest = (1 - np.add.reduceat(shares, starts, axis=1))[:, owners]
        shares += rest * ratio(passive, np.bincount(owners, passive)[owners])
        if indicator:
            return like_input(X, pd.DataFrame(shares[:, labels.positions], rows, labels.columns))

        shares[:, margins.centres == 0] = -np.inf
        largest = shares == np.maximum.reduceat(shares, starts, axis=1)[:, owners]
        winners = np.minimum.reduceat(
            np.where(largest, np.arange(len(owners)), len(owners)), starts, 1
        )
        names = np.full(len(owners), None)
        names[labels.positions] = labels.columns.get_level_values("level")
        names[margins.centres == 0] = None
        cells = names[winners]
        # Inferring a genome's dtypes column by column takes far longer than the rest.
        if pd.api.types.infer_dtype(cells.ravel(), skipna=False) == "integer":
            cells = np.array(cells.tolist())
        return like_input(X, pd.DataFrame(cells, rows, labels.variables).infer_objects())

    def _posed(
        self, study: Study, variable_weights: Any, count: int
    ) -> AbstractContextManager[Problem]:
        one_of("unseen", self.unseen, UNSEEN_OPTIONS)
        options = LevelOptions(
            self.missing,
            self.min_frequency,
            self.passive_levels,
            self.fuzzy,
            variable_weights,
            self.max_levels,
        )
        return mca_problem(study, options, count)


class BaseMCA(CategoricalModel, RowResults):
    @property
    def test_values_(self) -> pd.DataFrame:
        """How many standard errors the mean of each level's rows lies from the centre."""
        return self._by_column(self._column_cosines() * self._fitted.weighting.root_count)
