"""Multiple factor analysis of variables in blocks, and the RV coefficient (Escoufier 1973)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from smca_accel.data.labels import aligned_table
from smca_accel.data.memberships import Nested
from smca_accel.data.numbers import Moments, as_numbers, refuse_cells
from smca_accel.data.tables import as_table, columns_of, frame_of
from smca_accel.docstrings import documented_by
from smca_accel.encoding.blocks import balanced, block_of_each
from smca_accel.encoding.coding import Blocks
from smca_accel.encoding.dataset import Dataset, weights_of
from smca_accel.encoding.mixed import MixedOptions
from smca_accel.errors import InputError, name_some, spell
from smca_accel.fit.pipeline import FitTask, Step
from smca_accel.fit.sparsity import Sparsity
from smca_accel.models.analyses.famd import MixedAnalysis
from smca_accel.models.analyses.results import SparseAnalysis
from smca_accel.models.parameters import BALANCE_ROW_GROUPS, ROW_RADIUS, Given, estimator, parameter


@estimator
class MFA(SparseAnalysis, MixedAnalysis):
    """Multiple factor analysis, in which no block of variables can dominate by its size.

    It is a `FAMD` with each block divided by its own first eigenvalue. A block may hold labels,
    measurements or both. With a count or a radius, the components are sparse.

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

    row_radius: float | Sequence[float | None] | None = ROW_RADIUS()
    scale: bool | Mapping[Any, bool] = parameter(
        True,
        "bool or mapping",
        "Whether measurements are divided by their standard deviations. A mapping gives "
        "this for some blocks by name, and the others are scaled.",
    )
    balance_row_groups: bool | None = BALANCE_ROW_GROUPS()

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
        return self._fit(locals())

    def _task(self, given: Given) -> FitTask:
        task, blocks = super()._task(given), given["blocks"]
        dataset, sparsity = task.dataset, cast(Sparsity, task.sparsity)
        names, of_variable = block_of_each(blocks, columns_of(dataset.table), dataset.inputs)
        if isinstance(sparsity.column_groups, str) and sparsity.column_groups == "blocks":
            # The blocks are balanced already, so a large one needs no larger weight.
            weights = dict.fromkeys(names, 1.0) | dict(sparsity.column_group_weights or {})
            sparsity = replace(sparsity, column_groups=blocks, column_group_weights=weights)
        balance: Step = partial(balanced, names=names, of_variable=of_variable)
        *imputing, adjust = task.steps
        # Filled cells change the blocks' eigenvalues, so the blocks are balanced again.
        steps = [balance, *imputing, balance, adjust] if imputing else [balance, adjust]
        encoder = self._encoder({**given, "unscaled": self._unscaled(names)[of_variable]})
        return replace(task, encoder=encoder, steps=steps, sparsity=sparsity)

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


@documented_by()
def rv_coefficient(X: Any, Y: Any, *, sample_weight: Any = None) -> float:
    """Measure how alike two configurations of the same rows are.

    Parameters
    ----------
    X : DataFrame or array of shape (n_rows, n_x)
        The first configuration.
    Y : DataFrame or array of shape (n_rows, n_y)
        The second configuration. If both name their rows, the rows are matched by name.
    sample_weight : array of shape (n_rows,)
        The weight of each row.

    Returns
    -------
    float
        The RV coefficient, from 0 to 1. It is 1 if one configuration is a shifted, rotated,
        mirrored or magnified copy of the other.

    Examples
    --------
    >>> round(rv_coefficient([[0, 1], [1, 0], [3, 3]], [[2, 0], [0, -2], [6, -6]]), 9)
    1.0
    """
    first = frame_of(as_table(X))
    second = aligned_table(frame_of(as_table(Y)), first.index, "Y")
    weights = weights_of(sample_weight, first.index)
    if np.count_nonzero(weights) < 2:
        raise InputError("The RV coefficient needs at least 2 rows with weight.")
    masses = (weights / weights.sum())[:, None]
    x, y = _configuration(first, masses, "X"), _configuration(second, masses, "Y")
    cross, within_x, within_y = (np.linalg.norm(a.T @ b) for a, b in ((x, y), (x, x), (y, y)))
    return min(1.0, float(cross**2 / (within_x * within_y)))


def _configuration(frame: Any, masses: np.ndarray, name: str) -> np.ndarray:
    """Return the rows centred and weighted, in no more columns than there are rows."""
    values = as_numbers(frame)
    refuse_cells(np.isnan(values), values, frame, f"{name} must be complete", "Impute it first.")
    moments = Moments.of(values, masses)
    if not moments.deviations.any():
        raise InputError(f"All rows of {name} are the same, so it has no shape to compare.")
    moments.centre(values)
    values *= np.sqrt(masses) / moments.deviations.max()
    return np.linalg.qr(values.T).R.T if values.shape[1] > len(values) else values
