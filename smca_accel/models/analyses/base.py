"""What every analysis does: fit, place new rows, and derive its results on demand."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from smca_accel.data.genotypes import Genotypes, passes_over
from smca_accel.data.numbers import ratio, share
from smca_accel.data.stored_calls import counting_passes
from smca_accel.data.tables import is_labelled
from smca_accel.docstrings import documented_by
from smca_accel.encoding.dataset import Dataset, backend_for, weights_of
from smca_accel.errors import whole_number
from smca_accel.fit.matching import MIN_OVERLAP, Matching, named_as_in_fit, outcomes_of
from smca_accel.fit.new_rows import (
    Placement,
    Projected,
    new_covariates,
    project_rows,
    report_shrunk_rows,
    shrinkage_factors,
    shrunk,
)
from smca_accel.fit.pipeline import Encoder, FitTask, fitting
from smca_accel.fit.solution import Solution
from smca_accel.fit.verdicts import assessment_of
from smca_accel.models.fitted import Fitted
from smca_accel.models.parameters import (
    MAX_ITER,
    N_COMPONENTS,
    NOISE_FLOOR,
    RANDOM_STATE,
    TOL,
    Given,
    check_parameters,
    checked_parameters,
)
from smca_accel.models.tasks import hand_over, usual_task


class Traits(NamedTuple):
    """What a kind of analysis takes, and how its results are shown."""

    # What `associations_of` measures, and whether maps draw the columns as arrows.
    association: str = "cos²"
    columns_are_directions: bool = False
    # Whether every column of the table holds labels, or some do and others hold measurements.
    is_categorical: bool = False
    is_mixed: bool = False
    takes_sparse_matrices: bool = False


@dataclass(eq=False, repr=False)
class Analysis(Fitted[Solution], ABC):
    """An estimator whose fitted axes can place new rows.

    A subclass declares its parameters, lists the arguments of its `fit`, and supplies `_encoder`.
    It extends `_task` if it has further steps.

    Tables are float64 on the host, with one column for each component: dim1, dim2, and so on. Rows,
    variables and columns without mass stay in the tables, as zeros. The docstring of each fitted
    attribute starts with its type, and `estimator` copies it to the docstring of the class. The
    methods that end in `_results` say what an analysis adds to the tables of `result_tables`.
    """

    n_components: Any = N_COMPONENTS()
    noise_floor: bool | None = NOISE_FLOOR()
    tol: Any = TOL()
    max_iter: int = MAX_ITER()
    random_state: Any = RANDOM_STATE()

    _traits: ClassVar[Traits] = Traits()

    @abstractmethod
    def fit(self, X: Any, y: Any = None) -> Any:
        """Fit the model. Each analysis lists its further arguments, which scikit-learn reads."""

    @abstractmethod
    def _encoder(self, given: Given) -> Encoder:
        """Return the function that turns this kind of data into a problem."""

    def _task(self, given: Given) -> FitTask:
        """Describe the fit that the parameters and the arguments of `fit` ask for."""
        return usual_task(given, self._encoder(given), self._traits.takes_sparse_matrices)

    def _fit(self, arguments: Given) -> Self:
        with counting_passes() as counter:
            task = self._task(checked_parameters(self) | dict(arguments))
            hand_over(self, task)
            with fitting(task) as (_, solution):
                self._store(
                    replace(solution, n_passes=passes_over(task.dataset.table, counter)), task
                )
        if getattr(self, "missing", None) in ("frequency", "mean"):
            report_shrunk_rows(task.dataset.table, task.dataset.weights)
        return self

    def _store(self, solution: Solution, task: FitTask) -> None:
        self._solution = solution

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

    def __sklearn_tags__(self) -> Any:
        tags, traits = super().__sklearn_tags__(), self._traits
        tags.input_tags.sparse = tags.input_tags.positive_only = traits.takes_sparse_matrices
        tags.input_tags.allow_nan = getattr(self, "missing", "error") != "error"
        tags.input_tags.categorical = traits.is_categorical
        return tags

    def _shrinkage(self) -> np.ndarray:
        return shrinkage_factors(self._fitted)

    def _project(self, X: Any, covariates: Any = None, **options: Any) -> Projected:
        fitted, sparse = self._fitted, self._traits.takes_sparse_matrices
        table = named_as_in_fit(X, fitted.inputs, type(self).__name__, sparse)
        options["covariates"] = new_covariates(fitted, table, covariates)
        check_parameters(self, {"unseen": (unseen := getattr(self, "unseen", None))})
        how = Placement(getattr(self, "missing", "error") == "error", unseen == "error", **options)
        return project_rows(fitted, table, backend_for(X), how)

    @property
    def n_components_(self) -> int:
        """int: The number of components that were found."""
        return len(self._fitted.values)

    @property
    def n_iter_(self) -> int:
        """int: The largest number of iterations that a component took."""
        return int(self._fitted.diagnostics["iterations"].max())

    @property
    def eigenvalues_(self) -> np.ndarray:
        """ndarray of shape (n_components,): The inertia δ² of each component, largest first."""
        return self._fitted.values**2

    @property
    def total_inertia_(self) -> float:
        """float: The total inertia of the data, ‖X‖², whatever the number of components."""
        return float(self._fitted.margins.column_inertias.sum())

    @property
    def explained_inertia_ratio_(self) -> np.ndarray:
        """ndarray of shape (n_components,): Each eigenvalue over the total inertia."""
        return self.eigenvalues_ / self.total_inertia_

    @property
    def row_coordinates_(self) -> pd.DataFrame:
        """DataFrame of shape (n_rows, n_components): The rows' principal coordinates, δp/√r.

        A row of weight 0 is placed as `transform` would place it.
        """
        return self._by_row(self._fitted.row_coordinates.copy())

    @property
    def column_masses_(self) -> pd.Series:
        """Series of shape (n_columns,): The columns' masses c, or in a PCA their weights.

        In an MCA, the columns are the levels, and are indexed by (variable, level).
        """
        return self._per_column(self._fitted.margins.column_masses, "mass")

    @property
    def column_inertias_(self) -> pd.Series:
        """Series of shape (n_columns,): Each column's part of the total inertia."""
        return self._per_column(self._fitted.margins.column_inertias, "inertia")

    @property
    def column_vectors_(self) -> pd.DataFrame:
        """DataFrame of shape (n_columns, n_components): The orthonormal column vectors q.

        They are exactly zero on the variables that are not selected.
        """
        return self._by_column(self._fitted.q)

    @property
    def column_standard_coordinates_(self) -> pd.DataFrame:
        """DataFrame of shape (n_columns, n_components): The columns' standard coordinates, q/√c."""
        return self._by_column(ratio(self._fitted.q, np.sqrt(self._fitted.margins.column_masses)))

    @property
    def column_coordinates_(self) -> pd.DataFrame:
        """DataFrame of shape (n_columns, n_components): The principal coordinates, δq/√c."""
        return self.column_standard_coordinates_ * self._fitted.values

    @property
    def column_contributions_(self) -> pd.DataFrame:
        """DataFrame of shape (n_columns, n_components): Each column's share of a component, q²."""
        return self._by_column(self._fitted.q**2)

    @property
    def column_cos2_(self) -> pd.DataFrame:
        """DataFrame of shape (n_columns, n_components): The columns' squared cosines.

        Each is the share of a column's inertia that lies along p, whether it is selected or not.
        """
        return self._by_column(self._column_cosines() ** 2)

    @property
    def variable_contributions_(self) -> pd.DataFrame:
        """DataFrame of shape (n_variables, n_components): Each variable's share of a component.

        It is the sum of the contributions of the variable's columns.
        """
        return self._by_variable(self._fitted.contributions.copy())

    @property
    def selected_variables_(self) -> dict[str, pd.Index]:
        """dict of Index: The variables that each component uses, by decreasing contribution."""
        return self.top_variables(len(self._fitted.labels.variables))

    @documented_by()
    def top_variables(self, count: int = 10) -> dict[str, pd.Index]:
        """List the variables that contribute most to each component.

        Parameters
        ----------
        count : int
            The largest number of variables to list for a component.

        Returns
        -------
        dict of Index
            The first `count` of each component's `selected_variables_`.
        """
        fitted, count = self._fitted, whole_number("count", count)
        return {
            dimension: fitted.labels.variables[fitted.ranking(component, count)]
            for component, dimension in enumerate(fitted.dimensions)
        }

    @property
    def selected_groups_(self) -> dict[str, pd.Index]:
        """dict of Index: The `column_groups` that each sparse component uses, largest first."""
        return dict(self._fitted.selected_groups.get("columns", {}))

    @documented_by()
    def contributions_by(self, groups: Any = None) -> pd.DataFrame:
        """Add up `variable_contributions_` by group.

        Parameters
        ----------
        groups : mapping
            The variables of each group by its name, as `read_groups` returns them. By default they
            are the `column_groups` of the fit.

        Returns
        -------
        DataFrame of shape (n_groups, n_components)
            The sums. A variable counts in full in each of its groups, so overlapping groups can add
            up to more than 1.
        """
        return self._fitted.summed(self._fitted.contributions, groups)

    @property
    def diagnostics_(self) -> pd.DataFrame:
        """DataFrame: How each component was found.

        It gives the order of extraction, the radii, the numbers of selected and tied groups, the
        iterations and passes over the data, whether it converged, and the residuals of its
        constraints.
        """
        return self._fitted.diagnostics.copy()

    @property
    def assessment_(self) -> pd.DataFrame:
        """DataFrame: The `verdict` on each component, with its `cause`, `remedy` and evidence.

        A verdict is "structure", "noise", or one of the artefacts "few rows", "one region", "sex",
        "call rate", "heterozygosity", "batch" and "non-response". "unchecked" means that no
        artefact was found, and that the noise floor was not measured. `note` says what else a
        reader should know.
        """
        return assessment_of(self._fitted)

    @property
    def kernels_(self) -> str:
        """str: How the data was stored and which kernels ran, such as "packed, numba"."""
        return self._fitted.kernels

    @property
    def imputation_(self) -> dict[str, Any] | None:
        """dict or None: What missing="impute" did.

        Its keys are n_components, n_cells, noise (σ²), iterations and converged.
        """
        imputation = self._fitted.imputation
        return None if imputation is None else imputation.summary

    @property
    def n_passes_(self) -> float | None:
        """float or None: For genotypes, how many times the whole fit read the calls.

        It covers the robust weights, the solver and the verdicts. A product with X or Xᵀ is one
        pass, whatever its number of vectors. Reading some of the variants counts by their share.
        """
        return self._fitted.n_passes

    @property
    def relatives_(self) -> pd.DataFrame | None:
        """DataFrame or None: The samples that were set aside, if relatives were looked for.

        Each has its closest `relative` that stayed, their `kinship` and their `relationship`.
        """
        relatives = self._fitted.screening.relatives
        return None if relatives is None else relatives.copy()

    @property
    def outliers_(self) -> pd.DataFrame | None:
        """DataFrame or None: The rows that `outlier_sd` set aside, if it was given.

        Each has its `round`, and the `dimension` and `standard_deviations` of that round's fit.
        """
        outliers = self._fitted.screening.outliers
        return None if outliers is None else outliers.copy()

    @property
    def sample_qc_(self) -> pd.DataFrame | None:
        """DataFrame or None: For genotypes, each sample's `call_rate` and `heterozygosity`.

        The second is the share of its autosomal calls that are heterozygous.
        """
        table = self._fitted.sample_qc
        return None if table is None else table.set_axis(self._fitted.placed_rows).copy()

    @property
    def variant_qc_(self) -> pd.DataFrame | None:
        """DataFrame or None: For genotypes, each variant's `call_rate` and `allele_frequency`.

        The frequency is that of `allele1`. Both count the rows by their weights.
        """
        table, names = self._fitted.variant_qc, self._fitted.labels.variables.rename("variable")
        return None if table is None else table.set_axis(names).copy()

    def _component_results(self) -> dict[str, np.ndarray]:
        """Return the columns that this analysis adds to eigenvalues.csv."""
        return {}

    def _column_results(self) -> list[pd.DataFrame]:
        """Return the tables that this analysis adds to columns.csv."""
        return []

    def _variable_results(self) -> list[pd.DataFrame]:
        """Return the tables of variables.csv, which groups.csv adds up by group."""
        contributions = self.variable_contributions_.add_prefix("contribution_")
        return [
            contributions,
            *([self.eta2_.add_prefix("eta2_")] if hasattr(self, "eta2_") else []),
        ]

    def _summary_results(self) -> dict[str, Any]:
        """Return the entries that this analysis adds to summary.json."""
        return {}

    def _supplementary(self, kind: str) -> dict[str, pd.DataFrame]:
        tables = self._fitted.supplementary.get(kind, {})
        return {name: table.copy() for name, table in tables.items()}

    def _column_cosines(self) -> np.ndarray:
        lengths = np.sqrt(self._fitted.margins.column_inertias)
        return np.clip(ratio(self._fitted.column_gradients(), lengths), -1, 1)

    def _by_row(self, values: np.ndarray) -> pd.DataFrame:
        return self._fitted.table(values, self._fitted.labels.rows)

    def _by_column(self, values: np.ndarray) -> pd.DataFrame:
        names, positions = self._fitted.active_columns
        return self._fitted.table(values.take(positions, axis=1), names)

    def _per_column(self, values: np.ndarray, name: str) -> pd.Series:
        names, positions = self._fitted.active_columns
        return pd.Series(values[positions], names, name=name)

    def _by_variable(self, values: np.ndarray) -> pd.DataFrame:
        return self._fitted.table(values, self._fitted.labels.variables.rename("variable"))


def like_input(X: Any, result: pd.DataFrame) -> Any:
    """Return `result` as a DataFrame if `X` has labels, and otherwise as an array."""
    return result if is_labelled(X) else result.to_numpy(copy=True)


def traits_of(model: Analysis) -> Traits:
    return model._traits


def associations_of(model: Analysis) -> Callable[[int], np.ndarray]:
    """Return a function that says how closely each variable, selected or not, follows an axis."""
    if hasattr(type(model), "eta2_"):
        return model._fitted.correlation_ratios()
    return np.ascontiguousarray(model.column_cos2_.to_numpy().T).__getitem__


def supplementary_of(model: Analysis, kind: str) -> dict[str, pd.DataFrame]:
    """Return the results of the supplementary "levels", "quantities" or "columns"."""
    return model._supplementary(kind)


def column_cosines_of(model: Analysis) -> pd.DataFrame:
    """Return each column's cosine with each component. For a measurement it is a correlation."""
    return model._by_column(model._column_cosines())
