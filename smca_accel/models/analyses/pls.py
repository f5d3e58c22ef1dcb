"""Partial least squares: the variables of one table that go with the traits of another."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from smca_accel.backend import from_device
from smca_accel.data.chromosomes import has_places
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.labels import aligned_table, as_list, from_polars
from smca_accel.data.memberships import Nested
from smca_accel.data.numbers import ratio
from smca_accel.data.tables import Table, as_table, columns_of, frame_of, rows_of
from smca_accel.docstrings import documented_by
from smca_accel.encoding.categorical import encode_categorical
from smca_accel.encoding.dataset import (
    Dataset,
    backend_for,
    covariates_of,
    fields_of,
    positions_of,
    weights_of,
)
from smca_accel.encoding.levels import LevelOptions
from smca_accel.encoding.measurements import MeasurementOptions, encode_measurements
from smca_accel.encoding.mixed import SCALED, MixedOptions, encode_mixed
from smca_accel.encoding.problem import Problem
from smca_accel.errors import (
    InputError,
    Rank,
    counted,
    name_some,
    notify,
    silenced,
    spell,
    whole_number,
)
from smca_accel.fit.matching import named_as_in_fit
from smca_accel.fit.new_rows import (
    Placement,
    Projected,
    new_covariates,
    project_rows,
    reconstituted,
)
from smca_accel.fit.pipeline import fitting
from smca_accel.fit.solution import Solution
from smca_accel.fit.sparsity import Sparsity
from smca_accel.fit.two_table_tests import assessed
from smca_accel.fit.two_tables import Pair, TwoTables, paired
from smca_accel.models.analyses.base import Analysis, like_input
from smca_accel.models.analyses.mca import MCA
from smca_accel.models.analyses.pca import PCA
from smca_accel.models.fitted import Fitted, with_solution
from smca_accel.models.parameters import (
    AUTOSOMES_ONLY,
    CATEGORICAL,
    MAX_ITER,
    N_COMPONENTS,
    RANDOM_STATE,
    TOL,
    Given,
    among,
    checked_parameters,
    estimator,
    options_from,
    parameter,
    true_or_false,
)
from smca_accel.models.tasks import task_of, usual_task

# The later axes are usually noise, which converges slowly and need not be exact.
_ANCESTRY_TOLERANCE = 1e-3


@dataclass(eq=False, repr=False)
class BasePLS(Fitted[TwoTables]):
    n_components: int = N_COMPONENTS(default=2)
    whiten: bool = parameter(
        False,
        "bool",
        "Whether to make the traits uncorrelated first, which gives redundancy analysis. It helps "
        "to find variables that act on only some of the traits.",
        true_or_false,
    )
    categorical: Any = CATEGORICAL(
        description="Columns of numbers, in either table, to take as labels."
    )
    genotypes: str = parameter(
        "dosages",
        '{"dosages", "levels"}',
        "How a cohort is coded: as dosages that have unit variance once the covariates are taken "
        "out, or as three levels, as in an MCA.",
        among(("dosages", "levels")),
    )
    n_ancestry_axes: int = parameter(
        0,
        "int",
        "For a cohort, how many axes of a robust PCA join the covariates. Its relatives are then "
        "set aside too. Ten is usual.",
        partial(whole_number, minimum=0),
    )
    autosomes_only: bool | None = AUTOSOMES_ONLY(
        description="Whether variants on sex chromosomes and in organelles get no weight."
    )
    n_permutations: int = parameter(
        99,
        "int",
        "The number of permutations in each component's test. With 0 there is no test, and no "
        "held-out correlation.",
        partial(whole_number, minimum=0),
    )
    tol: float = TOL(default=1e-10, description="The convergence tolerance.")
    max_iter: int = MAX_ITER(
        default=2000, description="The largest number of iterations for one component."
    )
    random_state: Any = RANDOM_STATE()

    def _fit(self, arguments: Given) -> Self:
        with self._paired(arguments) as (pair, ancestry):
            fit = assessed(pair, pair.solve(), self.n_permutations)
        self._solution = replace(fit, ancestry=ancestry)
        return self

    @contextmanager
    def _paired(self, arguments: Given) -> Iterator[tuple[Pair, Solution | None]]:
        given = checked_parameters(self) | dict(arguments)
        if 0 < self.n_permutations < 19:
            raise InputError(
                f"{spell('n_permutations')} must be 0, or at least 19 for a test at 5%."
            )
        table = as_table(given["X"])
        traits = _traits_of(given.get("y") if given.get("Y") is None else given["Y"], table)
        positions_of(
            self.categorical, columns_of(table).union(traits.columns, sort=False), "categorical"
        )
        weights = weights_of(given.get("sample_weight"), traits.index)
        if count := int((is_empty := traits.isna().all(axis=1).to_numpy() & (weights > 0)).sum()):
            notify(f"No weight for the {counted(count, 'row')} with no trait.")
        given["sample_weight"], ancestry = weights * ~is_empty, None
        if self.n_ancestry_axes:
            ancestry = self._with_ancestry(table, given)
        elif isinstance(table, Genotypes) and given.get("covariates") is None:
            notify(
                "No ancestry is taken out, so a trait that differs between populations will seem "
                f"to have a genetic component. Give {spell('n_ancestry_axes')}, such as 10.",
                rank=Rank.VERDICT,
            )
        if self.autosomes_only and not (
            isinstance(table, Genotypes) and has_places(table.variants)
        ):
            given["autosomes_only"] = None
        x_task = replace(usual_task(given, self._encode), sparsity=options_from(Sparsity, given))
        fields = traits, traits.columns, x_task.dataset.weights, x_task.dataset.largest_weight
        dataset = Dataset(*fields, x_task.dataset.backend, {}, x_task.dataset.covariates)
        with paired(x_task, replace(x_task, dataset=dataset, robust=None), self.whiten) as pair:
            yield pair, ancestry

    def _with_ancestry(self, cohort: Table, given: dict[str, Any]) -> Solution:
        """Add the axes to the covariates in `given`, and take the relatives' weight away."""
        if not isinstance(cohort, Genotypes):
            raise InputError(f"{spell('n_ancestry_axes')} applies to genotypes. Leave it out.")
        if (n_rows := np.count_nonzero(given["sample_weight"])) < 3 * self.n_ancestry_axes:
            raise InputError(
                f"{n_rows} samples are too few to take {self.n_ancestry_axes} axes of ancestry out "
                f"of. Lower {spell('n_ancestry_axes')}."
            )
        options: Any = {
            "robust": True,
            "tol": _ANCESTRY_TOLERANCE,
            "random_state": self.random_state,
        }
        model = PCA(self.n_ancestry_axes, **options)
        task = task_of(model, cohort, sample_weight=given["sample_weight"])
        with silenced(), fitting(replace(task, is_assessed=False)) as (_, solution):
            axes = solution.table(solution.row_coordinates, solution.labels.rows)
        given["covariates"] = _joined(given.get("covariates"), axes, cohort)
        stays = solution.screening.stays(axes.index)
        given["sample_weight"] = given["sample_weight"] * stays
        if len(relatives := axes.index[~stays]):
            notify(f"Set aside {counted(len(relatives), 'relative')}: {name_some(relatives, 3)}.")
        if solution.screening.row_weights is not None:
            notify(
                "Too many samples are related for them to be set aside. The tests take them as "
                "independent, so any heritable trait can give a significant component, whichever "
                "variants are selected.",
                rank=Rank.VERDICT,
            )
        return solution

    def _encode(self, dataset: Dataset) -> Problem:
        """Code labels as an MCA does, measurements as a PCA does, and both together as a FAMD."""
        if isinstance(dataset.table, Genotypes):
            measured = np.array([self.genotypes == "dosages"])
        else:
            mixed = MixedOptions(
                [name for name in as_list(self.categorical) if name in dataset.inputs]
            )
            measured = mixed.measured(dataset)
        if measured.all():
            return encode_measurements(dataset, MeasurementOptions(True, "mean", None, None))
        if measured.any():
            return encode_mixed(dataset, mixed)
        return encode_categorical(dataset, LevelOptions())

    @documented_by(Analysis.transform)
    def transform(self, X: Any, Y: Any = None, *, covariates: Any = None) -> Any:
        """Compute the scores of new rows.

        Parameters
        ----------
        Y : DataFrame or array of shape (n_rows, n_traits)
            Their traits, if the scores of those are wanted too.

        Returns
        -------
        DataFrame of shape (n_rows, n_components), or a pair of them
            The scores of `X`, and those of any `Y`. They are arrays if `X` has no labels.
        """
        fit = self._fitted
        new, covariates = self._project(X, covariates)
        scores = like_input(X, fit.x.table(new.projections, new.rows))
        if Y is None:
            return scores
        traits = named_as_in_fit(
            _traits_of(Y, as_table(X)), fit.y.inputs, type(self).__name__, False
        )
        placed = project_rows(
            fit.y, traits, backend_for(X), Placement(False, False, covariates=covariates)
        )
        return scores, like_input(X, fit.y.table(placed.projections, new.rows))

    @documented_by(Dataset)
    def fit_transform(self, X: Any, y: Any = None, **arguments: Any) -> Any:
        """Fit the model, and return the scores of `X`.

        Parameters
        ----------
        y : DataFrame or array of shape (n_rows, n_traits)
            The traits.
        **arguments : dict
            Further arguments of `fit`.

        Returns
        -------
        DataFrame of shape (n_rows, n_components)
            `x_scores_`, as an array if `X` has no labels.
        """
        return like_input(X, self.fit(X, y, **arguments).x_scores_)  # type: ignore[attr-defined]

    @documented_by(transform)
    def predict(self, X: Any, *, covariates: Any = None) -> Any:
        """Predict the traits of new rows, by regression on their scores and covariates.

        Returns
        -------
        DataFrame of shape (n_rows, n_traits)
            The value of each measurement, and the likeliest level of each trait of labels. It is an
            array if `X` has no labels.
        """
        y, new = self._fitted.y, self._project(X, covariates)[0]
        known = [new.projections] if new.covariates is None else [new.covariates, new.projections]
        values = reconstituted(replace(y, q=self._fitted.slopes), np.vstack(known).T)
        return like_input(X, _decoded(y, values).set_axis(new.rows))

    @documented_by(transform, fit_transform)
    def score(self, X: Any, y: Any, *, covariates: Any = None) -> float:
        """Measure how well the components hold in new rows.

        Returns
        -------
        float
            The correlation between the scores of the two tables, averaged over the components.
        """
        both = (
            np.asarray(scores) for scores in BasePLS.transform(self, X, y, covariates=covariates)
        )
        first, second = (scores - scores.mean(axis=0) for scores in both)
        lengths = np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0)
        return float(ratio((first * second).sum(axis=0), lengths).mean())

    get_feature_names_out = Analysis.get_feature_names_out

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.target_tags.required = tags.target_tags.multi_output = True
        return tags

    def _project(self, X: Any, covariates: Any) -> tuple[Projected, pd.DataFrame | None]:
        fit, backend = self._fitted, backend_for(X)
        table = named_as_in_fit(X, fit.inputs, type(self).__name__, sparse=False)
        if fit.ancestry is not None and fit.x.adjustment is not None:
            placed = project_rows(fit.ancestry, table, backend, Placement(False, False))
            others = fit.x.adjustment.names[: -len(placed.projections)]
            if covariates is None and len(others) and others.isin(fields_of(table)).all():
                covariates = others
            covariates = _joined(
                covariates, fit.ancestry.table(placed.projections, placed.rows), table
            )
        covariates = new_covariates(fit.x, table, covariates)
        return project_rows(
            fit.x, table, backend, Placement(False, False, covariates=covariates)
        ), covariates

    @property
    def n_components_(self) -> int:
        """int: The number of components that were found."""
        return len(self._fitted.values)

    @property
    def n_iter_(self) -> int:
        """int: The largest number of iterations that a component took."""
        return int(self._fitted.x.diagnostics["iterations"].max())

    @property
    def eigenvalues_(self) -> np.ndarray:
        """ndarray of shape (n_components,): The squared covariance δ² of each pair of scores."""
        return self._fitted.values**2

    @property
    def explained_inertia_ratio_(self) -> np.ndarray:
        """ndarray of shape (n_components,): Each eigenvalue over the sum of the squares of YᵀX."""
        return self.eigenvalues_ / self._fitted.total_inertia

    @property
    def assessment_(self) -> pd.DataFrame:
        """DataFrame: The `verdict` on each component, with its `cause` and the evidence.

        A component is "structure" if its permutation `p_value` is at most 0.05, and its
        `held_out_correlation` is over one standard error. The `fitted_correlation` is high even for
        noise.
        """
        assert self._fitted.assessment is not None
        return self._fitted.assessment.copy()

    @property
    def diagnostics_(self) -> pd.DataFrame:
        """DataFrame: How each component was found. Its rows are the traits, and its columns X's."""
        return self._fitted.x.diagnostics.copy()

    @property
    def x_vectors_(self) -> pd.DataFrame:
        """DataFrame of shape (n_columns, n_components): The orthonormal vectors q of X."""
        return self._side("x").column_vectors_

    @property
    def y_vectors_(self) -> pd.DataFrame:
        """DataFrame of shape (n_columns, n_components): The orthonormal vectors p of the traits."""
        return self._side("y").column_vectors_

    @property
    def x_coordinates_(self) -> pd.DataFrame:
        """DataFrame of shape (n_columns, n_components): The principal coordinates, δq/√c."""
        return self._side("x").column_coordinates_

    @property
    def y_coordinates_(self) -> pd.DataFrame:
        """DataFrame of shape (n_columns, n_components): The principal coordinates, δp/√c."""
        return self._side("y").column_coordinates_

    @property
    def x_scores_(self) -> pd.DataFrame:
        """DataFrame of shape (n_rows, n_components): The rows' scores on X, Xq/√r."""
        return self._side("x").row_coordinates_

    @property
    def y_scores_(self) -> pd.DataFrame:
        """DataFrame of shape (n_rows, n_components): The rows' scores on the traits, Yp/√r."""
        return self._side("y").row_coordinates_

    @property
    def x_contributions_(self) -> pd.DataFrame:
        """DataFrame of shape (n_variables, n_components): Each variable's share of a component."""
        return self._side("x").variable_contributions_

    @property
    def y_contributions_(self) -> pd.DataFrame:
        """DataFrame of shape (n_traits, n_components): Each trait's share of a component."""
        return self._side("y").variable_contributions_

    @property
    def selected_variables_(self) -> dict[str, pd.Index]:
        """dict of Index: The variables that each component uses, by decreasing contribution."""
        return self._side("x").selected_variables_

    @property
    def selected_traits_(self) -> dict[str, pd.Index]:
        """dict of Index: The traits that each component uses, by decreasing contribution."""
        return self._side("y").selected_variables_

    @property
    def selected_groups_(self) -> dict[str, pd.Index]:
        """dict of Index: The `column_groups` that each sparse component uses, largest first."""
        return self._side("x").selected_groups_

    def _side(self, name: str) -> MCA:
        """Return one table's part as an analysis, whose results are labelled as any other's."""
        fit = self._fitted
        solution = replace(getattr(fit, name), q=getattr(fit, f"{name}_vectors"), values=fit.values)
        return with_solution(MCA(), solution)


