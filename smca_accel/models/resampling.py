"""Refitting a sparse model to some of its rows. The others get weight 0, so nothing is copied."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from smca_accel.data.partition import assign_folds
from smca_accel.data.tables import rows_of
from smca_accel.encoding.dataset import weights_of
from smca_accel.encoding.problem import Problem
from smca_accel.errors import InputError, silenced, spell
from smca_accel.fit.groups import row_atoms
from smca_accel.fit.pipeline import FitTask, prepare
from smca_accel.fit.sparsity import Sparsity
from smca_accel.models.analyses.results import RowAnalysis, SparseAnalysis
from smca_accel.models.tasks import task_of


class Resampler:
    """Refits of one model to one table. `arguments` are those of the model's `fit`."""

    def __init__(self, purpose: str, model: Any, X: Any, arguments: dict[str, Any]) -> None:
        if not (isinstance(model, SparseAnalysis) and isinstance(model, RowAnalysis)):
            raise InputError(
                f"{purpose} takes a SparseMCA, SparseCA or SparsePCA, and then the data, as in "
                f"{purpose}(SparseMCA(3), data). It got a {type(model).__name__}."
            )
        self._model, self._X, self._arguments = model, X, arguments
        with silenced():
            dataset = task_of(model, X, **arguments).screened().dataset
            self.rows, self._screening = rows_of(dataset.table), dataset.screening
            # A relative among the held-out rows would make a family look like structure.
            stays = self._screening.stays(self.rows)
            self.weights = stays * weights_of(arguments.get("sample_weight"), self.rows)
            groups = arguments.get("row_groups")
            self._strata = None if groups is None else row_atoms(groups, self.rows).members

    def folds(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return each row's fold. Every row group is spread evenly over them."""
        if (n_rows := np.count_nonzero(self.weights)) < 2 * count:
            raise InputError(
                f"{n_rows:,} rows with weight are too few to divide into {count} parts: "
                f"{2 * count} are needed."
            )
        return assign_folds(count, self.weights, self._strata, rng)

    def scaled(self, sparsity: Sparsity, training: np.ndarray) -> Sparsity:
        """Return limits that are as sparse on the training rows as `sparsity` is on all."""
        return replace(sparsity, row_radius=self._row_radius(sparsity.row_radius, training))

    def _row_radius(self, radius: Any, training: np.ndarray) -> Any:
        """Scale the radius of single rows with their number. Groups keep theirs."""
        if self._strata is not None or isinstance(radius, str):
            return radius
        if isinstance(radius, Real):
            return max(1.0, float(radius) * training[self.weights > 0].mean() ** 0.5)
        return None if radius is None else [self._row_radius(value, training) for value in radius]

    @contextmanager
    def prepared(self, training: np.ndarray) -> Iterator[tuple[Problem, FitTask]]:
        """Prepare the fit of the training rows, and give no notices inside the `with` block."""
        with silenced():
            arguments = self._arguments | {"sample_weight": self.weights * training}
            task = task_of(self._model, self._X, **arguments).sharing(self._screening)
            with prepare(task) as problem:
                yield problem, task


def with_robust(model: Any, robust: bool | None) -> Any:
    """Return the model or, if it differs in `robust`, a copy with that value that is not fitted."""
    if robust is None or robust == getattr(model, "robust", False):
        return model
    if not hasattr(model, "robust"):
        raise InputError(f"{spell('robust')} applies only to an MCA or a PCA. Leave it out.")
    other = copy(model)
    other.robust = robust
    vars(other).pop("_solution", None)
    return other
