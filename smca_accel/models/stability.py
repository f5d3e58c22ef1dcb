"""How often each variable is selected when the rows change."""

from collections import Counter
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from smca_accel import progress
from smca_accel.data.numbers import ratio
from smca_accel.docstrings import documented_by
from smca_accel.errors import InputError, spell, whole_number
from smca_accel.fit.solution import Solution
from smca_accel.fit.solve import fit_sparse
from smca_accel.fit.sparsity import COLUMN_OPTIONS, Sparsity
from smca_accel.models.fitted import solution_of
from smca_accel.models.parameters import seed_of
from smca_accel.models.resampling import Resampler, with_robust
from smca_accel.solver.component import saving_to

STABLE = 0.8


@dataclass(frozen=True, eq=False)
class Stability:
    """The result of `stability`, for each component that selects variables.

    Attributes
    ----------
    model : estimator
        The fit to all the rows, to which the components of the resamples were matched.
    frequencies : DataFrame of shape (n_variables, n_components)
        The share of the resamples in which the matching component selects each variable.
    group_frequencies : DataFrame or None
        That share for each of the `column_groups` that was ever selected.
    agreement : Series
        The mean correlation of each component's row scores with those of its matches.
    n_resamples : int
        The number of refits.
    """

    model: Any
    frequencies: pd.DataFrame = field(repr=False)
    group_frequencies: pd.DataFrame | None = field(repr=False)
    agreement: pd.Series = field(repr=False)
    n_resamples: int

    @documented_by()
    def stable_variables(self, threshold: float = STABLE) -> dict[str, pd.Index]:
        """List the variables that are selected often.

        Parameters
        ----------
        threshold : float
            The least share of the resamples in which a variable must be selected.

        Returns
        -------
        dict of Index
            The variables of each component, with the most frequent first.
        """
        return {
            dimension: shares[shares >= threshold].sort_values(ascending=False, kind="stable").index
            for dimension, shares in self.frequencies.items()
        }


@documented_by()
def stability(
    model: Any, X: Any, *, n_resamples: int = 40, robust: bool | None = None, **fit_arguments: Any
) -> Stability:
    """Refit a sparse model to random halves of the rows, and count what it selects.

    The halves come in complementary pairs. Each is fitted from new starts, because a start from the
    whole fit would tend to repeat its selection.

    Parameters
    ----------
    model : SparseMCA, SparseCA or SparsePCA
        The model. If it is not fitted to `X` already, a copy of it is.
    X : DataFrame, Genotypes or array of shape (n_rows, n_variables)
        The data.
    n_resamples : int
        The number of halves. Each takes about as long as a fit.
    robust : bool
        Whether the fits are robust. By default they are if `model` is.
    **fit_arguments : dict
        Further arguments of the model's `fit`, such as `column_groups`.

    Returns
    -------
    Stability
        How often each variable was selected.

    Examples
    --------
    >>> import numpy as np, smca_accel as smca
    >>> rng = np.random.default_rng(0)
    >>> table = rng.normal(size=(300, 20))
    >>> table[:, :4] += 2 * rng.normal(size=(300, 1))
    >>> found = smca.stability(smca.SparsePCA(1, n_variables=6), table, n_resamples=10)
    >>> sorted(found.stable_variables(1.0)["dim1"])
    [0, 1, 2, 3]
    """
    model = with_robust(model, robust)
    resampler = Resampler("stability", model, X, fit_arguments)
    n_resamples = whole_number("n_resamples", n_resamples, minimum=2)
    if not model.__sklearn_is_fitted__():
        model = copy(model).fit(X, **fit_arguments)
    whole = solution_of(model)
    _check(model, whole, resampler.rows, fit_arguments)
    ours, rng = _selecting(whole), np.random.default_rng(seed_of(model.random_state))
    counts, agreement = np.zeros((len(ours), len(whole.labels.variables))), np.zeros(len(ours))
    groups: list[Counter[Any]] = [Counter() for _ in ours]
    with progress.task("Resamples", n_resamples) as advance:
        for number in range(n_resamples):
            if number % 2 == 0:
                halves = resampler.folds(2, rng)
            half = _refit(resampler, halves == number % 2, int(rng.integers(2**31)))
            if not half.labels.variables.equals(whole.labels.variables):
                raise InputError("The model was fitted to other variables. Give it the same data.")
            for place, match, correlation in _matches(whole, half):
                counts[place] += half.contributions[match] > 0
                agreement[place] += correlation
                groups[place].update(
                    half.selected_groups.get("columns", {}).get(half.dimensions[match], [])
                )
            advance(1)
    names = whole.dimensions[ours].rename(None)
    by_group = pd.DataFrame(groups, names).T.fillna(0).rename_axis("group") / n_resamples
    return Stability(
        model,
        pd.DataFrame(counts.T / n_resamples, whole.labels.variables.rename("variable"), names),
        by_group if len(by_group) else None,
        pd.Series(agreement / n_resamples, names, name="agreement"),
        n_resamples,
    )


def _check(model: Any, whole: Solution, rows: pd.Index, arguments: dict[str, Any]) -> None:
    if model.solver != "exact" or not len(_selecting(whole)):
        raise InputError(
            "Stability is about the variables that are selected. Give "
            f"{' or '.join(map(spell, COLUMN_OPTIONS))}, with solver='exact'."
        )
    if not whole.labels.rows.equals(rows):
        raise InputError("The model was fitted to other rows. Give it the same data.")
    for key, name in ("columns", "column_groups"), ("rows", "row_groups"):
        if (key in whole.selected_groups) != (arguments.get(name) is not None):
            raise InputError(f"Give stability the same {spell(name)} as the model's fit had.")


def _selecting(solution: Solution) -> np.ndarray:
    return np.flatnonzero(solution.diagnostics["sparse_columns"])


def _refit(resampler: Resampler, training: np.ndarray, seed: int) -> Solution:
    try:
        # Refits are too many to be worth saving.
        with saving_to(None), resampler.prepared(training) as (problem, task):
            sparsity = resampler.scaled(cast(Sparsity, task.sparsity), training)
            settings = replace(task.settings, seed=seed)
            return fit_sparse(problem, task.n_components, sparsity, settings, with_baseline=False)
    except InputError as error:
        raise InputError(f"On half of the rows: {error}") from error


def _matches(whole: Solution, half: Solution) -> list[tuple[int, int, float]]:
    """Pair the components one to one, by the correlation of their projections of the rows."""
    from scipy.optimize import linear_sum_assignment

    masses, theirs = whole.margins.row_masses, _selecting(half)

    def standardised(projections: np.ndarray) -> np.ndarray:
        centred = (projections - (projections @ masses)[:, None]) * np.sqrt(masses)
        return ratio(centred, np.linalg.norm(centred, axis=1, keepdims=True))

    scores = standardised(whole.row_projections[_selecting(whole)])
    correlations = np.abs(scores @ standardised(half.row_projections[theirs]).T)
    pairs = zip(*linear_sum_assignment(correlations, maximize=True), strict=True)
    return [(place, theirs[column], correlations[place, column]) for place, column in pairs]