@estimator
class PLS(BasePLS):
    """Find the scores of two tables that covary most, and test them.

    It is the singular value decomposition of YᵀX. A table of labels is coded as in an MCA, one of
    measurements as in a PCA, and a mixed one as in a FAMD. So this is PLS correlation, PLS-CA or
    co-inertia analysis and, with `whiten`, redundancy analysis.

    References
    ----------
    Beaton, Dunlop and Abdi (2016). Partial least squares correspondence analysis. Psychological
    Methods 21(4), 621-651.

    Dolédec and Chessel (1994). Co-inertia analysis. Freshwater Biology 31(3), 277-294.

    Examples
    --------
    >>> import numpy as np
    >>> X, noise = np.random.default_rng(0).normal(size=(2, 100, 3))
    >>> PLS(1).fit(X, X[:, :1] + noise).assessment_["verdict"].tolist()
    ['structure']
    """

    @documented_by(Dataset)
    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        Y: Any = None,
        covariates: Any = None,
        sample_weight: Any = None,
    ) -> Self:
        """Fit the model to two tables with the same rows.

        Parameters
        ----------
        y : DataFrame, Series or array of shape (n_rows, n_traits)
            The traits: labels, numbers or both. A gap takes its trait's mean or frequencies.
        Y : DataFrame, Series or array of shape (n_rows, n_traits)
            Another name for `y`.

        Returns
        -------
        self
            The fitted model.
        """
        return self._fit(locals())


