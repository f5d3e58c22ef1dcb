"""Discriminant MCA: the CA of the table that crosses groups of rows with levels."""

import warnings
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import column_or_1d

from smca_accel import progress
from smca_accel.backend import to_host
from smca_accel.data.folds import dealt
from smca_accel.data.intake import rows_of
from smca_accel.data.memberships import Nested
from smca_accel.errors import InputError, Notice, counted, name_some, notify, whole_number
from smca_accel.models.base import SparseModel
from smca_accel.models.categorical import CategoricalModel
from smca_accel.models.collecting import project
from smca_accel.models.fitted import with_solution
from smca_accel.models.fitting import Selection, fit_sparse, settings_of
from smca_accel.models.groups import members_of
from smca_accel.models.placing import Projected, shrunk
from smca_accel.models.posing.level_counts import MAX_LEVELS
from smca_accel.models.posing.problem import Problem
from smca_accel.models.posing.study import Study
from smca_accel.models.results import RowResults
from smca_accel.models.solution import ratio, share
from smca_accel.models.supplementary import barycentres
from smca_accel.operators.dense import DenseOperator

# Below this share of the rows' inertia, that of the groups is rounding.
_LEAST_BETWEEN = 1e-24


class DiscriminantMCA(CategoricalModel, SparseModel):
    """The axes that best separate known groups of rows, and the nearest group for new rows.

    Eigenvalues, inertia and the results about levels are those of the groups-by-levels table.

    Parameters
    ----------
    n_components : int, optional
        By default all: one fewer than the groups.
    column_radius, n_variables : optional
        Make the components sparse, as in `SparseMCA`.
    missing, impute_components, min_frequency, passive_levels, fuzzy, unseen, max_levels
        As in `MCA`.
    solver, n_starts, tol, max_iter, random_state
        As in `SparseMCA`.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"a": list("xxxyyy"), "b": list("uvuvuv")})
    >>> model = DiscriminantMCA(n_variables=1).fit(table, ["ill"] * 3 + ["well"] * 3)
    >>> model.predict(pd.DataFrame({"a": ["y"]})).tolist()
    ['well']
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        column_radius: float | Sequence[float | None] | None = None,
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
        y: Any = None,
        *,
        column_groups: Mapping[Any, Any] | Nested | str | None = None,
        sample_weight: Any = None,
        column_group_weights: Mapping[Any, float] | None = None,
        variable_weights: Any = None,
    ) -> Self:
        """Analyse `X` by `y`, each row's group. The other arguments are as in `SparseMCA.fit`."""
        settings = settings_of(
            self.tol, self.max_iter, self.random_state, self.solver, self.n_starts
        )
        study = Study.of(X, sample_weight)
        members, names = _groups(y, rows_of(study.table))
        if (n_groups := np.count_nonzero(np.bincount(members, study.weights))) < 2:
            raise InputError("The rows with weight are all of one class in y. Give at least two.")
        count = int(n_groups) - 1
        if self.n_components is not None:
            count = whole_number("n_components", self.n_components)
        selection = Selection(
            self.column_radius,
            n_variables=self.n_variables,
            column_groups=column_groups,
            column_group_weights=column_group_weights,
        )
        with self._posed(study, variable_weights, count) as problem:
            problem = self._imputed(problem, count, settings)
            solution = fit_sparse(
                _merged(problem, members, names), study, count, selection, settings
            )
            rows, projections = problem.labels.rows, project(problem, solution.q)
            distances = to_host(problem.operator.squared_distances())
        new = Projected(rows, projections, np.ones(len(rows)), distances)
        placed = {
            "coordinates": solution.table(shrunk(solution, new, None, None), rows),
            "cos2": solution.table(share(projections**2, distances), rows),
        }
        self._solution = replace(
            solution, supplementary={"rows": placed}, row_groups=names[members]
        )
        return self

    @property
    def classes_(self) -> np.ndarray:
        """The groups' names."""
        names = self._fitted.labels.rows
        return np.array(names.tolist()) if names.inferred_type == "string" else names.to_numpy()

    @property
    def row_coordinates_(self) -> pd.DataFrame:
        """The fitted rows, whose barycentres are `group_coordinates_`."""
        return self._fitted.supplementary["rows"]["coordinates"].copy()

    @property
    def row_cos2_(self) -> pd.DataFrame:
        """The share of each fitted row's inertia that lies along each axis."""
        return self._fitted.supplementary["rows"]["cos2"].copy()

    @property
    def group_coordinates_(self) -> pd.DataFrame:
        """δ p / √r."""
        return self._groups_as_rows.row_coordinates_

    @property
    def group_masses_(self) -> pd.Series:
        """r: each group's share of the weight."""
        return self._groups_as_rows.row_masses_

    @property
    def group_contributions_(self) -> pd.DataFrame:
        """p²: each column sums to 1."""
        return self._groups_as_rows.row_contributions_

    @property
    def group_cos2_(self) -> pd.DataFrame:
        """The share of each group's inertia that lies along each axis."""
        return self._groups_as_rows.row_cos2_

    def predict(self, X: Any) -> np.ndarray:
        """For each row of `X`, the group whose centre is nearest on the components."""
        coordinates = shrunk(self._fitted, self._project(X), None, None)
        return self.classes_[self._nearest(coordinates.T)]

    def cross_validated_confusion(
        self, X: Any, y: Any, *, n_folds: int = 5, sample_weight: Any = None, **arguments: Any
    ) -> pd.DataFrame:
        """Count the rows by actual and predicted group, each from a fit that left it out.

        Folds are stratified, and seeded by `random_state`. Everything is fitted anew in each, the
        selection of variables too. This model is left as it is; `arguments` go to `fit`.
        """
        study = Study.of(X, sample_weight)
        members, names = _groups(y, rows_of(study.table))
        n_folds = min(whole_number("n_folds", n_folds, minimum=2), len(members))
        if len(lone := names[np.bincount(members, study.weights > 0) == 1]):
            notify(f"Held out, the only row of a group is always misplaced: {name_some(lone)}.")
        seed = settings_of(self.tol, self.max_iter, self.random_state).seed
        folds = dealt(n_folds, study.weights, members, np.random.default_rng(seed))
        counts = np.zeros((len(names), len(names)), dtype=np.int64)
        with progress.task("Folds", n_folds) as advance, warnings.catch_warnings():
            warnings.simplefilter("ignore", Notice)
            for held_out in (folds == fold for fold in range(n_folds)):
                # Through weights, so that genotypes are not copied.
                weights = study.weights * ~held_out
                model = copy(self).fit(study.table, members, sample_weight=weights, **arguments)
                predicted = model._nearest(model.row_coordinates_.to_numpy()[held_out])
                np.add.at(counts, (members[held_out], predicted), 1)
                advance(1)
        return pd.DataFrame(counts, names.rename("actual"), names.rename("predicted"))

    @property
    def _groups_as_rows(self) -> RowResults:
        return with_solution(RowResults(), self._fitted)

    def _shrinkage(self) -> np.ndarray:
        raise InputError(
            "correct_shrinkage is not known for a discriminant analysis. Leave it out, and see "
            "cross_validated_confusion for how held-out rows fare."
        )

    def _nearest(self, coordinates: np.ndarray) -> np.ndarray:
        centres, masses = self._fitted.row_coordinates, self._fitted.margins.row_masses
        closeness = 2 * coordinates @ centres - (centres**2).sum(axis=0)
        closeness[:, masses == 0] = -np.inf
        # Rounding must not decide between groups that are equally near.
        best = closeness.max(axis=1, keepdims=True)
        return (closeness >= best - 1e-9 * self.eigenvalues_[0]).argmax(axis=1)


