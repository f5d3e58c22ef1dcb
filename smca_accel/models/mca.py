"""Classical multiple correspondence analysis."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from smca_accel.errors import InputError, notify, one_of, whole_number
from smca_accel.models.categorical import BaseMCA
from smca_accel.models.corrections import WholeSpectrum
from smca_accel.models.fitting import fit_classical, settings_of
from smca_accel.models.posing.level_counts import MAX_LEVELS
from smca_accel.models.posing.study import Study
from smca_accel.models.solution import ratio, share

# To impute by, when the number to keep is not known yet.
_USUAL_COMPONENTS = 2


class MCA(BaseMCA):
    """Multiple correspondence analysis: PCA for categorical data.

    Parameters
    ----------
    n_components : int or "auto"
        Fewer are returned, with a notice, if the data's rank is lower. "auto" keeps the axes
        whose eigenvalue is above 1/K, for K variables.
    missing : {"frequency", "level", "impute", "error"}
        A missing cell takes its variable's observed frequencies, is a level of its own, takes the
        shares that `MCAImputer` predicts from the rest of its row, or is refused.
    impute_components : int, optional
        The components that predict a missing cell. By default `n_components`, or 2 for "auto".
    min_frequency : float, optional
        Levels held by a smaller share of the rows are pooled. A rare homozygote joins the
        heterozygote.
    passive_levels : list of (variable, level), or mapping of a variable to levels, optional
        Levels that do not shape the axes, while their rows do: specific MCA.
    fuzzy : bool
        `X` is an indicator table, whose cells may be fractions. Its columns are named by pairs
        (variable, level), or as "variable=level".
    unseen : {"missing", "error"}
        In `transform`, a level that the fit never saw counts as missing, or is refused.
    max_levels : int
        A variable with more levels is refused, as an ID or a measurement.
    burt : bool
        Analyse the Burt table: eigenvalues are squared, and levels' coordinates are δ times theirs.
    correction : {"benzecri", "greenacre"}, optional
        Changes `eigenvalues_` and `explained_inertia_ratio_`, and nothing else.
    tol : float
        The largest residual of an eigenvector, relative to the first eigenvalue. The error of an
        eigenvalue is about its square. Small tables are solved directly.
    max_iter : int
        The most block Krylov iterations.
    random_state : int, NumPy generator or None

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
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: None = None,
        *,
        sample_weight: Any = None,
        variable_weights: Any = None,
        supplementary_categorical: Any = None,
        supplementary_quantitative: Any = None,
    ) -> Self:
        """Analyse `X`.

        Parameters
        ----------
        X : DataFrame, 2-D array of codes, or Genotypes, of shape (n_rows, n_variables)
            Every column is categorical, whatever its dtype.
        y : ignored
        sample_weight : array of shape (n_rows,), optional
            A row of weight 0 is placed on the axes without shaping them.
        variable_weights : array of shape (n_variables,), or mapping, optional
            Only ratios matter. A variable that a mapping leaves out weighs 1.
        supplementary_categorical, supplementary_quantitative : optional
            Variables to place on the axes without shaping them: names of columns of `X`, or a
            Series or DataFrame with one line per row.
        """
        settings = settings_of(self.tol, self.max_iter, self.random_state)
        automatic = isinstance(self.n_components, str) and self.n_components == "auto"
        count = 1 if automatic else whole_number("n_components", self.n_components)
        purpose = self._needs_whole_spectrum() or (automatic and "n_components='auto'")
        study = Study.of(
            X,
            sample_weight,
            supplementary_categorical=supplementary_categorical,
            supplementary_quantitative=supplementary_quantitative,
        )
        with self._posed(study, variable_weights, count) as problem:
            problem = self._imputed(problem, _USUAL_COMPONENTS if automatic else count, settings)
            spectrum = WholeSpectrum(problem, purpose) if purpose else None
            if spectrum and (automatic or self.correction) and not spectrum.n_above_average:
                notify("No eigenvalue is above 1/K: the variables show no association.")
            if spectrum and automatic:
                count = max(1, spectrum.n_above_average)
            solution = fit_classical(problem, study, count, settings)
            if spectrum and self.burt:
                solution = replace(solution, rescaling=spectrum.burt(solution.values))
            elif spectrum and self.correction:
                rescaling = spectrum.corrected(solution.values, self.correction)
                solution = replace(solution, rescaling=rescaling)
            self._keep(solution, problem, study)
        return self

    @property
    def eigenvalues_(self) -> np.ndarray:
        """δ² in decreasing order; or their squares, with `burt`; or their corrected values."""
        rescaling = self._fitted.rescaling
        return self.indicator_eigenvalues_ if rescaling is None else rescaling.eigenvalues.copy()

    @property
    def indicator_eigenvalues_(self) -> np.ndarray:
        """δ², whatever `burt` and `correction` are."""
        return super().eigenvalues_

    @property
    def explained_inertia_ratio_(self) -> np.ndarray:
        """Each eigenvalue over the total inertia, or over `corrected_inertia_`."""
        return ratio(self.eigenvalues_, self.corrected_inertia_)

    @property
    def total_inertia_(self) -> float:
        """That of the indicator table, or with `burt` that of the Burt table."""
        return self.corrected_inertia_ if self._is_burt else super().total_inertia_

    @property
    def corrected_inertia_(self) -> float:
        """The total that `eigenvalues_` are shares of: `total_inertia_`, unless corrected."""
        rescaling = self._fitted.rescaling
        return self.total_inertia_ if rescaling is None else rescaling.total

    @property
    def column_inertias_(self) -> pd.Series:
        """Each level's part of the total inertia."""
        inertias = self._burt_inertias
        return (
            super().column_inertias_ if inertias is None else self._per_column(inertias, "inertia")
        )

    @property
    def column_coordinates_(self) -> pd.DataFrame:
        """δ q / √c, or with `burt` δ² q / √c."""
        return self.column_standard_coordinates_ * self._fitted.values ** (1 + self._is_burt)

    @property
    def column_cos2_(self) -> pd.DataFrame:
        """The share of each level's inertia that lies along each axis."""
        fitted, inertias = self._fitted, self._burt_inertias
        if inertias is None:
            return super().column_cos2_
        return self._by_column(share((fitted.values[:, None] ** 2 * fitted.q) ** 2, inertias))

    @property
    def supplementary_levels_(self) -> dict[str, pd.DataFrame]:
        """Of `supplementary_categorical`: "coordinates", "cos2", "test_values" and "eta2"."""
        tables = super().supplementary_levels_
        if tables and self._is_burt:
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
        """The option that does, if any."""
        if self.correction is None:
            return "burt=True" if self.burt else ""
        one_of("correction", self.correction, ("benzecri", "greenacre"))
        if self.burt:
            raise InputError("burt=True and a correction both replace the eigenvalues. Give one.")
        return f"correction={self.correction!r}"
