"""Refitting a sparse model to some of its rows. It is done through weights, not copies."""

from collections.abc import Callable
from copy import copy
from numbers import Real
from typing import Any

import numpy as np

from smca_accel.data.folds import dealt
from smca_accel.data.intake import as_table, rows_of
from smca_accel.errors import InputError, silenced
from smca_accel.models.base import SparseModel
from smca_accel.models.fitted import solution_of
from smca_accel.models.groups import row_atoms
from smca_accel.models.posing.study import weights_of
from smca_accel.models.solution import Solution


class Resampler:
    """`arguments` are those of the model's `fit`."""

    def __init__(self, purpose: str, model: Any, X: Any, arguments: dict[str, Any]) -> None:
        if not isinstance(model, SparseModel):
            raise InputError(
                f"{purpose} takes a SparseMCA, SparseCA or SparsePCA, and then the data, as in "
                f"{purpose}(SparseMCA(3), data). It got a {type(model).__name__}."
            )
        self._model, self._X, self._arguments = model, X, arguments
        with silenced():
            self.rows = rows_of(as_table(X, sparse=model._takes_sparse_matrices))
            self.weights = weights_of(arguments.get("sample_weight"), self.rows)
            groups = arguments.get("row_groups")
            self._strata = None if groups is None else row_atoms(groups, self.rows).members

    def folds(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Each row's fold. Every row group is spread evenly over them."""
        if (n_rows := np.count_nonzero(self.weights)) < 2 * count:
            raise InputError(
                f"{n_rows:,} rows with weight are too few to divide into {count} parts: "
                f"{2 * count} are needed."
            )
        return dealt(count, self.weights, self._strata, rng)

    def row_radius(self, radius: Any, kept: np.ndarray) -> Any:
        """The radius that is as sparse on the `kept` rows. Groups stay as many, single rows not."""
        if self._strata is not None or isinstance(radius, str):
            return radius
        if isinstance(radius, Real):
            return max(1.0, float(radius) * kept[self.weights > 0].mean() ** 0.5)
        return None if radius is None else [self.row_radius(own, kept) for own in radius]

    def fit(self, kept: np.ndarray, solve: Callable[..., Solution]) -> Solution:
        """`solve` stands in for `fitting.fit_sparse`. The fit gives no notices."""
        model = copy(self._model)
        vars(model)["_solve"] = solve
        with silenced():
            arguments = self._arguments | {"sample_weight": self.weights * kept}
            return solution_of(model.fit(self._X, **arguments))
