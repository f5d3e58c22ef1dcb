"""From the parameters of an estimator and the arguments of its `fit` to a `FitTask`."""

from contextvars import ContextVar
from copy import copy
from functools import partial
from typing import Any

from smca_accel.encoding.dataset import Dataset
from smca_accel.encoding.imputation import ImputationSettings, completed
from smca_accel.encoding.problem import Problem
from smca_accel.encoding.robust import RobustOptions
from smca_accel.errors import InputError, spell
from smca_accel.fit.pipeline import Encoder, FitTask, Step
from smca_accel.models.parameters import Given, options_from, settings_from
from smca_accel.solver.component import Settings

_wanted_from: ContextVar[Any] = ContextVar("task_wanted_from", default=None)


def usual_task(given: Given, encoder: Encoder, sparse: bool = False) -> FitTask:
    """Describe a classical fit that fills gaps and takes out covariates, if it is asked to."""
    settings, count = settings_from(given), int(given["n_components"])
    imputing = imputing_steps(given, count, settings)
    others = {
        name: value
        for name, value in given.items()
        if name.startswith(("supplementary_", "covariates"))
    }
    return FitTask(
        Dataset.of(given["X"], given.get("sample_weight"), sparse=sparse, **others),
        encoder,
        count,
        settings,
        steps=[*imputing, Problem.adjusted],
        robust=options_from(RobustOptions, given),
        noise_floor=bool(given.get("noise_floor")),
        weight_kind=given.get("weight_kind"),
    )


def imputing_steps(given: Given, count: int, settings: Settings) -> list[Step]:
    """List the step that fills the gaps, by default with `count` components, if there is one."""
    chosen = given.get("impute_components")
    if given.get("missing") == "impute":
        count = count if chosen is None else int(chosen)
        how = ImputationSettings(count, None, settings.max_iter, settings.seed)
        return [partial(completed, settings=how)]
    if chosen is not None:
        impute = spell("missing='impute'")
        raise InputError(f"{spell('impute_components')} needs {impute}. Give both, or neither.")
    return []


def task_of(model: Any, X: Any, **arguments: Any) -> FitTask:
    """Return the task that `model.fit` would run, without running it.

    This calls `fit`, so that it respects a subclass that overrides that.
    """
    token = _wanted_from.set(other := copy(model))
    try:
        other.fit(X, **arguments)
    except _TaskMade as made:
        return made.args[0]
    finally:
        _wanted_from.reset(token)
    raise InputError(f"The fit of {type(model).__name__} must call that of its base class.")


def hand_over(model: Any, task: FitTask) -> None:
    """Leave the `fit` of `model`, if `task_of` called it."""
    if _wanted_from.get() is model:
        raise _TaskMade(task)


class _TaskMade(BaseException):
    """It is not an Exception, so that a subclass that catches errors lets it pass."""
