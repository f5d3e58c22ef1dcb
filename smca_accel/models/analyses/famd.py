"""Factor analysis of mixed data, classical and sparse."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd

from smca_accel.data.memberships import Nested
from smca_accel.docstrings import documented_by
from smca_accel.encoding.dataset import Dataset
from smca_accel.encoding.mixed import (
    LABELS,
    MISSING_BY_KIND,
    MixedCoding,
    MixedOptions,
    encode_mixed,
)
from smca_accel.fit.new_rows import coordinates_of, reconstituted
from smca_accel.fit.pipeline import Encoder
from smca_accel.fit.sparsity import Sparsity
from smca_accel.models.analyses.base import Traits, like_input
from smca_accel.models.analyses.description import describe_axes
from smca_accel.models.analyses.results import (
    RowAnalysis,
    SparseAnalysis,
    correlation_ratios,
    eta2_by,
)
from smca_accel.models.parameters import (
    BALANCE_ROW_GROUPS,
    CATEGORICAL,
    IMPUTE_COMPONENTS,
    MIN_FREQUENCY,
    MOST_LEVELS,
    OUTLIER_SD,
    QUANTITATIVE,
    RIDGE,
    ROBUST,
    ROW_RADIUS,
    UNSEEN,
    Given,
    among,
    estimator,
    options_from,
    parameter,
)


@dataclass(eq=False, repr=False)
class MixedAnalysis(RowAnalysis):
    categorical: Any = CATEGORICAL()
    quantitative: Any = QUANTITATIVE()
    missing: str = parameter(
        "mean",
        '{"mean", "level", "impute", "error"}',
        'With "mean", a missing number takes its column\'s mean, and a missing label '
        'takes the level frequencies. With "level", a missing label is a level in '
        'itself. "impute" predicts both from the rest of the row, as `FAMDImputer` '
        'does, and "error" refuses them.',
        among(MISSING_BY_KIND),
    )
    impute_components: int | None = IMPUTE_COMPONENTS()
    min_frequency: float | None = MIN_FREQUENCY()
    unseen: str = UNSEEN()
    max_levels: int = MOST_LEVELS()
    robust: bool = ROBUST()
    ridge: float | None = RIDGE()
    outlier_sd: float | None = OUTLIER_SD()

    _traits: ClassVar[Traits] = Traits("η² or r²", is_mixed=True)

    eta2_ = property(correlation_ratios)
    eta2_by = eta2_by
    describe_axes = describe_axes

    def _encoder(self, given: Given) -> Encoder:
        return partial(encode_mixed, options=options_from(MixedOptions, given))

    @property
    def column_coordinates_(self) -> pd.DataFrame:
        """DataFrame of shape (n_columns, n_components): The levels' and measurements' coordinates.

        A level lies at δ²q/√c, the barycentre of its rows. A measurement, whose level is "", lies
        at δq/√c, which is its correlation if it is scaled.
        """
        powers = np.where(self._measured, 1, 2)[:, None]
        return self.column_standard_coordinates_ * self._fitted.values**powers

    @property
    def correlations_(self) -> pd.DataFrame:
        """DataFrame of shape (n_measurements, n_components): The measurements' correlations.

        Each is the weighted correlation with the rows' coordinates, selected or not.
        """
        return self._by_column(self._column_cosines())[self._measured].droplevel("level")

    @property
    def test_values_(self) -> pd.DataFrame:
        """DataFrame of shape (n_levels, n_components): The test value of each level.

        It is the number of standard errors by which the mean of its rows lies from the centre.
        """
        return self._by_column(self._column_cosines() * self._fitted.column_root_counts)[
            ~self._measured
        ]

    @documented_by()
    def inverse_transform(self, X: Any) -> Any:
        """Rebuild a table from coordinates, by the reconstitution formula.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_components)
            The coordinates, on all the components or on some of them.

        Returns
        -------
        DataFrame of shape (n_rows, n_variables)
            Measurements in their own units, and the levels whose indicators are largest. It is an
            array if `X` has no labels.
        """
        (coordinates, rows), fitted = coordinates_of(self._fitted, X), self._fitted
        values, starts = reconstituted(self._fitted, coordinates), fitted.margins.first_columns
        names, cells = np.full(starts[-1], None), np.empty((len(rows), len(starts) - 1), object)
        names[fitted.labels.positions] = fitted.labels.columns.get_level_values("level")
        for kind, coding, ours in cast(MixedCoding, fitted.coding).each():
            if kind != LABELS:
                cells[:, ours] = values[:, starts[:-1][ours]] * coding.scales + coding.moments.means
                continue
            shares = np.where(fitted.margins.centres > 0, values, -np.inf)
            for variable in np.flatnonzero(ours):
                columns = slice(starts[variable], starts[variable + 1])
                cells[:, variable] = names[columns][shares[:, columns].argmax(axis=1)]
        return like_input(X, pd.DataFrame(cells, rows, fitted.labels.variables).infer_objects())

    @property
    def _measured(self) -> np.ndarray:
        return self._fitted.margins.measured[self._fitted.active_columns[1]]

    def _column_results(self) -> list[pd.DataFrame]:
        cosines, measured = self._by_column(self._column_cosines()), self._measured[:, None]
        roots = np.broadcast_to(self._fitted.column_root_counts, self._fitted.q.shape)
        tests = cosines * np.where(measured, np.nan, self._by_column(roots))
        return [
            tests.add_prefix("test_value_"),
            (cosines * np.where(measured, 1, np.nan)).add_prefix("correlation_"),
        ]


@estimator
class FAMD(MixedAnalysis):
    """Factor analysis of mixed data, for a table of labels and measurements.

    Measurements are standardised as in a PCA, and levels are scaled as in an MCA. Each component
    has the largest sum of r² with the measurements and η² with the labels.

    References
    ----------
    Pagès (2004). Analyse factorielle de données mixtes. Revue de Statistique Appliquée 52(4),
    93-111.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"pet": ["cat", "cat", "dog", "dog"], "kg": [3, 5, 20, 30]})
    >>> FAMD(2).fit(table).eigenvalues_.round(3)
    array([1.946, 0.054])
    """

    @documented_by(MixedOptions, Dataset)
    def fit(
        self,
        X: Any,
        y: None = None,
        *,
        sample_weight: Any = None,
        variable_weights: Any = None,
        covariates: Any = None,
        supplementary_categorical: Any = None,
        supplementary_quantitative: Any = None,
    ) -> Self:
        """Fit the model to `X`.

        Returns
        -------
        self
            The fitted model.
        """
        return self._fit(locals())


@estimator
class SparseFAMD(SparseAnalysis, MixedAnalysis):
    """FAMD whose components each use a few variables, or groups of rows, and stay orthogonal.

    A categorical variable is selected whole, with all its levels, and counts as one variable.

    References
    ----------
    Guillemot et al. (2020). Sparse multiple correspondence analysis. 52èmes Journées de
    Statistique, 830-835.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"pet": [*"cccddd"], "kg": [3, 4, 5, 20, 25, 30], "home": [*"fhfhfh"]})
    >>> sorted(SparseFAMD(1, n_variables=2).fit(table).selected_variables_["dim1"])
    ['kg', 'pet']
    """

    row_radius: float | Sequence[float | None] | None = ROW_RADIUS()
    balance_row_groups: bool | None = BALANCE_ROW_GROUPS()

    @documented_by(MixedOptions, Dataset, Sparsity)
    def fit(
        self,
        X: Any,
        y: None = None,
        *,
        row_groups: Any = None,
        column_groups: Mapping[Any, Any] | Nested | str | None = None,
        sample_weight: Any = None,
        row_group_weights: Mapping[Any, float] | None = None,
        column_group_weights: Mapping[Any, float] | None = None,
        variable_weights: Any = None,
        covariates: Any = None,
        supplementary_categorical: Any = None,
        supplementary_quantitative: Any = None,
    ) -> Self:
        """Fit the model to `X`.

        Returns
        -------
        self
            The fitted model.
        """
        return self._fit(locals())