@estimator
class SparsePLS(BasePLS):
    """PLS whose components each use a few variables, and a few traits.

    The vectors of each table stay orthogonal. `PLS` says how the tables are coded.

    References
    ----------
    Witten, Tibshirani and Hastie (2009). A penalized matrix decomposition, with applications to
    sparse principal components and canonical correlation analysis. Biostatistics 10(3), 515-534.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100, 30))
    >>> Y = rng.normal(size=(100, 3)) + X[:, [4]] + X[:, [7]]
    >>> sorted(SparsePLS(1, n_variables=2).fit(X, Y).selected_variables_["dim1"])
    [4, 7]
    """

    n_variables: int | Sequence[int | None] | None = parameter(
        None,
        "int, or sequence with one value for each component",
        "The number of variables of X, or of its column groups, that each component selects.",
    )
    n_traits: int | Sequence[int | None] | None = parameter(
        None,
        "int, or sequence with one value for each component",
        "The number of traits that each component selects. By default it uses them all.",
    )
    tol: float = TOL(default=1e-8, description="The convergence tolerance.")

    @documented_by(PLS.fit, Sparsity)
    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        Y: Any = None,
        column_groups: Mapping[Any, Any] | Nested | None = None,
        covariates: Any = None,
        sample_weight: Any = None,
    ) -> Self:
        """Fit the model to two tables with the same rows.

        Returns
        -------
        self
            The fitted model.
        """
        return self._fit(locals())


