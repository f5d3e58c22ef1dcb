"""What the analyses of tables with categorical variables share."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from smca_accel.docstrings import documented_by
from smca_accel.errors import one_of
from smca_accel.fit.solution import ratio
from smca_accel.models.analyses.base import ImputingModel
from smca_accel.models.analyses.results import Results


class LevelModel(ImputingModel):
    """An analysis in which some variables have levels.

    Parameters
    ----------
    unseen : {"missing", "error"}
        In `transform`, a level that the fit never saw counts as missing, or raises an error.
    """

    min_frequency: float | None
    unseen: str
    max_levels: int

    _association_name: ClassVar[str] = "η²"

    @property
    def eta2_(self) -> pd.DataFrame:
        """DataFrame of shape (n_variables, n_components): Each variable's correlation ratio η².

        It is the share of a component's variance that lies between the variable's levels, whether
        the variable is selected or not. For a measurement it is the squared correlation.
        """
        fitted = self._fitted
        if ridge := fitted.margins.ridge:
            centres = fitted.margins.centres
            unridged = fitted.column_gradients() * np.sqrt(1 + ratio(0 * centres + ridge, centres))
            inertias = fitted.squares_by_variable(unridged)
        elif fitted.gradients is None:
            inertias = fitted.contributions * fitted.values[:, None] ** 2
        else:
            inertias = fitted.squares_by_variable(fitted.gradients)
        margins, weights = fitted.margins, fitted.margins.variable_weights.copy()
        measured = margins.measured
        weights[margins.variable_of_column[measured]] = margins.column_inertias[measured]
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

    def _associations(self) -> pd.DataFrame:
        return self.eta2_

    def _variable_results(self) -> list[pd.DataFrame]:
        return [*super()._variable_results(), self.eta2_.add_prefix("eta2_")]

    def _refuses_unseen_levels(self) -> bool:
        one_of("unseen", self.unseen, ("missing", "error"))
        return self.unseen == "error"
