"""Classical multiple correspondence analysis."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from smca_accel.docstrings import documented_by
from smca_accel.encoding.dataset import Dataset
from smca_accel.encoding.levels import MAX_LEVELS, LevelOptions
from smca_accel.encoding.robust import RobustOptions
from smca_accel.errors import InputError, notify, one_of, spell, whole_number
from smca_accel.fit.solution import ratio, share
from smca_accel.fit.solve import fit_classical, settings_of
from smca_accel.fit.spectrum import WholeSpectrum
from smca_accel.models.analyses.base import ImputingModel, Model
from smca_accel.models.analyses.categorical import BaseMCA, CategoricalModel
from smca_accel.solver.svd import truncated_svd

# The number of components that impute a cell, when n_components is "auto".
_USUAL_COMPONENTS = 2


@documented_by(
    Model, LevelOptions, CategoricalModel, ImputingModel, RobustOptions, truncated_svd, settings_of
)
class MCA(BaseMCA):
    """Multiple correspondence analysis, which is PCA for categorical data.

    It is the singular value decomposition X = P diag(δ) Qᵀ of the centred indicator table, with the
    rows weighted by their masses r and the levels by their masses c.

    Parameters
    ----------
    n_components : int or "auto"
        The number of components. Fewer are returned, with a notice, if the data's rank is lower.
        "auto" keeps those whose eigenvalue is above 1/K, for K variables.
    burt : bool
        Whether to analyse the Burt table. The eigenvalues are then squared, and the coordinates of
        the levels are multiplied by δ.
    correction : {"benzecri", "greenacre"}
        A correction of `eigenvalues_` and `explained_inertia_ratio_`. Nothing else changes.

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

    def __init__(
        self,
        n_components: int | str = 5,
        *,
        missing: str = "frequency",
        impute_components: int | None = None,
        min_frequency: float | None = None,
        passive_levels: Any = None,
        fuzzy: bool = False,
        unseen: str = "missing",
        max_levels: int = MAX_LEVELS,
        burt: bool = False,
        correction: str | None = None,
        robust: bool = False,
        ridge: float | None = None,
        linkage_weights: bool | None = None,
        autosomes_only: bool | None = None,
        max_kinship: float | None = None,
        noise_floor: bool | None = None,
        tol: float = 1e-6,
        max_iter: int = 500,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.missing = missing
        self.impute_components = impute_components
        self.min_frequency = min_frequency
        self.passive_levels = passive_levels
        self.fuzzy = fuzzy
        self.unseen = unseen
        self.max_levels = max_levels
        self.burt = burt
        self.correction = correction
        self.robust = robust
        self.ridge = ridge
        self.linkage_weights = linkage_weights
        self.autosomes_only = autosomes_only
        self.max_kinship = max_kinship
        self.noise_floor = noise_floor
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    @documented_by(CategoricalModel, Dataset, LevelOptions)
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
        settings = settings_of(self.tol, self.max_iter, self.random_state)
        automatic = isinstance(self.n_components, str) and self.n_components == "auto"
        count = 1 if automatic else whole_number("n_components", self.n_components)
        purpose = self._needs_whole_spectrum() or (automatic and "n_components='auto'")
        dataset = self._dataset(
            X,
            sample_weight,
            covariates=covariates,
            supplementary_categorical=supplementary_categorical,
            supplementary_quantitative=supplementary_quantitative,
        )
        with self._encoded(dataset, variable_weights, count) as problem:
            task = self._task(problem, dataset, _USUAL_COMPONENTS if automatic else count, settings)
            spectrum = WholeSpectrum(task.problem, purpose) if purpose else None
            if spectrum and (automatic or self.correction) and not spectrum.n_above_average:
                notify("No eigenvalue is above 1/K: the variables show no association.")
            if spectrum and automatic:
                task = task._replace(n_components=max(1, spectrum.n_above_average))
            solution = fit_classical(task)
            if spectrum and self.burt:
                solution = replace(solution, rescaling=spectrum.burt(solution.values))
            elif spectrum and self.correction:
                rescaling = spectrum.corrected(solution.values, self.correction)
                solution = replace(solution, rescaling=rescaling)
            self._store(solution, task)
        return self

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

    def _needs_whole_spectrum(self) -> str:
        """Name the option that needs every eigenvalue, or return "" if none does."""
        if self.correction is None:
            return spell("burt=True") if self.burt else ""
        one_of("correction", self.correction, ("benzecri", "greenacre"))
        if self.burt:
            raise InputError(
                f"{spell('burt=True')} and a correction both replace the eigenvalues. Give one."
            )
        return f"correction={self.correction!r}"
