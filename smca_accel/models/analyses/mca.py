"""Multiple correspondence analysis, classical and sparse."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from smca_accel.data.memberships import Nested
from smca_accel.data.numbers import ratio, share
from smca_accel.data.tables import kept_copy
from smca_accel.docstrings import documented_by
from smca_accel.encoding.categorical import encode_categorical
from smca_accel.encoding.dataset import Dataset, backend_for
from smca_accel.encoding.levels import LevelOptions
from smca_accel.errors import InputError, one_of, whole_number
from smca_accel.fit.distances import between_columns, between_rows
from smca_accel.fit.matching import named_as_in_fit
from smca_accel.fit.new_rows import coordinates_of, reconstituted
from smca_accel.fit.pipeline import Encoder, FitTask
from smca_accel.fit.solution import Solution
from smca_accel.fit.sparsity import Sparsity
from smca_accel.fit.spectrum import SpectrumOptions
from smca_accel.models.analyses.base import Traits, like_input
from smca_accel.models.analyses.description import describe_axes
from smca_accel.models.analyses.results import (
    RowAnalysis,
    SparseAnalysis,
    column_distances,
    correlation_ratios,
    eta2_by,
    map_coordinates,
)
from smca_accel.models.parameters import (
    AUTOSOMES_ONLY,
    BALANCE_ROW_GROUPS,
    FUZZY,
    IMPUTE_COMPONENTS,
    LINKAGE_WEIGHTS,
    MAX_KINSHIP,
    MIN_FREQUENCY,
    MISSING_LEVELS,
    MOST_LEVELS,
    OUTLIER_SD,
    PASSIVE_LEVELS,
    RIDGE,
    ROBUST,
    ROW_RADIUS,
    TOL,
    UNSEEN,
    Given,
    among,
    estimator,
    is_auto,
    options_from,
    or_auto,
    or_none,
    parameter,
)

# The number of components that impute a cell, when n_components is "auto".
_USUAL_COMPONENTS = 2


_MOST_CELLS_KEPT = 1 << 22


@dataclass(eq=False, repr=False)
class BaseMCA(RowAnalysis):
    """What MCA and sparse MCA share.

    Parameters
    ----------
    X : DataFrame, Genotypes or array of shape (n_rows, n_variables)
        The data. Every column is categorical, whatever its dtype.
    """

    missing: str = MISSING_LEVELS()
    impute_components: int | None = IMPUTE_COMPONENTS()
    min_frequency: float | None = MIN_FREQUENCY()
    passive_levels: Any = PASSIVE_LEVELS()
    fuzzy: bool = FUZZY()
    unseen: str = UNSEEN()
    max_levels: int = MOST_LEVELS()
    robust: bool = ROBUST()
    ridge: float | None = RIDGE()
    linkage_weights: bool | None = LINKAGE_WEIGHTS()
    autosomes_only: bool | None = AUTOSOMES_ONLY()
    max_kinship: float | None = MAX_KINSHIP()
    outlier_sd: float | None = OUTLIER_SD()

    _traits: ClassVar[Traits] = Traits("η²", is_categorical=True)
    # A small fitted table, for `chi2_distances`. It is not saved with the model.
    _kept = None

    eta2_ = property(correlation_ratios)
    eta2_by = eta2_by
    column_distances_ = property(column_distances)
    map_coordinates = map_coordinates
    describe_axes = describe_axes

    def _encoder(self, given: Given) -> Encoder:
        return partial(encode_categorical, options=options_from(LevelOptions, given))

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
        coordinates, rows = coordinates_of(self._fitted, X)
        labels, margins = self._fitted.labels, self._fitted.margins
        variable_of, starts = margins.variable_of_column, margins.first_columns[:-1]
        shares = reconstituted(self._fitted, coordinates)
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
        return self._by_column(self._column_cosines() * self._fitted.column_root_counts)

    def _column_results(self) -> list[pd.DataFrame]:
        return [self.test_values_.add_prefix("test_value_")]


@estimator
class MCA(BaseMCA):
    """Multiple correspondence analysis, which is PCA for categorical data.

    It is the singular value decomposition X = P diag(δ) Qᵀ of the centred indicator table, with the
    rows weighted by their masses r and the levels by their masses c.

    References
    ----------
    Le Roux and Rouanet (2010). Multiple Correspondence Analysis. Sage.

    Lê, Josse and Husson (2008). FactoMineR: a package for multivariate analysis. Journal of
    Statistical Software 25(1), 1-18.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"pet": ["cat", "cat", "dog", "dog"], "home": list("aaab")})
    >>> MCA(2).fit(table).eigenvalues_.round(3)
    array([0.789, 0.211])
    """

    n_components: int | str = parameter(
        5,
        'int or "auto"',
        "The number of components. Fewer are returned, with a notice, if the data's "
        'rank is lower. "auto" keeps those whose eigenvalue is above 1/K, for K '
        "variables.",
        or_auto(whole_number),
        kw_only=False,
    )
    burt: bool = parameter(
        False,
        "bool",
        "Whether to analyse the Burt table. The eigenvalues are then squared, and the "
        "coordinates of the levels are multiplied by δ.",
    )
    correction: str | None = parameter(
        None,
        '{"benzecri", "greenacre"}',
        "A correction of `eigenvalues_` and `explained_inertia_ratio_`. Nothing else changes.",
        or_none(among(("benzecri", "greenacre"))),
    )
    tol: float = TOL(default=1e-6)

    @documented_by(BaseMCA, Dataset, LevelOptions)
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

    def _task(self, given: Given) -> FitTask:
        spectrum = SpectrumOptions(is_auto(self.n_components), self.burt, self.correction)
        wanted = spectrum if spectrum.purpose else None
        count = _USUAL_COMPONENTS if spectrum.automatic else self.n_components
        return replace(super()._task({**given, "n_components": count}), spectrum=wanted)

    @property
    def eigenvalues_(self) -> np.ndarray:
        """ndarray of shape (n_components,): The inertia δ² of each component, largest first.

        With `burt` they are squared, and with `correction` they are corrected.
        """
        rescaling = self._fitted.rescaling
        return self.indicator_eigenvalues_ if rescaling is None else rescaling.eigenvalues.copy()

    @property
    def indicator_eigenvalues_(self) -> np.ndarray:
        """ndarray of shape (n_components,): The eigenvalues δ², without `burt` or `correction`."""
        return super().eigenvalues_

    @property
    def explained_inertia_ratio_(self) -> np.ndarray:
        """ndarray of shape (n_components,): Each eigenvalue over `corrected_inertia_`."""
        return ratio(self.eigenvalues_, self.corrected_inertia_)

    @property
    def total_inertia_(self) -> float:
        """float: The total inertia of the indicator table or, with `burt`, of the Burt table."""
        return self.corrected_inertia_ if self._is_burt else super().total_inertia_

    @property
    def corrected_inertia_(self) -> float:
        """float: The total that `eigenvalues_` are shares of.

        It differs from `total_inertia_` only with a `correction`.
        """
        rescaling = self._fitted.rescaling
        return self.total_inertia_ if rescaling is None else rescaling.total

    @property
    def column_inertias_(self) -> pd.Series:
        """Series of shape (n_columns,): Each level's part of the total inertia."""
        inertias = self._burt_inertias
        return (
            super().column_inertias_ if inertias is None else self._per_column(inertias, "inertia")
        )

    @property
    def column_coordinates_(self) -> pd.DataFrame:
        """DataFrame of shape (n_columns, n_components): The levels' principal coordinates.

        They are δq/√c, or δ²q/√c with `burt`.
        """
        return self.column_standard_coordinates_ * self._fitted.values ** (1 + self._is_burt)

    @property
    def column_cos2_(self) -> pd.DataFrame:
        """DataFrame of shape (n_columns, n_components): The levels' squared cosines.

        Each is the share of a level's inertia that lies along a component.
        """
        fitted, inertias = self._fitted, self._burt_inertias
        if inertias is None:
            return super().column_cos2_
        return self._by_column(share((fitted.values[:, None] ** 2 * fitted.q) ** 2, inertias))

    def _supplementary(self, kind: str) -> dict[str, pd.DataFrame]:
        tables = super()._supplementary(kind)
        if tables and kind == "levels" and self._is_burt:
            tables["coordinates"] *= self._fitted.values
        return tables

    @property
    def _burt_inertias(self) -> np.ndarray | None:
        rescaling = self._fitted.rescaling
        return None if rescaling is None else rescaling.burt_inertias

    @property
    def _is_burt(self) -> bool:
        return self._burt_inertias is not None


@estimator
class SparseMCA(SparseAnalysis, BaseMCA):
    """MCA whose components each use a few variables, or groups of rows, and stay orthogonal.

    Each component maximises δ = pᵀXq over unit vectors p and q whose group norms are within their
    radii. X is the centred indicator table, with the rows weighted by their masses r and the levels
    by their masses c. The radii are c₁ and c₂ in Guillemot et al. (2020).

    References
    ----------
    Guillemot et al. (2020). Sparse multiple correspondence analysis. 52èmes Journées de
    Statistique, 830-835.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"a": list("xxxyyy"), "b": list("xxyyyy"), "c": list("xyxyxy")})
    >>> sorted(SparseMCA(1, n_variables=2).fit(table).selected_variables_["dim1"])
    ['a', 'b']
    """

    row_radius: float | Sequence[float | None] | None = ROW_RADIUS()
    balance_row_groups: bool | None = BALANCE_ROW_GROUPS()

    @documented_by(BaseMCA, Dataset, Sparsity, LevelOptions)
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
