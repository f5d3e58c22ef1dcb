"""What every estimator does, and what every sparse one adds."""

from abc import ABC, abstractmethod
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from smca_accel.data.genotypes import Genotypes
from smca_accel.data.intake import as_table, frame_of, is_labelled
from smca_accel.data.numbers import as_numbers, refuse_cells
from smca_accel.errors import InputError, name_some, one_of, whole_number
from smca_accel.models.fitting import Selection, fit_sparse, settings_of
from smca_accel.models.held_out import shrinkage_factors
from smca_accel.models.imputing.completion import Effort, completed
from smca_accel.models.placing import Placement, Projected, project_rows, shrunk
from smca_accel.models.posing.matching import MIN_OVERLAP, named_as_in_fit
from smca_accel.models.posing.problem import Problem
from smca_accel.models.posing.study import Study, backend_for, weights_of
from smca_accel.models.posing.variant_matching import OUTCOMES, match_variants
from smca_accel.models.results import Results
from smca_accel.models.solution import Baseline, Solution, ratio, share
from smca_accel.models.supplementary import place_columns, place_levels, place_quantities
from smca_accel.solver.component import Settings

UNSEEN_OPTIONS = ("missing", "error")


class Model(Results, ABC):
    n_components: Any
    tol: Any
    max_iter: int
    random_state: Any

    _takes_sparse_matrices: ClassVar[bool] = False
    # Whether a supplementary level is the barycentre of its rows, or lies beyond it as in MCA.
    _levels_are_barycentres: ClassVar[bool] = True

    @abstractmethod
    def fit(self, X: Any, y: Any = None) -> Any:
        """Each analysis lists its own further arguments, which scikit-learn reads."""

    def transform(
        self,
        X: Any,
        *,
        row_groups: Any = None,
        sample_weight: Any = None,
        shrink: bool = True,
        least_squares: bool = False,
        correct_shrinkage: bool = False,
        min_overlap: float = MIN_OVERLAP,
    ) -> Any:
        """Place new rows on the fitted axes. The fitted rows get their `row_coordinates_`.

        Parameters
        ----------
        X : DataFrame, Genotypes or 2-D array, of shape (n_rows, n_variables)
            Named columns may come in any order, and those that the model does not use may be
            absent or extra. An array's columns must be those of the fit.
        row_groups : array of shape (n_rows,), optional
            Needed if the fit kept or dropped rows by group.
        sample_weight : array of shape (n_rows,), optional
            Matters only if the fit selected single rows. By default the mean of the fit's.
        shrink : bool
            False gives a sparse model's plain projections, X q / √r, which need no groups.
        least_squares : bool
            Fit each row's observed cells, so that gaps do not draw it towards the origin.
        correct_shrinkage : bool
            Where variables far outnumber rows, new rows land nearer the origin than fitted ones.
            This scales them back. Do not use it on the fitted rows.
        min_overlap : float
            The least share of the model's variants that new genotypes must have.

        Returns
        -------
        DataFrame of shape (n_rows, n_components), or an array if `X` has no labels.
        """
        if not (isinstance(min_overlap, Real) and 0 <= min_overlap <= 1):
            raise InputError(f"min_overlap must be a share from 0 to 1, not {min_overlap!r}.")
        new = self._project(X, least_squares=least_squares, min_overlap=min_overlap)
        values = shrunk(self._fitted, new, row_groups, sample_weight) if shrink else new.projections
        if correct_shrinkage:
            values = values / self._shrinkage()[:, None]
        return like_input(X, self._fitted.table(values, new.rows))

    def match_variants(self, X: Genotypes) -> pd.Series:
        """What `transform` finds in new genotypes, for each variant that the model uses.

        One of "matched", "flipped" (its alleles are swapped), "strand_flipped", "ambiguous" and
        "absent". The last two count as missing.
        """
        fitted = self._fitted
        if fitted.labels.loci is None or not isinstance(X, Genotypes):
            raise InputError("Variants can be matched only if the fit and X are both genotypes.")
        names, used = fitted.labels.variables, fitted.margins.used_by(fitted.q)
        outcomes = match_variants(names, fitted.labels.loci, X.variants).outcomes
        series = pd.Series(pd.Categorical.from_codes(outcomes, OUTCOMES), names, name="match")
        return series[used & fitted.margins.informative]

    def fit_transform(self, X: Any, y: Any = None, **arguments: Any) -> Any:
        """Fit, and return `row_coordinates_` as `transform` would."""
        return like_input(X, self.fit(X, y, **arguments).row_coordinates_)

    def row_cos2(self, X: Any) -> Any:
        """`row_cos2_` for new rows, which need every variable of the fit."""
        new = self._project(X, distances=True)
        assert new.squared_distances is not None
        cos2 = share(new.projections**2, new.squared_distances)
        return like_input(X, self._fitted.table(cos2, new.rows))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The share of the new rows' inertia that lies along the components."""
        new = self._project(X, distances=True)
        masses = new.sizes * weights_of(sample_weight, new.rows)
        return float(ratio((new.projections**2 @ masses).sum(), masses @ new.squared_distances))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the columns that `transform` returns: dim1, dim2, ..."""
        self._input_names(input_features)
        return self._fitted.dimensions.to_numpy(dtype=object, copy=True)

    def _settings(self) -> Settings:
        whole_number("n_components", self.n_components)
        return settings_of(self.tol, self.max_iter, self.random_state)

    def _imputed(self, problem: Problem, count: int, settings: Settings) -> Problem:
        """`problem`, with its gaps filled if `missing` asks for that: by `count` components."""
        chosen = getattr(self, "impute_components", None)
        if getattr(self, "missing", None) != "impute":
            if chosen is not None:
                raise InputError("impute_components needs missing='impute'. Give both, or neither.")
            return problem
        if chosen is not None:
            count = whole_number("impute_components", chosen, minimum=0)
        return completed(problem, Effort(count, None, settings.max_iter, settings.seed))

    def _keep(self, solution: Solution, problem: Problem, study: Study) -> None:
        """Place the supplementary variables, and make `solution` this model's."""
        given, placed = study.supplementary, {}
        if (frame := given.get("supplementary_categorical")) is not None:
            operator = problem.operator if self._levels_are_barycentres else None
            placed["levels"] = place_levels(frame, solution, operator)
        if (frame := given.get("supplementary_quantitative")) is not None:
            placed["quantities"] = place_quantities(
                frame, solution, bool(getattr(self, "scale", True))
            )
        if (frame := given.get("supplementary_columns")) is not None:
            placed["columns"] = place_columns(frame, solution, study.weights)
        self._solution = replace(solution, supplementary=placed)

    def _shrinkage(self) -> np.ndarray:
        return shrinkage_factors(self._fitted)

    def _project(self, X: Any, **options: Any) -> Projected:
        fitted, unseen = self._fitted, getattr(self, "unseen", "missing")
        one_of("unseen", unseen, UNSEEN_OPTIONS)
        return project_rows(
            fitted,
            named_as_in_fit(X, fitted.inputs, type(self).__name__, self._takes_sparse_matrices),
            backend_for(X),
            Placement(getattr(self, "missing", None) == "error", unseen == "error", **options),
        )

    def _coordinates(self, X: Any) -> tuple[np.ndarray, pd.Index]:
        """The argument of `inverse_transform`, (n_rows, n_components), and its rows' names."""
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
        """The y of `Margins` that has these coordinates, and none on any other axis."""
        margins = self._fitted.margins
        return margins.centres + coordinates @ ratio(self._fitted.q, margins.column_scales)


