"""Sparse multiple correspondence analysis."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from smca_accel.data.memberships import Nested
from smca_accel.models.base import SparseModel
from smca_accel.models.categorical import BaseMCA
from smca_accel.models.posing.level_counts import MAX_LEVELS
from smca_accel.models.posing.study import Study


class SparseMCA(BaseMCA, SparseModel):
    """MCA whose components each use a few variables, or groups of rows, and stay orthogonal.

    A radius or count is one value, or one per component in the order of extraction. None leaves
    a component unconstrained.

    Parameters
    ----------
    n_components : int
        Fewer are returned, with a notice, if the data's rank is lower.
    column_radius, row_radius : float, optional
        The bound on the sum of the groups' norms: from 1 (one group) to √(number of groups).
    n_variables : int, optional
        How many column groups each component selects, instead of `column_radius`.
    missing, impute_components, min_frequency, passive_levels, fuzzy, unseen, max_levels
        As in `MCA`.
    solver : {"exact", "pocs"}
        "exact" meets all constraints at once. "pocs" is the published algorithm, for reproducing
        its results: it meets a radius only roughly, and leaves no exact zeros.
    n_starts : int, optional
        Starts raced for each component: by default 16, or for "pocs" the singular vector alone.
    tol : float
        A component has converged when its unit vectors move less than this in an iteration.
    max_iter : int
        The most iterations for one component.
    random_state : int, NumPy generator or None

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
        self.solver = solver
        self.n_starts = n_starts
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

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
        supplementary_categorical: Any = None,
        supplementary_quantitative: Any = None,
    ) -> Self:
        """Analyse `X`.

        Parameters
        ----------
        X : DataFrame, 2-D array of codes, or Genotypes, of shape (n_rows, n_variables)
            Every column is categorical, whatever its dtype.
        y : ignored
        row_groups : array of shape (n_rows,), mapping or Nested, optional
            Rows with one label are kept or dropped together. By default each row stands alone.
            A mapping from a group's name to its rows lets groups overlap.
        column_groups : mapping, Nested or "levels", optional
            A group's name to its variables, which may be in several; or "levels" to select single
            levels. By default, and for a variable in no group, each variable stands alone.
        row_group_weights, column_group_weights : mappings, optional
            A group's name to the factor on its norm in the radius: a heavier group is dropped
            sooner. By default 1, or for a named column group the square root of its size.
        sample_weight, variable_weights, supplementary_categorical, supplementary_quantitative
            As in `MCA.fit`.
        """
        settings = self._settings()
        study = Study.of(
            X,
            sample_weight,
            supplementary_categorical=supplementary_categorical,
            supplementary_quantitative=supplementary_quantitative,
        )
        groups = row_groups, column_groups, row_group_weights, column_group_weights
        with self._posed(study, variable_weights, self.n_components) as problem:
            self._fit_sparse(problem, study, settings, *groups)
        return self
