"""Choosing the sparsity."""

from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.errors import InputError, notify, one_of, whole_number
from smca_accel.models.choosing.grids import Grid, Setting, with_value
from smca_accel.models.choosing.resampling import Resampler
from smca_accel.models.choosing.scoring import PathFit, Score, Split
from smca_accel.models.fitting import Selection, seed_of
from smca_accel.models.posing.problem import Problem
from smca_accel.models.posing.study import Study
from smca_accel.models.solution import Solution
from smca_accel.solver.component import Settings

RULES = {
    "held_out": "the sparsest setting at which the held-out inertia levels off",
    "sparsity_index": "the largest sparsity index, which is the fit ratio times the zero ratio",
}
# The best of twenty settings passes two standard errors by chance too often.
_CLEAR = 3
# Held-out inertia has levelled off if this many times the variables add less than this share of
# it, or than the gain's standard error. Its maximum would not do: dense ancestry always wins.
_LOOK_AHEAD, _SMALL_GAIN = 3, 0.03


@dataclass(frozen=True, eq=False)
class Tuning:
    """What `tune` found.

    Attributes
    ----------
    model : estimator
        Fitted to all the rows at the chosen setting.
    best : dict
        That setting, such as {"n_variables": 50}.
    rule : {"held_out", "sparsity_index"}
    reason : str
        Why it chose that setting, in words.
    curve : DataFrame
        A line per setting: its values, `n_selected`, `fit_ratio`, `zero_ratio`, `sparsity_index`,
        `held_out_inertia` (a share), its `standard_error`, and whether it was `chosen`. These
        are of the tuned components alone. An infeasible setting has NaN.
    path : list
        For each line of `curve`, None or its `eigenvalues`, `contributions` and `row_projections`.
    """

    model: Any
    best: dict[str, Any]
    rule: str
    reason: str = field(repr=False)
    curve: pd.DataFrame = field(repr=False)
    path: list[PathFit | None] = field(repr=False)


def tune(
    model: Any,
    X: Any,
    *,
    n_variables: Any = None,
    column_radius: Any = None,
    row_radius: Any = None,
    rule: str | None = None,
    n_folds: int = 5,
    n_splits: int = 1,
    **fit_arguments: Any,
) -> Tuning:
    """Follow a path of sparsities, choose one, and fit a copy of `model` there.

    Parameters
    ----------
    model : SparseMCA, SparseCA or SparsePCA
        If it has a value per component, those that are "auto" are tuned; or if none is, those
        that are not None.
    X : DataFrame, 2-D array or Genotypes, of shape (n_rows, n_variables)
    n_variables, column_radius, row_radius : list of values, or "auto"
        What to try. Rows and columns together try every pair. By default n_variables is "auto":
        twelve counts, then eight more near the best of those.
    rule : {"held_out", "sparsity_index"}, optional
        By default the first, or the second if `row_radius` is tuned, since sparse rows do not
        change how new ones are scored.
    n_folds, n_splits : int
        The rows are dealt into `n_folds` folds, of which `n_splits` are held out in turn.
    **fit_arguments
        For the model's `fit`, such as `column_groups`.

    Examples
    --------
    >>> import numpy as np, smca_accel as smca
    >>> rng = np.random.default_rng(0)
    >>> table = rng.normal(size=(300, 20))
    >>> table[:, :4] += 2 * rng.normal(size=(300, 1))
    >>> smca.tune(smca.SparsePCA(1), table).best
    {'n_variables': 4}
    """
    resampler = Resampler("tune", model, X, fit_arguments)
    grid = Grid.of(
        model, n_variables=n_variables, column_radius=column_radius, row_radius=row_radius
    )
    if rule is None:
        rule = "sparsity_index" if "row_radius" in grid.asked else "held_out"
    one_of("rule", rule, RULES)
    if model.solver != "exact":
        raise InputError("Tuning needs solver='exact', whose zeros can be counted.")
    if whole_number("n_splits", n_splits) > whole_number("n_folds", n_folds, minimum=2):
        raise InputError(f"n_splits can be at most n_folds, which is {n_folds}. Lower it.")
    folds = resampler.folds(n_folds, np.random.default_rng(seed_of(model.random_state)))
    search = _Search(resampler, grid, rule)
    for fold in range(n_splits):
        search.add_split(folds != fold)

    curve = search.curve()
    place = search.choice()
    exception = _report(curve, place, search.chance_inertia)
    reason = exception if exception and rule == "held_out" else RULES[rule]
    fitted, best = copy(model), search.settings[place]
    for name, value in best.items():
        setattr(fitted, name, with_value(getattr(model, name), value))
    fitted.fit(X, **fit_arguments)
    path = [own and own.fit for own in search.scores[0]]
    return Tuning(fitted, best, rule, reason, curve.assign(chosen=curve.index == place), path)


