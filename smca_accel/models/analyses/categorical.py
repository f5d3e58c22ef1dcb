"""What the analyses of categorical data share: MCA, sparse MCA and discriminant MCA."""

from contextlib import AbstractContextManager
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from smca_accel.data.tables import Table, kept_copy
from smca_accel.docstrings import documented_by
from smca_accel.encoding.categorical import mca_problem
from smca_accel.encoding.dataset import Dataset, backend_for
from smca_accel.encoding.levels import LevelOptions
from smca_accel.encoding.problem import Problem
from smca_accel.errors import InputError, one_of
from smca_accel.fit.distances import between_columns, between_rows
from smca_accel.fit.matching import named_as_in_fit
from smca_accel.fit.solution import Solution, ratio
from smca_accel.fit.solve import FitTask
from smca_accel.models.analyses.base import like_input
from smca_accel.models.analyses.description import DescribedResults
from smca_accel.models.analyses.levels import LevelModel
from smca_accel.models.analyses.profiles import ProfileResults
from smca_accel.models.analyses.robust import RobustModel

_MOST_CELLS_KEPT = 1 << 22


class CategoricalModel(LevelModel):
    """An analysis of categorical variables.

    Parameters
    ----------
    X : DataFrame, Genotypes or array of shape (n_rows, n_variables)
        The data. Every column is categorical, whatever its dtype.
    unseen : {"missing", "error"}
        In `transform`, a level that the fit never saw counts as missing, or raises an error.
    """

    passive_levels: Any
    fuzzy: bool

    _is_categorical: ClassVar[bool] = True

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


class BaseMCA(CategoricalModel, RobustModel, ProfileResults, DescribedResults):
    # A small fitted table, for `chi2_distances`. It is not saved with the model.
    _kept: Table | None = None

    @documented_by()
    def chi2_distances(self, between: str = "rows", X: Any = None) -> pd.DataFrame:
        """Compute the χ² distances between all pairs of rows, or of levels.

        Parameters
        ----------
        between : {"rows", "columns"}
            Whose profiles in the indicator table to compare.
        X : DataFrame, Genotypes or array of shape (n_rows, n_variables)
            The rows to compare or, for "columns", the fitted table. It is needed only after `load`,
            and for a fit of over four million cells.

        Returns
        -------
        DataFrame
            The square table of distances.
        """
        one_of("between", between, ("rows", "columns"))
        fitted, table = self._fitted, self._kept
        if X is not None:
            table = named_as_in_fit(X, fitted.inputs, type(self).__name__, False)
        if table is None:
            raise InputError("This model does not hold its table. Give it as X.")
        distances = between_rows if between == "rows" else between_columns
        return distances(fitted, table, backend_for(X))

    def _store(self, solution: Solution, task: FitTask) -> None:
        super()._store(solution, task)
        table = task.dataset.table
        is_small = table.shape[0] * table.shape[1] <= _MOST_CELLS_KEPT
        self._kept = kept_copy(table) if is_small else None

    @property
    def test_values_(self) -> pd.DataFrame:
        """DataFrame of shape (n_columns, n_components): The test value of each level.

        It is the number of standard errors by which the mean of the level's rows lies from the
        centre.
        """
        return self._by_column(self._column_cosines() * self._fitted.weighting.root_count)

    def _column_results(self) -> list[pd.DataFrame]:
        return [self.test_values_.add_prefix("test_value_")]
