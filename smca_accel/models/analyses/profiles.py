"""What CA and MCA share, as analyses of profiles in the χ² metric."""

import numpy as np
import pandas as pd

from smca_accel.docstrings import documented_by
from smca_accel.errors import one_of
from smca_accel.fit.solution import ratio
from smca_accel.models.analyses.results import RowResults


class ProfileResults(RowResults):
    @property
    def column_distances_(self) -> pd.Series:
        """Series of shape (n_columns,): Each column's χ² distance from the centre."""
        inertias, masses = self.column_inertias_, self.column_masses_.to_numpy()
        return pd.Series(
            np.sqrt(ratio(inertias.to_numpy(), masses)), inertias.index, name="distance"
        )

    @documented_by()
    def map_coordinates(self, kind: str = "symmetric") -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the coordinates of the rows and of the columns, scaled for one map.

        Parameters
        ----------
        kind : {"symmetric", "rows", "columns"}
            Which points are in principal coordinates: both sets, the rows or the columns. In the
            last two cases they lie at barycentres of the other set, which is in standard
            coordinates.

        Returns
        -------
        rows : DataFrame of shape (n_rows, n_components)
            The coordinates of the rows.
        columns : DataFrame of shape (n_columns, n_components)
            The coordinates of the columns.
        """
        one_of("kind", kind, ("symmetric", "rows", "columns"))
        return (
            self.row_standard_coordinates_ if kind == "columns" else self.row_coordinates_,
            self.column_standard_coordinates_ if kind == "rows" else self.column_coordinates_,
        )
