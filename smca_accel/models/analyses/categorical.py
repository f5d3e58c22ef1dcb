"""What the analyses of categorical data share: MCA, sparse MCA and discriminant MCA."""

from contextlib import AbstractContextManager
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from smca_accel.docstrings import documented_by
from smca_accel.errors import one_of
from smca_accel.models.analyses.base import ImputingModel, like_input
from smca_accel.models.analyses.results import Results, RowResults
from smca_accel.models.analyses.robust import RobustModel
from smca_accel.models.encoding.categorical import mca_problem
from smca_accel.models.encoding.dataset import Dataset
from smca_accel.models.encoding.level_options import LevelOptions
from smca_accel.models.encoding.problem import Problem
from smca_accel.models.fitting.solution import ratio


class CategoricalModel(ImputingModel):
    """An analysis of categorical variables.

    Parameters
    ----------
    X : DataFrame, Genotypes or array of shape (n_rows, n_variables)
        The data. Every column is categorical, whatever its dtype.
    unseen : {"missing", "error"}
        In `transform`, a level that the fit never saw counts as missing, or raises an error.
    """

    min_frequency: float | None
    passive_levels: Any
    fuzzy: bool
    unseen: str
    max_levels: int

    _is_categorical: ClassVar[bool] = True
    _association_name: ClassVar[str] = "η²"

    @property
    def eta2_(self) -> pd.DataFrame:
        """DataFrame of shape (n_variables, n_components): Each variable's correlation ratio η².

        It is the share of a component's variance that lies between the variable's levels, whether
        the variable is selected or not.
        """
        fitted = self._fitted
        if ridge := fitted.margins.ridge:
            centres = fitted.margins.centres
            unridged = fitted.column_gradients() * np.sqrt(ratio(centres + ridge, centres))
            inertias = fitted.squares_by_variable(unridged)
        elif fitted.gradients is None:
            inertias = fitted.contributions * fitted.values[:, None] ** 2
        else:
            inertias = fitted.squares_by_variable(fitted.gradients)
        weights = fitted.margins.variable_weights
        inertias /= np.where(weights > 0, weights, np.inf)
        return self._by_variable(np.minimum(inertias, 1.0, out=inertias))

    @documented_by(Results.contributions_by)
    def eta2_by(self, groups: Any = None) -> pd.DataFrame:
        """Add up `eta2_` by group.

        Returns
        -------
        DataFrame of shape (n_groups, n_components)
            The sums. A group with many variables, such as a long gene, gets more by its size alone.
        """
        return self._summed(self.eta2_.to_numpy().T, groups)

    @documented_by()
    def inverse_transform(self, X: Any, *, indicator: bool = False) -> Any:
        """Rebuild a table from coordinates, by the reconstitution formula.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_components)
            The coordinates, on all the components or on some of them.
        indicator : bool
            Whether to return the reconstituted indicator of every level, instead of the level where
            it is largest. The indicators of a variable add up to 1, but can lie outside [0, 1].

        Returns
        -------
        DataFrame of shape (n_rows, n_variables), or (n_rows, n_columns) with `indicator`
            The table. It is an array if `X` has no labels.
        """
        coordinates, rows = self._coordinates(X)
        labels, margins = self._fitted.labels, self._fitted.margins
        variable_of, starts = margins.variable_of_column, margins.first_columns[:-1]
        shares = self._reconstituted(coordinates)
        # Passive levels divide what the others leave.
        passive = margins.centres * margins.passive
        rest = (1 - np.add.reduceat(shares, starts, axis=1))[:, variable_of]
        shares += rest * ratio(passive, np.bincount(variable_of, passive)[variable_of])
        if indicator:
            return like_input(X, pd.DataFrame(shares[:, labels.positions], rows, labels.columns))

        shares[:, margins.centres == 0] = -np.inf
        largest = shares == np.maximum.reduceat(shares, starts, axis=1)[:, variable_of]
        winners = np.minimum.reduceat(
            np.where(largest, np.arange(len(variable_of)), len(variable_of)), starts, 1
        )
        names = np.full(len(variable_of), None)
        names[labels.positions] = labels.columns.get_level_values("level")
        names[margins.centres == 0] = None
        cells = names[winners]
        # Inferring a genome's dtypes column by column takes far longer than the rest.
        if pd.api.types.infer_dtype(cells.ravel(), skipna=False) == "integer":
            cells = np.array(cells.tolist())
        return like_input(X, pd.DataFrame(cells, rows, labels.variables).infer_objects())

    def _associations(self) -> pd.DataFrame:
        return self.eta2_

    def _variable_results(self) -> list[pd.DataFrame]:
        return [*super()._variable_results(), self.eta2_.add_prefix("eta2_")]

    def _refuses_unseen_levels(self) -> bool:
        one_of("unseen", self.unseen, ("missing", "error"))
        return self.unseen == "error"

    def _encoded(
        self, dataset: Dataset, variable_weights: Any, count: int
    ) -> AbstractContextManager[Problem]:
        self._refuses_unseen_levels()  # a wrong value is reported before the fit
        options = LevelOptions(
            self.missing,
            self.min_frequency,
            self.passive_levels,
            self.fuzzy,
            variable_weights,
            self.max_levels,
        )
        return mca_problem(dataset, options, count)


class BaseMCA(CategoricalModel, RobustModel, RowResults):
    @property
    def test_values_(self) -> pd.DataFrame:
        """DataFrame of shape (n_columns, n_components): The test value of each level.

        It is the number of standard errors by which the mean of the level's rows lies from the
        centre.
        """
        return self._by_column(self._column_cosines() * self._fitted.weighting.root_count)

    def _column_results(self) -> list[pd.DataFrame]:
        return [self.test_values_.add_prefix("test_value_")]
