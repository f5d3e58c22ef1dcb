"""Discriminant MCA: the CA of the table that crosses groups of rows with levels."""

import warnings
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import column_or_1d

from smca_accel import progress
from smca_accel.backend import from_device, to_host
from smca_accel.data.memberships import Nested
from smca_accel.data.partition import assign_folds
from smca_accel.data.tables import rows_of
from smca_accel.docstrings import documented_by
from smca_accel.encoding.dataset import Dataset
from smca_accel.encoding.levels import MAX_LEVELS, LevelOptions
from smca_accel.encoding.problem import Problem
from smca_accel.errors import InputError, Notice, counted, name_some, notify, spell, whole_number
from smca_accel.fit.collect import project
from smca_accel.fit.groups import members_of
from smca_accel.fit.new_rows import Projected, shrunk
from smca_accel.fit.solution import Solution, ratio, share
from smca_accel.fit.solve import FitTask, fit_sparse, settings_of
from smca_accel.fit.sparsity import Sparsity
from smca_accel.fit.supplementary import barycentres
from smca_accel.fit.verdicts import assessed, report_verdicts
from smca_accel.models.analyses.base import ImputingModel, Model, SparseModel
from smca_accel.models.analyses.categorical import CategoricalModel
from smca_accel.models.analyses.results import RowResults
from smca_accel.models.fitted import with_solution
from smca_accel.operators.base import Operator
from smca_accel.operators.matrices import DenseOperator

# Below this share of the rows' inertia, that of the groups is rounding.
_LEAST_BETWEEN = 1e-24