def _groups(y: Any, rows: pd.Index) -> tuple[np.ndarray, pd.Index]:
    if y is None:
        raise InputError("DiscriminantMCA requires y to be passed, but the target y is None.")
    if not isinstance(y, pd.Series) and np.asarray(y).ndim == 2:
        y = column_or_1d(y, warn=True)
    members, names = members_of(
        y if isinstance(y, pd.Series) else np.asarray(y, dtype=object), rows, "y"
    )
    names = pd.Index(names.tolist(), name="group", tupleize_cols=False)
    if names.dtype.kind == "f" and not (np.isfinite(names) & (names == np.round(names))).all():
        raise InputError(
            f"y must name groups, but looks continuous: it has {counted(len(names), 'value')}, "
            f"such as {name_some(names, 3)}. Bin it first."
        )
    return members, names


def _merged(problem: Problem, members: np.ndarray, names: pd.Index) -> Problem:
    """The same problem, with each group's rows merged into one."""
    backend, margins = problem.operator.backend, problem.margins
    masses = np.bincount(members, margins.row_masses, len(names))
    rows = backend.xp.concat(
        list(barycentres(problem.operator, margins.row_masses, members, len(names)))
    )
    roots = np.sqrt(masses)
    points = rows * backend.asarray(ratio(np.ones_like(roots), roots)[:, None])
    operator = DenseOperator(backend, points, backend.asarray(roots))
    inertias = operator.column_inertias()
    if inertias.sum() <= _LEAST_BETWEEN * margins.column_inertias.sum():
        raise InputError(
            "Every class in y has the same level frequencies, so no axis separates them."
        )
    return replace(
        problem,
        operator=operator,
        margins=replace(margins, row_masses=masses, column_inertias=inertias),
        labels=replace(problem.labels, rows=names),
        guess=None,
    )
