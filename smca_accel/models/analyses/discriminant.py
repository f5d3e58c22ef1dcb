"""Discriminant MCA: the CA of the table that crosses groups of rows with levels."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import column_or_1d

from smca_accel import progress
from smca_accel.backend import from_device
from smca_accel.data.memberships import Nested
from smca_accel.data.numbers import best_sharpness, ratio
from smca_accel.data.partition import assign_folds
from smca_accel.data.tables import rows_of
from smca_accel.docstrings import documented_by
from smca_accel.encoding.dataset import Dataset, weights_of
from smca_accel.encoding.levels import LevelOptions
from smca_accel.encoding.problem import Problem
from smca_accel.errors import InputError, Notice, counted, name_some, notify, spell, whole_number
from smca_accel.fit.groups import members_of
from smca_accel.fit.new_rows import shrunk
from smca_accel.fit.pipeline import FitTask, Step, fitting
from smca_accel.fit.sparsity import Sparsity
from smca_accel.models.analyses.base import Analysis, Traits
from smca_accel.models.analyses.mca import MCA, BaseMCA
from smca_accel.models.analyses.results import SparseAnalysis, correlation_ratios, eta2_by
from smca_accel.models.fitted import with_solution
from smca_accel.models.parameters import (
    AUTOSOMES_ONLY,
    FUZZY,
    IMPUTE_COMPONENTS,
    LINKAGE_WEIGHTS,
    MAX_KINSHIP,
    MIN_FREQUENCY,
    MISSING_LEVELS,
    MOST_LEVELS,
    N_COMPONENTS,
    PASSIVE_LEVELS,
    RIDGE,
    ROBUST,
    UNSEEN,
    Given,
    estimator,
    or_none,
)
from smca_accel.models.tasks import imputing_steps, task_of


@estimator
class DiscriminantMCA(SparseAnalysis):
    """The axes that best separate known groups of rows, and the nearest group for new rows.

    It is the correspondence analysis of the table that crosses the groups with the levels. The
    eigenvalues, the inertia and the results about levels are those of that table. A radius or a
    count makes its components sparse, by the method of Guillemot et al. (2020).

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

    n_components: int | None = N_COMPONENTS(
        default=None,
        description="The number of components. By default it is all of them, which is one fewer "
        "than the groups.",
        check=or_none(whole_number),
    )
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

    _traits: ClassVar[Traits] = Traits("η²", is_categorical=True)

    eta2_ = property(correlation_ratios)
    eta2_by = eta2_by
    inverse_transform = BaseMCA.inverse_transform
    _encoder = BaseMCA._encoder

    @documented_by(BaseMCA, Dataset, Sparsity, LevelOptions)
    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        column_groups: Mapping[Any, Any] | Nested | str | None = None,
        sample_weight: Any = None,
        column_group_weights: Mapping[Any, float] | None = None,
        variable_weights: Any = None,
        covariates: Any = None,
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
        return self._fit(locals())

    def _task(self, given: Given) -> FitTask:
        # The number of components can depend on the groups, and those on the rows of the dataset.
        task = super()._task({**given, "n_components": 1})
        members, names = _groups(given["y"], rows_of(task.dataset.table))
        if (n_groups := np.count_nonzero(np.bincount(members, task.dataset.weights))) < 2:
            raise InputError("The rows with weight are all of one class in y. Give at least two.")
        count = int(self.n_components or n_groups - 1)
        merge = partial(Problem.against, members=members, names=names)
        steps: list[Step] = [*imputing_steps(given, count, task.settings), Problem.adjusted, merge]
        return replace(task, n_components=count, steps=steps)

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

    @documented_by(Analysis.transform)
    def predict(self, X: Any, *, covariates: Any = None) -> np.ndarray:
        """Assign new rows to the groups.

        Returns
        -------
        ndarray of shape (n_rows,)
            For each row, the group whose centre is nearest on the components.
        """
        coordinates = shrunk(self._fitted, self._project(X, covariates), None, None)
        return self.classes_[self._nearest(coordinates.T)]

    @documented_by(Analysis.transform)
    def predict_proba(self, X: Any, *, covariates: Any = None) -> np.ndarray:
        """Give new rows a probability for each group, which falls with their distance from it.

        How fast it falls is learnt from the fitted rows, each taken out of its own group's centre.

        Returns
        -------
        ndarray of shape (n_rows, n_groups)
            The probabilities, in the order of `classes_`. Every group is equally likely beforehand.
        """
        from scipy.special import softmax

        fitted = self._fitted
        if fitted.is_sparse and len(fitted.labels.variables) > len(fitted.placed_rows):
            notify(
                "The variables were selected from more than there are rows, so these "
                "probabilities are too confident. smca_accel.reference_groups on a MarkerPanel "
                "allows for the selection."
            )
        coordinates = shrunk(fitted, self._project(X, covariates), None, None)
        return softmax(self._sharpness() * self._closeness(coordinates.T), axis=1)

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
        task = task_of(self, X, y=y, sample_weight=sample_weight, **arguments).screened()
        # Relatives of the fitted rows would be placed too well, so they are not counted.
        dataset, rows = task.dataset, rows_of(task.dataset.table)
        (members, names), stays = _groups(y, rows), dataset.screening.stays(rows)
        n_folds = min(whole_number("n_folds", n_folds, minimum=2), len(members))
        if len(lone := names[np.bincount(members, dataset.weights > 0) == 1]):
            notify(f"Held out, the only row of a group is always misplaced: {name_some(lone)}.")
        rng = np.random.default_rng(task.settings.seed)
        folds = assign_folds(n_folds, dataset.weights, members, rng)
        counts = np.zeros((len(names), len(names)), dtype=np.int64)
        with progress.task("Folds", n_folds) as advance, warnings.catch_warnings():
            warnings.simplefilter("ignore", Notice)
            for held_out in (stays & (folds == fold) for fold in range(n_folds)):
                # Rows are held out by a weight of 0, so that genotypes are not copied.
                weights = weights_of(sample_weight, rows) * ~held_out
                part = task_of(self, X, y=y, sample_weight=weights, **arguments)
                part = replace(part.sharing(dataset.screening), noise_floor=False)
                with fitting(part) as (_, solution):
                    model = with_solution(self, solution)
                predicted = model._nearest(model.row_coordinates_.to_numpy()[held_out])
                np.add.at(counts, (members[held_out], predicted), 1)
                advance(1)
        return pd.DataFrame(counts, names.rename("actual"), names.rename("predicted"))

    @property
    def _groups_as_rows(self) -> MCA:
        return with_solution(MCA(), self._fitted)

    def _shrinkage(self) -> np.ndarray:
        raise InputError(
            f"{spell('correct_shrinkage')} is not known for a discriminant analysis. Leave it out, "
            "and see cross_validated_confusion for how held-out rows fare."
        )

    def _closeness(self, coordinates: np.ndarray) -> np.ndarray:
        centres, masses = self._fitted.row_coordinates, self._fitted.margins.row_masses
        closeness = 2 * coordinates @ centres - (centres**2).sum(axis=0)
        closeness[:, masses == 0] = -np.inf
        return closeness

    def _nearest(self, coordinates: np.ndarray) -> np.ndarray:
        closeness = self._closeness(coordinates)
        # Rounding must not decide between groups that are equally near.
        best = closeness.max(axis=1, keepdims=True)
        return (closeness >= best - 1e-9 * self.eigenvalues_[0]).argmax(axis=1)

    def _sharpness(self) -> float:
        fitted, points = self._fitted, self.row_coordinates_.to_numpy()
        members = fitted.labels.rows.get_indexer(fitted.row_groups)
        margins, rows = fitted.margins, np.arange(len(members))
        closeness, sizes = self._closeness(points), np.bincount(members)[members]
        # A row adds its own squared length, on the variables in use, to its group's centre.
        lengths = ratio((points**2).sum(axis=1), self.row_cos2_.to_numpy().sum(axis=1))
        lengths *= margins.used_by(fitted.q)[margins.informative].mean()
        products = (points * fitted.row_coordinates.T[members]).sum(axis=1)
        closeness[rows, members] -= 2 * (lengths - products) / np.maximum(sizes - 1, 1)
        held = margins.row_masses[members] > 0
        candidates = np.geomspace(1e-2, 1e3, 51) / self.eigenvalues_[0]
        return best_sharpness(closeness[held], members[held], candidates)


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
