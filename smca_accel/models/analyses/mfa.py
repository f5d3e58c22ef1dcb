"""Multiple factor analysis, of variables in blocks."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from smca_accel.data.memberships import Nested
from smca_accel.data.tables import columns_of
from smca_accel.docstrings import documented_by
from smca_accel.encoding.blocks import (
    BlockInertias,
    Blocks,
    block_of_each,
    partial_coordinates,
)
from smca_accel.encoding.dataset import Dataset
from smca_accel.encoding.levels import MAX_LEVELS
from smca_accel.encoding.mixed import MixedOptions, reweighted
from smca_accel.encoding.problem import Problem
from smca_accel.errors import InputError, name_some, spell
from smca_accel.fit.solve import FitTask, settings_of
from smca_accel.fit.sparsity import Sparsity
from smca_accel.models.analyses.base import SparseModel
from smca_accel.models.analyses.famd import MIXED, MixedModel


@documented_by(Sparsity, *MIXED, settings_of)
class MFA(MixedModel, SparseModel):
    """Multiple factor analysis, in which no block of variables can dominate by its size.

    It is a `FAMD` with each block divided by its own first eigenvalue. A block may hold labels,
    measurements or both. With a count or a radius, the components are sparse.

    Parameters
    ----------
    scale : bool or mapping
        Whether measurements are divided by their standard deviations. A mapping gives this for some
        blocks by name, and the others are scaled.

    References
    ----------
    Escofier and Pagès (1994). Multiple factor analysis (AFMULT package). Computational Statistics
    and Data Analysis 18(1), 121-140.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"pet": [*"ccdd"], "kg": [3, 5, 20, 30], "cm": [22, 25, 50, 60]})
    >>> model = MFA(2).fit(table, blocks={"kind": ["pet"], "size": ["kg", "cm"]})
    >>> model.block_contributions_["dim1"].round(2).tolist()
    [0.5, 0.5]
    """

    def __init__(
        self,
        n_components: int = 5,
        *,
        column_radius: float | Sequence[float | None] | None = None,
        row_radius: float | Sequence[float | None] | None = None,
        n_variables: int | Sequence[int | None] | None = None,
        scale: bool | Mapping[Any, bool] = True,
        categorical: Any = None,
        quantitative: Any = None,
        missing: str = "mean",
        impute_components: int | None = None,
        min_frequency: float | None = None,
        unseen: str = "missing",
        max_levels: int = MAX_LEVELS,
        robust: bool = False,
        ridge: float | None = None,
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
        self.scale = scale
        self.categorical = categorical
        self.quantitative = quantitative
        self.missing = missing
        self.impute_components = impute_components
        self.min_frequency = min_frequency
        self.unseen = unseen
        self.max_levels = max_levels
        self.robust = robust
        self.ridge = ridge
        self.balance_row_groups = balance_row_groups
        self.noise_floor = noise_floor
        self.refit = refit
        self.solver = solver
        self.n_starts = n_starts
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    @documented_by(MixedOptions, Dataset, Sparsity)
    def fit(
        self,
        X: Any,
        y: None = None,
        *,
        blocks: Mapping[Any, Any] | None = None,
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

        Parameters
        ----------
        blocks : mapping
            The columns of each block, by its name. Every analysed column must be in one block.
        column_groups : mapping, Nested, "blocks" or "levels"
            Groups of variables that are selected whole. With "blocks", `n_variables` counts blocks.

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
        names, of_variable = block_of_each(blocks, columns_of(dataset.table), dataset.inputs)
        if isinstance(column_groups, str) and column_groups == "blocks":
            # The blocks are balanced already, so a large one needs no larger weight.
            column_groups = blocks
            column_group_weights = dict.fromkeys(names, 1.0) | dict(column_group_weights or {})
        groups = row_groups, column_groups, row_group_weights, column_group_weights
        sparsity = self._sparsity(dataset, groups)
        with self._encoded(
            dataset, variable_weights, self._unscaled(names)[of_variable]
        ) as problem:
            problem, eigenvalues, inertias = _balanced(problem, dataset, names, of_variable)
            problem = self._imputed(problem, self.n_components, settings)
            if problem.imputation is not None:  # the filled cells change the blocks' eigenvalues
                problem, changes, inertias = _balanced(problem, dataset, names, of_variable)
                eigenvalues = eigenvalues * changes
            problem = problem.adjusted(dataset.covariates)
            self._fit_sparse(FitTask(problem, dataset, self.n_components, settings, sparsity))
            if self._solve is None:
                partial = partial_coordinates(problem, of_variable, self._fitted.q)
                results = Blocks(
                    names, of_variable, eigenvalues, inertias.rv_coefficients(), partial
                )
                self._solution = replace(self._fitted, blocks=results)
        return self

    @property
    def block_eigenvalues_(self) -> pd.Series:
        """Series of shape (n_blocks,): The first eigenvalue of each block by itself."""
        return pd.Series(self._blocks.eigenvalues, self._blocks.names, name="eigenvalue", copy=True)

    @property
    def block_contributions_(self) -> pd.DataFrame:
        """DataFrame of shape (n_blocks, n_components): Each block's share of a component."""
        blocks = self._blocks
        sums = [np.bincount(blocks.of_variable, shares) for shares in self._fitted.contributions]
        return self._fitted.table(np.array(sums), blocks.names)

    @property
    def block_coordinates_(self) -> pd.DataFrame:
        """DataFrame of shape (n_blocks, n_components): Each block's inertia along a component.

        It is 1 if the component is the block's own first one.
        """
        return self.block_contributions_ * self.eigenvalues_

    @property
    def rv_coefficients_(self) -> pd.DataFrame:
        """DataFrame of shape (n_blocks, n_blocks): How alike two blocks are, from 0 to 1."""
        return pd.DataFrame(self._blocks.rv, self._blocks.names, self._blocks.names, copy=True)

    @property
    def partial_row_coordinates_(self) -> pd.DataFrame:
        """DataFrame of shape (n_blocks * n_rows, n_components): The rows as each block sees them.

        It is indexed by (block, row). A row's mean over the blocks is its projection X q / √r,
        which without sparsity is its line of `row_coordinates_`.
        """
        names, rows = self._blocks.names, self._fitted.labels.rows.to_flat_index()
        index = pd.MultiIndex.from_product([names, rows], names=["block", "row"])
        return self._fitted.table(np.hstack(list(self._blocks.partial)), index)

    @property
    def _blocks(self) -> Blocks:
        assert self._fitted.blocks is not None
        return self._fitted.blocks

    def _unscaled(self, names: pd.Index) -> np.ndarray:
        chosen = self.scale if isinstance(self.scale, Mapping) else dict.fromkeys(names, self.scale)
        if not all(
            name in names and isinstance(value, bool | np.bool_) for name, value in chosen.items()
        ):
            raise InputError(
                f"{spell('scale')} must be True or False, or map some of the blocks "
                f"({name_some(names)}) to those, not {self.scale!r}."
            )
        return np.array([not chosen.get(name, True) for name in names])


def _balanced(
    problem: Problem, dataset: Dataset, names: pd.Index, of_variable: np.ndarray
) -> tuple[Problem, np.ndarray, BlockInertias]:
    """Divide each block by its first eigenvalue. Also return those, and what they came from."""
    if len(idle := names[np.bincount(of_variable, problem.margins.informative) == 0]):
        raise InputError(
            f"No variable with weight varies in these blocks: {name_some(idle)}. Leave them out."
        )
    inertias = BlockInertias(problem.adjusted(dataset.covariates), of_variable)
    eigenvalues = inertias.first_eigenvalues()
    before = np.bincount(
        of_variable[problem.margins.variable_of_column], problem.margins.column_inertias
    )
    if len(idle := names[eigenvalues <= 1e-10 * before]):
        raise InputError(
            f"The {spell('covariates')} explain all of these blocks: {name_some(idle)}. Leave "
            "them out."
        )
    return reweighted(problem, 1 / eigenvalues[of_variable]), eigenvalues, inertias
