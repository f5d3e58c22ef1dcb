"""What analyses and imputers have in common: one record of the fit, and the columns it saw."""

import inspect
from copy import copy
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import pandas as pd

from smca_accel.errors import InputError, name_some


class FitRecord(Protocol):
    @property
    def inputs(self) -> pd.Index:
        """The columns of the fitted table."""


Record = TypeVar("Record", bound=FitRecord)


class Fitted(Generic[Record]):
    _solution: Record

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_solution")

    @property
    def n_features_in_(self) -> int:
        """The number of columns of the fitted table."""
        return len(self._fitted.inputs)

    @property
    def feature_names_in_(self) -> np.ndarray:
        """Their names, if all are text."""
        if self._fitted.inputs.inferred_type != "string":
            raise AttributeError("The fitted table's columns were not all named by text.")
        return self._fitted.inputs.to_numpy(dtype=object, copy=True)

    @property
    def _fitted(self) -> Record:
        if not self.__sklearn_is_fitted__():
            from sklearn.exceptions import NotFittedError

            raise NotFittedError(f"This {type(self).__name__} has no results yet. Call fit first.")
        return self._solution

    def _input_names(self, given: Any) -> np.ndarray:
        """By scikit-learn's rules for `input_features`."""
        count, names = self.n_features_in_, getattr(self, "feature_names_in_", None)
        if given is None:
            given = [f"x{number}" for number in range(count)] if names is None else names
        if names is not None and not np.array_equal(names, given):
            raise InputError(
                f"input_features is not equal to feature_names_in_: {name_some(names)}."
            )
        if len(given) != count:
            raise InputError(f"input_features should have length equal to {count}.")
        return np.asarray(given, dtype=object)


AnyFitted = TypeVar("AnyFitted", bound=Fitted)


def solution_of(model: Fitted[Record]) -> Record:
    return model._fitted


def with_solution(model: AnyFitted, solution: FitRecord) -> AnyFitted:
    """A copy of `model` whose results are those of `solution`."""
    other = copy(model)
    other._solution = solution
    return other


def estimator_of(model: Fitted) -> type[Fitted]:
    """Its class, or for a user's subclass the one of ours that it extends."""
    return next(kind for kind in type(model).__mro__ if kind.__module__.startswith("smca_accel."))


def parameters_of(model: Fitted) -> dict[str, Any]:
    """The arguments of that class's constructor, without importing scikit-learn."""
    names = sorted(inspect.signature(estimator_of(model)).parameters)
    return {name: getattr(model, name) for name in names}


def title_of(kind: type) -> str:
    return kind.__name__.replace("Sparse", "Sparse ").replace("Discriminant", "Discriminant ")
