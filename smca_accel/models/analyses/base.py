"""What every analysis does, and what those with missing cells or sparsity add."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from smca_accel.data.genotypes import Genotypes
from smca_accel.data.numbers import as_numbers, refuse_cells
from smca_accel.data.tables import as_table, frame_of, is_labelled
from smca_accel.docstrings import documented_by
from smca_accel.encoding.dataset import Dataset, backend_for, weights_of
from smca_accel.encoding.imputation import ImputationSettings, completed
from smca_accel.encoding.problem import Problem
from smca_accel.encoding.robust import check_switch
from smca_accel.errors import InputError, name_some, spell, whole_number
from smca_accel.fit.matching import (
    MIN_OVERLAP,
    Matching,
    named_as_in_fit,
    outcomes_of,
)
from smca_accel.fit.new_rows import (
    Placement,
    Projected,
    new_covariates,
    project_rows,
    shrinkage_factors,
    shrunk,
)
from smca_accel.fit.noise import NoiseFloor, Null
from smca_accel.fit.solution import Baseline, Solution, ratio, share
from smca_accel.fit.solve import FitTask, fit_sparse, settings_of
from smca_accel.fit.supplementary import place_columns, place_levels, place_quantities
from smca_accel.fit.verdicts import assessed, report_verdicts
from smca_accel.models.analyses.results import Results
from smca_accel.solver.component import Settings


class Model(Results, ABC):
    """An analysis whose fitted axes can place new rows.

    Parameters
    ----------
    n_components : int
        The number of components. Fewer are returned, with a notice, if the data's rank is lower.
    noise_floor : bool
        Whether to repeat the fit on data without structure, so that `assessment_` can tell
        "structure" from "noise". By default only a robust sparse fit does.
    """

    n_components: Any
    noise_floor: bool | None
    tol: Any
    max_iter: int
    random_state: Any

    _takes_sparse_matrices: ClassVar[bool] = False
    _is_categorical: ClassVar[bool] = False

    @abstractmethod
    def fit(self, X: Any, y: Any = None) -> Any:
        """Fit the model. Each analysis lists its further arguments, which scikit-learn reads."""

    @documented_by()
    def transform(
        self,
        X: Any,
        *,
        row_groups: Any = None,
        sample_weight: Any = None,
        covariates: Any = None,
        shrink: bool = True,
        least_squares: bool = False,
        correct_shrinkage: bool = False,
        min_overlap: float = MIN_OVERLAP,
        match_by: str = "position",
        absent_as_reference: bool = False,
    ) -> Any:
        """Place new rows on the fitted axes. The fitted rows get their `row_coordinates_`.

        Parameters
        ----------
        X : DataFrame, Genotypes or array of shape (n_rows, n_variables)
            The new rows. Named columns may come in any order, and those that the model does not use
            may be absent or extra. The columns of an array must be those of the fit.
        row_groups : array of shape (n_rows,)
            The group of each row. It is needed if the fit selected rows by group.
        sample_weight : array of shape (n_rows,)
            The weight of each row, which matters only if the fit selected single rows. By default
            it is the mean weight of the fit.
        covariates : Series, DataFrame or array
            The covariates of the rows, if the fit had any. By default they are the columns of `X`,
            or of `X.samples`, that have their names.
        shrink : bool
            Whether to shrink the rows as a sparse fit did. False gives the plain projections, X q /
            √r, which need no groups.
        least_squares : bool
            Whether to fit each row's observed cells, so that gaps do not draw it towards the
            origin.
        correct_shrinkage : bool
            Where variables far outnumber rows, new rows land nearer the origin than fitted ones.
            True scales them back (Lee, Zou and Wright 2010). Do not use it on the fitted rows.
        min_overlap : float
            The least share of the model's variants that new genotypes must have.
        match_by : {"position", "id"}
            How variants are found in new genotypes: by chromosome and position or, for another
            genome build, by ID. Their alleles must agree in either case.
        absent_as_reference : bool
            Whether a variant that new genotypes lack has reference calls, as in a VCF file that
            lists only the sites that differ. The reference is the model's second allele.

        Returns
        -------
        DataFrame of shape (n_rows, n_components)
            The coordinates. They are an array if `X` has no labels.
        """
        new = self._project(
            X,
            covariates,
            least_squares=least_squares,
            matching=Matching(min_overlap, match_by, absent_as_reference).checked(),
        )
        values = shrunk(self._fitted, new, row_groups, sample_weight) if shrink else new.projections
        if correct_shrinkage:
            values = values / self._shrinkage()[:, None]
        return like_input(X, self._fitted.table(values, new.rows))

    @documented_by(transform)
    def match_variants(self, X: Genotypes, *, match_by: str = "position") -> pd.Series:
        """Say how `transform` finds each variant of the model in new genotypes.

        Parameters
        ----------
        X : Genotypes
            The new cohort.

        Returns
        -------
        Series
            For each variant that the model uses: "matched", "flipped" (its alleles are swapped),
            "strand_flipped", "ambiguous" or "absent". The last two count as missing.
        """
        fitted = self._fitted
        outcomes = outcomes_of(fitted.labels.variables, fitted.labels.loci, X, match_by)
        return outcomes[fitted.margins.used_by(fitted.q) & fitted.margins.informative]

    @documented_by(Dataset)
    def fit_transform(self, X: Any, y: Any = None, **arguments: Any) -> Any:
        """Fit the model, and return the coordinates of the fitted rows.

        Parameters
        ----------
        y : array of shape (n_rows,)
            The group of each row, for `DiscriminantMCA`. The other analyses ignore it.
        **arguments : dict
            Further arguments of `fit`.

        Returns
        -------
        DataFrame of shape (n_rows, n_components)
            `row_coordinates_`, as an array if `X` has no labels.
        """
        return like_input(X, self.fit(X, y, **arguments).row_coordinates_)

    @documented_by(transform)
    def row_cos2(self, X: Any, *, covariates: Any = None) -> Any:
        """Compute the squared cosines of new rows, which must have every variable of the fit.

        Returns
        -------
        DataFrame of shape (n_rows, n_components)
            The share of each row's inertia that lies along each component.
        """
        new = self._project(X, covariates, distances=True)
        assert new.squared_distances is not None
        cos2 = share(new.projections**2, new.squared_distances)
        return like_input(X, self._fitted.table(cos2, new.rows))

    @documented_by(transform, Dataset)
    def score(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, covariates: Any = None
    ) -> float:
        """Measure how well the components describe new rows.

        Parameters
        ----------
        X : DataFrame, Genotypes or array of shape (n_rows, n_variables)
            The new rows, with every variable of the fit.
        sample_weight : array of shape (n_rows,)
            The weight of each row.

        Returns
        -------
        float
            The share of the rows' inertia that lies along the components.
        """
        new = self._project(X, covariates, distances=True)
        masses = new.sizes * weights_of(sample_weight, new.rows)
        return float(ratio((new.projections**2 @ masses).sum(), masses @ new.squared_distances))

    @documented_by()
    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the columns that `transform` returns.

        Parameters
        ----------
        input_features : array of str
            The names of the fitted columns. They are only checked.

        Returns
        -------
        ndarray of str
            dim1, dim2, and so on.
        """
        self._input_names(input_features)
        return self._fitted.dimensions.to_numpy(dtype=object, copy=True)

    def _settings(self) -> Settings:
        whole_number("n_components", self.n_components)
        return settings_of(self.tol, self.max_iter, self.random_state)

    def _store(self, solution: Solution, task: FitTask) -> None:
        """Assess `solution`, place the supplementary variables, and make it this model's."""
        frames, placed = task.dataset.supplementary, {}
        if (frame := frames.get("supplementary_categorical")) is not None:
            # In an MCA a level lies beyond the barycentre of its rows, and otherwise at it.
            operator = None if self._is_categorical else task.problem.operator
            placed["levels"] = place_levels(frame, solution, operator)
        if (frame := frames.get("supplementary_quantitative")) is not None:
            placed["quantities"] = place_quantities(frame, solution, self._scales_quantities)
            solution = replace(
                solution, observed_masses=solution.margins.row_masses @ frame.notna().to_numpy()
            )
        if (frame := frames.get("supplementary_columns")) is not None:
            placed["columns"] = place_columns(frame, solution, task.dataset.weights)
        solution = assessed(solution, task.problem, task.dataset, self._floor(solution, task))
        self._solution = replace(solution, supplementary=placed)
        report_verdicts(self.assessment_)

    def _floor(
        self, solution: Solution, task: FitTask, null: Null | None = None
    ) -> NoiseFloor | None:
        """Return the noise floor of a fit, if it is to be measured."""
        check_switch("noise_floor", self.noise_floor)
        wanted = self._measures_floor_by_default if self.noise_floor is None else self.noise_floor
        return NoiseFloor(task, solution, null) if wanted else None

    @property
    def _measures_floor_by_default(self) -> bool:
        return False

    @property
    def _scales_quantities(self) -> bool:
        """Whether supplementary measurements are divided by their standard deviations."""
        return True

    @property
    def _allows_missing_cells(self) -> bool:
        return False

    def _refuses_unseen_levels(self) -> bool:
        return False

    def _shrinkage(self) -> np.ndarray:
        return shrinkage_factors(self._fitted)

    def _project(self, X: Any, covariates: Any = None, **options: Any) -> Projected:
        fitted = self._fitted
        table = named_as_in_fit(X, fitted.inputs, type(self).__name__, self._takes_sparse_matrices)
        options["covariates"] = new_covariates(fitted, table, covariates)
        how = Placement(not self._allows_missing_cells, self._refuses_unseen_levels(), **options)
        return project_rows(fitted, table, backend_for(X), how)

    def _predicted_labels(self, X: Any) -> dict[str, np.ndarray]:
        """Return what the model predicts about new rows, for the first columns of rows.csv."""
        return {}

    def _coordinates(self, X: Any) -> tuple[np.ndarray, pd.Index]:
        """Check the argument of `inverse_transform`. Return its values, and its rows' names."""
        frame, dimensions = frame_of(as_table(X)), self._fitted.dimensions
        values = as_numbers(frame)
        refuse_cells(np.isnan(values), values, frame, "Coordinates must be numbers", "Fill it.")
        positions = dimensions.get_indexer(frame.columns)
        if isinstance(frame.columns, pd.RangeIndex):
            positions = np.arange(frame.shape[1])
        if (positions < 0).any() or len(positions) > len(dimensions):
            raise InputError(
                f"Give the coordinates on some or all of {name_some(dimensions)}, not on "
                f"{name_some(frame.columns)}."
            )
        coordinates = np.zeros((len(frame), len(dimensions)))
        coordinates[:, positions] = values
        return coordinates, frame.index

    def _reconstituted(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the values y (see `Margins`) with these coordinates, and none on other axes."""
        margins = self._fitted.margins
        return margins.centres + coordinates @ ratio(self._fitted.q, margins.column_scales)


class ImputingModel(Model):
    """An analysis whose data can have missing cells.

    Parameters
    ----------
    impute_components : int
        With missing="impute", the number of components that predict a missing cell. The default
        is `n_components`, or 2 if that is "auto".
    """

    missing: str
    impute_components: int | None

    @property
    def _allows_missing_cells(self) -> bool:
        return self.missing != "error"

    def _imputed(self, problem: Problem, count: int, settings: Settings) -> Problem:
        """Fill the missing cells if `missing` asks for that, by default with `count` components."""
        if self.missing != "impute":
            if self.impute_components is not None:
                impute = spell("missing='impute'")
                raise InputError(
                    f"{spell('impute_components')} needs {impute}. Give both, or neither."
                )
            return problem
        if self.impute_components is not None:
            count = whole_number("impute_components", self.impute_components, minimum=0)
        return completed(problem, ImputationSettings(count, None, settings.max_iter, settings.seed))


class SparseModel(Model):
    """An analysis whose components can be sparse."""

    n_starts: int | None
    refit: bool
    solver: str

    # What `fit` does with its task instead of `fit_sparse`. Only `_fit_by` sets it.
    _solve: Callable[[FitTask], Solution] | None = None

    @property
    def classical_eigenvalues_(self) -> np.ndarray:
        """ndarray of shape (n_components,): The eigenvalues of the analysis without sparsity."""
        return self._baseline.eigenvalues.copy()

    @property
    def fit_ratio_(self) -> np.ndarray:
        """ndarray of shape (n_components,): The share of the classical inertia that is kept.

        Entry k is the sum of the first k eigenvalues, over that of the classical ones.
        """
        return share(self.eigenvalues_.cumsum(), self._baseline.eigenvalues.cumsum())

    @property
    def zero_ratio_(self) -> np.ndarray:
        """ndarray of shape (n_components,): The share of the column groups that are dropped.

        Entry k is the mean over the first k components.
        """
        table = self._fitted.diagnostics
        return _zero_ratio(
            table["sparse_columns"], table["n_column_groups"], self._baseline.n_column_groups
        )

    @property
    def row_zero_ratio_(self) -> np.ndarray:
        """ndarray of shape (n_components,): The share of the rows or row groups that are dropped.

        Entry k is the mean over the first k components.
        """
        table = self._fitted.diagnostics
        return _zero_ratio(table["sparse_rows"], table["n_row_groups"], self._baseline.n_row_groups)

    @property
    def _baseline(self) -> Baseline:
        assert self._fitted.baseline is not None
        return self._fitted.baseline

    def _component_results(self) -> dict[str, np.ndarray]:
        return {
            "classical_eigenvalue": self.classical_eigenvalues_,
            "fit_ratio": self.fit_ratio_,
            "zero_ratio": self.zero_ratio_,
            "row_zero_ratio": self.row_zero_ratio_,
        }

    def _settings(self) -> Settings:
        whole_number("n_components", self.n_components)
        return settings_of(
            self.tol, self.max_iter, self.random_state, self.solver, self.n_starts, self.refit
        )

    def _fit_by(self, solve: Callable[[FitTask], Solution], X: Any, **arguments: Any) -> Solution:
        """Fit a copy of this model with `solve` in place of `fit_sparse`, and return its solution.

        Tuning and stability selection use this to see the encoded data. It goes through `fit`, so
        that it respects a subclass that overrides that. The solution is not assessed.
        """
        model = copy(self)
        model._solve = solve
        model.fit(X, **arguments)
        return model._fitted

    def _fit_sparse(self, task: FitTask) -> None:
        if self._solve is None:
            self._store(fit_sparse(task), task)
        else:
            self._solution = self._solve(task)


def like_input(X: Any, result: pd.DataFrame) -> Any:
    """Return `result` as a DataFrame if `X` has labels, and otherwise as an array."""
    return result if is_labelled(X) else result.to_numpy(copy=True)


def _zero_ratio(sparse: pd.Series, n_selected: pd.Series, n_groups: int) -> np.ndarray:
    return ((n_groups - n_selected) * sparse / n_groups).expanding().mean().to_numpy()