class SparseModel(Model):
    column_radius: Any
    n_variables: Any
    n_starts: int | None
    solver: str

    # Tuning and stability replace it on their own copies.
    _solve = staticmethod(fit_sparse)

    @property
    def classical_eigenvalues_(self) -> np.ndarray:
        """Those of the same analysis without sparsity."""
        return self._baseline.eigenvalues.copy()

    @property
    def fit_ratio_(self) -> np.ndarray:
        """For each k, the sum of the first k eigenvalues over that of the classical ones."""
        return share(self.eigenvalues_.cumsum(), self._baseline.eigenvalues.cumsum())

    @property
    def zero_ratio_(self) -> np.ndarray:
        """For each k, the share of the column groups that are zero in the first k components."""
        return self._zero_ratio("column", self._baseline.n_column_groups)

    @property
    def row_zero_ratio_(self) -> np.ndarray:
        """The same for the rows, or their groups."""
        return self._zero_ratio("row", self._baseline.n_row_groups)

    @property
    def _baseline(self) -> Baseline:
        assert self._fitted.baseline is not None
        return self._fitted.baseline

    def _zero_ratio(self, side: str, n_groups: int) -> np.ndarray:
        diagnostics = self._fitted.diagnostics
        zeros = (n_groups - diagnostics[f"n_{side}_groups"]) * diagnostics[f"sparse_{side}s"]
        return (zeros / n_groups).expanding().mean().to_numpy()

    def _settings(self) -> Settings:
        whole_number("n_components", self.n_components)
        return settings_of(self.tol, self.max_iter, self.random_state, self.solver, self.n_starts)

    def _fit_sparse(self, problem: Problem, study: Study, settings: Settings, *groups: Any) -> None:
        """`groups` are the last four fields of a `Selection`."""
        problem = self._imputed(problem, self.n_components, settings)
        row_radius = getattr(self, "row_radius", None)
        selection = Selection(self.column_radius, row_radius, self.n_variables, *groups)
        self._keep(
            self._solve(problem, study, self.n_components, selection, settings), problem, study
        )


def like_input(X: Any, result: pd.DataFrame) -> Any:
    """Labels in, labels out."""
    return result if is_labelled(X) else result.to_numpy(copy=True)