@documented_by(Model, Sparsity, LevelOptions, CategoricalModel, ImputingModel, settings_of)
class DiscriminantMCA(CategoricalModel, SparseModel):
    """The axes that best separate known groups of rows, and the nearest group for new rows.

    It is the correspondence analysis of the table that crosses the groups with the levels. The
    eigenvalues, the inertia and the results about levels are those of that table. A radius or a
    count makes its components sparse, by the method of Guillemot et al. (2020).

    Parameters
    ----------
    n_components : int
        The number of components. By default it is all of them, which is one fewer than the groups.

    References
    ----------
    Saporta (2011). Probabilités, analyse des données et statistique, 3rd edition. Technip.

    Guillemot et al. (2020). Sparse multiple correspondence analysis. 52èmes Journées de
    Statistique, 830-835.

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
        self.n_variables = n_variables
        self.missing = missing
        self.impute_components = impute_components
        self.min_frequency = min_frequency
        self.passive_levels = passive_levels
        self.fuzzy = fuzzy
        self.unseen = unseen
        self.max_levels = max_levels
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
        y: Any = None,
        *,
        column_groups: Mapping[Any, Any] | Nested | str | None = None,
        sample_weight: Any = None,
        column_group_weights: Mapping[Any, float] | None = None,
        variable_weights: Any = None,
    ) -> Self:
        """Fit the model to the rows of `X` and their groups.

        Parameters
        ----------
        y : array of shape (n_rows,)
            The group of each row. It is required.

        Returns
        -------
        self
            The fitted model.
        """
        settings = settings_of(
            self.tol, self.max_iter, self.random_state, self.solver, self.n_starts, self.refit
        )
        dataset = Dataset.of(X, sample_weight)
        members, names = _groups(y, rows_of(dataset.table))
        if (n_groups := np.count_nonzero(np.bincount(members, dataset.weights))) < 2:
            raise InputError("The rows with weight are all of one class in y. Give at least two.")
        count = int(n_groups) - 1
        if self.n_components is not None:
            count = whole_number("n_components", self.n_components)
        sparsity = Sparsity(
            self.column_radius,
            n_variables=self.n_variables,
            column_groups=column_groups,
            column_group_weights=column_group_weights,
        )
        with self._encoded(dataset, variable_weights, count) as problem:
            problem = self._imputed(problem, count, settings)
            task = FitTask(_merged(problem, members, names), dataset, count, settings, sparsity)
            solution = fit_sparse(task)
            rows, projections = problem.labels.rows, project(problem, solution.q)
            distances = to_host(problem.operator.squared_distances())
            floor = self._floor(solution, task, partial(_shuffled, problem, members, names))
            judged = assessed(_of_rows(solution, problem, projections), problem, dataset, floor)
        new = Projected(rows, projections, np.ones(len(rows)), distances)
        placed = {
            "coordinates": solution.table(shrunk(solution, new, None, None), rows),
            "cos2": solution.table(share(projections**2, distances), rows),
        }
        self._solution = replace(
            solution,
            supplementary={"rows": placed},
            row_groups=names[members],
            assessment=judged.assessment,
        )
        report_verdicts(self.assessment_)
        return self

    @property
    def classes_(self) -> np.ndarray:
        """ndarray of shape (n_groups,): The names of the groups."""
        names = self._fitted.labels.rows
        return np.array(names.tolist()) if names.inferred_type == "string" else names.to_numpy()

    @property
    def row_coordinates_(self) -> pd.DataFrame:
        """DataFrame of shape (n_rows, n_components): The coordinates of the fitted rows.

        Their barycentres are `group_coordinates_`.
        """
        return self._fitted.supplementary["rows"]["coordinates"].copy()

    @property
    def row_cos2_(self) -> pd.DataFrame:
        """DataFrame of shape (n_rows, n_components): The fitted rows' squared cosines."""
        return self._fitted.supplementary["rows"]["cos2"].copy()

    @property
    def group_coordinates_(self) -> pd.DataFrame:
        """DataFrame of shape (n_groups, n_components): The groups' principal coordinates, δp/√r."""
        return self._groups_as_rows.row_coordinates_

    @property
    def group_masses_(self) -> pd.Series:
        """Series of shape (n_groups,): The groups' masses r: their shares of the weight."""
        return self._groups_as_rows.row_masses_

    @property
    def group_contributions_(self) -> pd.DataFrame:
        """DataFrame of shape (n_groups, n_components): Each group's share of a component, p²."""
        return self._groups_as_rows.row_contributions_

    @property
    def group_cos2_(self) -> pd.DataFrame:
        """DataFrame of shape (n_groups, n_components): The groups' squared cosines."""
        return self._groups_as_rows.row_cos2_

    @documented_by(Model.transform)
    def predict(self, X: Any) -> np.ndarray:
        """Assign new rows to the groups.

        Returns
        -------
        ndarray of shape (n_rows,)
            For each row, the group whose centre is nearest on the components.
        """
        coordinates = shrunk(self._fitted, self._project(X), None, None)
        return self.classes_[self._nearest(coordinates.T)]

    @documented_by(fit)
    def cross_validated_confusion(
        self, X: Any, y: Any, *, n_folds: int = 5, sample_weight: Any = None, **arguments: Any
    ) -> pd.DataFrame:
        """Count the rows by their actual group, and by the group that a fit without them predicts.

        Everything is fitted anew in each fold, including the selection of variables. This model is
        left as it is.

        Parameters
        ----------
        n_folds : int
            The number of folds. They are stratified by group, and seeded by `random_state`.
        **arguments : dict
            Further arguments of `fit`.

        Returns
        -------
        DataFrame of shape (n_groups, n_groups)
            The counts, with one line for each actual group and one column for each predicted group.
        """
        dataset = Dataset.of(X, sample_weight)
        members, names = _groups(y, rows_of(dataset.table))
        n_folds = min(whole_number("n_folds", n_folds, minimum=2), len(members))
        if len(lone := names[np.bincount(members, dataset.weights > 0) == 1]):
            notify(f"Held out, the only row of a group is always misplaced: {name_some(lone)}.")
        seed = settings_of(self.tol, self.max_iter, self.random_state).seed
        folds = assign_folds(n_folds, dataset.weights, members, np.random.default_rng(seed))
        counts = np.zeros((len(names), len(names)), dtype=np.int64)
        with progress.task("Folds", n_folds) as advance, warnings.catch_warnings():
            warnings.simplefilter("ignore", Notice)
            for held_out in (folds == fold for fold in range(n_folds)):
                # Rows are held out by a weight of 0, so that genotypes are not copied.
                weights = dataset.weights * ~held_out
                model = copy(self).fit(dataset.table, members, sample_weight=weights, **arguments)
                predicted = model._nearest(model.row_coordinates_.to_numpy()[held_out])
                np.add.at(counts, (members[held_out], predicted), 1)
                advance(1)
        return pd.DataFrame(counts, names.rename("actual"), names.rename("predicted"))

    @property
    def _groups_as_rows(self) -> RowResults:
        return with_solution(RowResults(), self._fitted)

    def _predicted_labels(self, X: Any) -> dict[str, np.ndarray]:
        return {"predicted": self.predict(X)}

    def _shrinkage(self) -> np.ndarray:
        raise InputError(
            f"{spell('correct_shrinkage')} is not known for a discriminant analysis. Leave it out, "
            "and see cross_validated_confusion for how held-out rows fare."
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
    y = from_device(y)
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


def _of_rows(solution: Solution, problem: Problem, projections: np.ndarray) -> Solution:
    """Return the solution with the rows in place of their groups, to look for artefacts in."""
    vectors = projections * np.sqrt(problem.margins.row_masses)
    p = ratio(vectors, np.linalg.norm(vectors, axis=1, keepdims=True))
    return replace(
        solution, labels=problem.labels, margins=problem.margins, p=p, row_coordinates=projections
    )


def _shuffled(
    problem: Problem, members: np.ndarray, names: pd.Index, _: list[int], rng: np.random.Generator
) -> Operator:
    """Return the operator of groups whose labels are shuffled among the rows with weight."""
    held, members = problem.margins.row_masses > 0, members.copy()
    members[held] = rng.permutation(members[held])
    return _group_operator(problem, members, names)[0]


def _group_operator(
    problem: Problem, members: np.ndarray, names: pd.Index
) -> tuple[DenseOperator, np.ndarray]:
    """Return the operator of the groups' barycentres, and their masses."""
    backend, margins = problem.operator.backend, problem.margins
    masses = np.bincount(members, margins.row_masses, len(names))
    rows = backend.xp.concat(
        list(barycentres(problem.operator, margins.row_masses, members, len(names)))
    )
    roots = np.sqrt(masses)
    points = rows * backend.asarray(ratio(np.ones_like(roots), roots)[:, None])
    return DenseOperator(backend, points, backend.asarray(roots)), masses


def _merged(problem: Problem, members: np.ndarray, names: pd.Index) -> Problem:
    """Return the problem with each group's rows merged into one."""
    operator, masses = _group_operator(problem, members, names)
    margins, inertias = problem.margins, operator.column_inertias()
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
