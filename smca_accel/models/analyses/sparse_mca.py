"""Sparse multiple correspondence analysis."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from smca_accel.data.memberships import Nested
from smca_accel.docstrings import documented_by
from smca_accel.encoding.dataset import Dataset
from smca_accel.encoding.levels import MAX_LEVELS, LevelOptions
from smca_accel.encoding.robust import RobustOptions
from smca_accel.fit.solve import settings_of
from smca_accel.fit.sparsity import Sparsity
from smca_accel.models.analyses.base import ImputingModel, Model, SparseModel
from smca_accel.models.analyses.categorical import BaseMCA, CategoricalModel


@documented_by(
    Model, Sparsity, LevelOptions, CategoricalModel, ImputingModel, RobustOptions, settings_of
)
class SparseMCA(BaseMCA, SparseModel):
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

    def __init__(
        self,
        n_components: int = 5,
        *,
        column_radius: float | Sequence[float | None] | None = None,
        row_radius: float | Sequence[float | None] | None = None,
        n_variables: int | Sequence[int | None] | None = None,
        missing: str = "frequency",
        impute_components: int | None = None,
        min_frequency: float | None = None,
        passive_levels: Any = None,
        fuzzy: bool = False,
        unseen: str = "missing",
        max_levels: int = MAX_LEVELS,
        robust: bool = False,
        ridge: float | None = None,
        linkage_weights: bool | None = None,
        autosomes_only: bool | None = None,
        max_kinship: float | None = None,
        balance_row_groups: bool | None = None,
        noise_floor: bool | None = None,
        refit: bool = False,
        solver: str = "exact",
        n_starts: int | None = None,
        tol: float = 1e-8,
        max_iter: int = 2000,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.column_radius = column_radius
        self.row_radius = row_radius
        self.n_variables = n_variables
        self.missing = missing
        self.impute_components = impute_components
        self.min_frequency = min_frequency
        self.passive_levels = passive_levels
        self.fuzzy = fuzzy
        self.unseen = unseen
        self.max_levels = max_levels
        self.robust = robust
        self.ridge = ridge
        self.linkage_weights = linkage_weights
        self.autosomes_only = autosomes_only
        self.max_kinship = max_kinship
        self.balance_row_groups = balance_row_groups
        self.noise_floor = noise_floor
        self.refit = refit
        self.solver = solver
        self.n_starts = n_starts
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    @documented_by(CategoricalModel, Dataset, Sparsity, LevelOptions)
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
        settings = self._settings()
        dataset = self._dataset(
            X,
            sample_weight,
            row_groups,
            covariates=covariates,
            supplementary_categorical=supplementary_categorical,
            supplementary_quantitative=supplementary_quantitative,
        )
        groups = row_groups, column_groups, row_group_weights, column_group_weights
        sparsity = self._sparsity(dataset, groups)
        with self._encoded(dataset, variable_weights, self.n_components) as problem:
            self._fit_sparse(self._task(problem, dataset, self.n_components, settings, sparsity))
        return self
