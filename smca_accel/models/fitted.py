"""What analyses and imputers share: one record of the fit, and the columns that it saw."""

import inspect
from copy import copy
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import pandas as pd

from smca_accel.data.labels import as_list
from smca_accel.encoding.coding import Shapes
from smca_accel.errors import InputError, name_some


class FitRecord(Protocol):
    @property
    def inputs(self) -> pd.Index:
        """The columns of the fitted table."""

    def expected_shapes(self) -> Shapes:
        """List the shapes that its arrays must have if they belong together."""


Record = TypeVar("Record", bound=FitRecord)


class Fitted(Generic[Record]):
    _solution: Record

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_solution")

    def __sklearn_tags__(self) -> Any:
        """This serves the classes of `models.estimators`, which add scikit-learn's bases."""
        return super().__sklearn_tags__()  # type: ignore[misc]

    @property
    def n_features_in_(self) -> int:
        """int: The number of columns of the fitted table."""
        return len(self._fitted.inputs)

    @property
    def feature_names_in_(self) -> np.ndarray:
        """ndarray of shape (n_variables,): The names of the fitted columns, if all are text."""
        if self._fitted.inputs.inferred_type != "string":
            raise AttributeError("The fitted table's columns were not all named by text.")
        return self._fitted.inputs.to_numpy(dtype=object, copy=True)

    @property
    def _fitted(self) -> Record:
        if not self.__sklearn_is_fitted__():
            from sklearn.exceptions import NotFittedError

            raise NotFittedError(f"This {type(self).__name__} has no results yet. Call fit first.")
        return self._solution

    def _input_names(self, input_features: Any) -> np.ndarray:
        """Return the names of the fitted columns, and check them by scikit-learn's rules."""
        count, named = self.n_features_in_, self._fitted.inputs.inferred_type == "string"
        names = self.feature_names_in_ if named else None
        if input_features is None:
            input_features = [f"x{number}" for number in range(count)] if names is None else names
        if names is not None and not np.array_equal(names, input_features):
            raise InputError(
                f"input_features is not equal to feature_names_in_: {name_some(names)}."
            )
        if len(input_features) != count:
            raise InputError(f"input_features should have length equal to {count}.")
        return np.asarray(input_features, dtype=object)


AnyFitted = TypeVar("AnyFitted", bound=Fitted)


def solution_of(model: Fitted[Record]) -> Record:
    return model._fitted


def with_solution(model: AnyFitted, solution: FitRecord) -> AnyFitted:
    """A copy of `model` whose results are those of `solution`."""
    other = copy(model)
    other._solution = solution
    return other


def estimator_of(model: Fitted) -> type[Fitted]:
    """Return the model's class or, for a user's subclass, the class of ours that it extends."""
    return next(kind for kind in type(model).__mro__ if kind.__module__.startswith("smca_accel."))


def parameters_of(model: Fitted) -> dict[str, Any]:
    """Return the model's parameters, as `get_params` does but without importing scikit-learn."""
    names = sorted(inspect.signature(estimator_of(model)).parameters)
    return {name: getattr(model, name) for name in names}


def title_of(kind: type) -> str:
    return kind.__name__.replace("Sparse", "Sparse ").replace("Discriminant", "Discriminant ")


def dimension_number(model: Any, dimension: Any) -> int:
    """Return the position of a dimension, which is 0 for 1 or "dim1"."""
    names = list(model._fitted.dimensions)
    if (
        dimension_name := dimension if isinstance(dimension, str) else f"dim{dimension}"
    ) not in names:
        raise InputError(f"The model has no dimension {dimension!r}. It has {name_some(names)}.")
    return names.index(dimension_name)


def dimension_numbers(model: Any, dimensions: Any) -> np.ndarray:
    """Return the positions of some dimensions in order, or of all if they are None."""
    wanted = model._fitted.dimensions if dimensions is None else as_list(dimensions)
    if not len(wanted):
        raise InputError("dimensions is empty. Name a component, or leave it out.")
    return np.unique([dimension_number(model, dimension) for dimension in wanted])