def side_of(model: BasePLS, name: str) -> MCA:
    return model._side(name)


def _traits_of(Y: Any, table: Table) -> pd.DataFrame:
    if Y is None:
        raise InputError("PLS requires y to be passed, but the target y is None. Give the traits.")
    if not isinstance(Y := from_polars(from_device(Y)), pd.Series | pd.DataFrame | Genotypes):
        Y = np.asarray(Y, dtype=getattr(Y, "dtype", object))
    return aligned_table(
        frame_of(as_table(pd.DataFrame(Y) if np.ndim(Y) == 1 else Y)), rows_of(table), "traits"
    )


def _joined(covariates: Any, axes: pd.DataFrame, table: Table) -> pd.DataFrame:
    given = None if covariates is None else covariates_of(covariates, table)
    return pd.concat([given, axes.rename(columns=lambda name: f"ancestry {name}")], axis=1)


def _decoded(solution: Solution, values: np.ndarray) -> pd.DataFrame:
    """Turn the values y of `Margins` into the table's numbers and likeliest levels."""
    labels, coding, columns = solution.labels, solution.coding, {}
    of_numbers = getattr(coding, "parts", {}).get(SCALED, coding)
    owners, n_measured = solution.margins.variable_of_column[labels.positions], 0
    for number, name in enumerate(labels.variables):
        part = values[:, labels.positions[owners == number]]
        if coding.table_levels and coding.table_levels[number]:
            columns[name] = labels.columns.get_level_values(1)[owners == number][
                part.argmax(axis=1)
            ]
        else:
            columns[name] = (
                of_numbers.moments.means[n_measured] + of_numbers.scales[n_measured] * part[:, 0]
            )
            n_measured += 1
    return pd.DataFrame(columns)