class _Search:
    def __init__(self, resampler: Resampler, grid: Grid, rule: str) -> None:
        self._resampler, self._grid, self._rule = resampler, grid, rule
        self.settings: list[Setting] = []
        # By split: a score for each setting; and the held-out rows' masses, with their inertia.
        self.scores: list[list[Score | None]] = []
        self._masses: list[np.ndarray] = []
        self._inertia = 0.0

    def add_split(self, kept: np.ndarray) -> None:
        def solve(
            problem: Problem, study: Study, count: int, selection: Selection, settings: Settings
        ) -> Solution:
            split = Split(self._resampler, kept, problem, count, selection)
            self.settings = self.settings or self._grid.coarse(split.rows, split.columns)
            split.anchor(self.settings, study, settings)
            self.chance_inertia = split.chance_inertia
            self.scores.append(split.scores(self.settings))
            self._masses.append(split.masses)
            self._inertia += split.masses @ split.solution.squared_distances
            if len(self.scores) == 1:
                self._refine(split)
            return split.solution

        self._resampler.fit(kept, solve)

    def curve(self) -> pd.DataFrame:
        lines = [self._line(line) for line in range(len(self.settings))]
        if not any(lines):
            raise InputError("No setting that was tried is feasible. Try larger values.")
        return pd.DataFrame(self.settings).join(pd.DataFrame(lines))

    def choice(self) -> int:
        curve = self.curve().dropna()
        if self._rule == "sparsity_index":
            return int(curve["sparsity_index"].idxmax())
        inertias, errors = curve["held_out_inertia"].to_numpy(), curve["standard_error"].to_numpy()
        # The square of a radius grows as a count does.
        powers = [1 if name == "n_variables" else 2 for name in self._grid.asked]
        sizes = (curve[list(self._grid.asked)].to_numpy(dtype=float) ** powers).prod(axis=1)
        following = np.where(sizes > sizes[:, None], sizes, np.inf).min(axis=1)
        reach = np.maximum(_LOOK_AHEAD * sizes, following)
        ahead = np.where(sizes <= reach[:, None], inertias, 0).argmax(axis=1)
        squares = np.array([self._squares(line) for line in curve.index])
        doubts = [self._error(own) for own in squares[ahead] - squares]
        level = inertias[ahead] - inertias <= np.maximum(doubts, _SMALL_GAIN * inertias)
        # Before a signal shows, the curve is level too.
        clear = level & _is_clear(inertias, errors, self.chance_inertia)
        if not clear.any():
            clear = inertias >= (inertias - errors)[inertias.argmax()]
        return int(curve.index[np.where(clear, sizes, np.inf).argmin()])

    def _refine(self, split: Split) -> None:
        best = self.choice()
        if more := self._grid.fine(self.settings, best, self._rule != "held_out"):
            pairs = zip(self.settings + more, self.scores[0] + split.scores(more), strict=True)
            ordered = sorted(pairs, key=lambda pair: list(pair[0].values()))
            self.settings, self.scores = [s for s, _ in ordered], [[own for _, own in ordered]]

    def _line(self, line: int) -> dict[str, float]:
        scores = [own for split in self.scores if (own := split[line])]
        if len(scores) < len(self.scores):
            return {}
        squares = self._squares(line)
        return {
            "n_selected": scores[0].n_selected,
            "fit_ratio": float(np.mean([own.fit_ratio for own in scores])),
            "zero_ratio": float(np.mean([own.zero_ratio for own in scores])),
            "sparsity_index": float(np.mean([own.fit_ratio * own.zero_ratio for own in scores])),
            "held_out_inertia": np.hstack(self._masses) @ squares,
            "standard_error": self._error(squares),
        }

    def _squares(self, line: int) -> np.ndarray:
        """Each row's in each split, over the held-out inertia."""
        squares = [own.squares for split in self.scores if (own := split[line])]
        return np.hstack(squares) / (self._inertia or 1.0)

    def _error(self, squares: np.ndarray) -> float:
        """That of their weighted sum."""
        masses = np.hstack(self._masses)
        return float(np.linalg.norm(masses * (squares - np.average(squares, weights=masses))))


def _is_clear(inertia: Any, error: Any, chance_inertia: float) -> Any:
    """On the log scale, because the error of a mean square grows with it."""
    return inertia * np.exp(-_CLEAR * error / np.maximum(inertia, 1e-300)) > chance_inertia


def _report(curve: pd.DataFrame, place: int, chance_inertia: float) -> str | None:
    """Say if the curve does not level off above the noise, and give the reason that then holds."""
    best = curve.loc[curve["held_out_inertia"].idxmax()]
    if not _is_clear(best["held_out_inertia"], best["standard_error"], chance_inertia):
        notify(
            "On the held-out rows, no setting clearly holds more inertia than random directions "
            "would. The selection may be noise, or the rows too few to tell: check its stability."
        )
        return "the sparsest setting within a standard error of the best held-out inertia"
    if len(curve) > 1 and curve.iloc[place, 0] == curve.iloc[-1, 0]:
        notify(
            "The least sparse setting that was tried is chosen, so the structure may not be "
            "sparse. Try larger values, or leave the leading components unconstrained."
        )
        return "the last setting tried, as the held-out inertia was still rising"
    return None
