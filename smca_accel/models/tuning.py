"""Choosing the sparsity."""

from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.docstrings import documented_by
from smca_accel.errors import InputError, notify, one_of, silenced, spell, whole_number
from smca_accel.fit.sparsity import Sparsity
from smca_accel.fit.two_table_tests import held_out_correlations
from smca_accel.models.analyses.pls import SparsePLS
from smca_accel.models.parameters import is_auto, seed_of
from smca_accel.models.resampling import Resampler, with_robust
from smca_accel.models.scoring import Grid, PathFit, Score, Setting, Split, at_setting

RULES = {
    "held_out": "the sparsest setting at which the held-out inertia levels off",
    "sparsity_index": "the largest sparsity index, which is the fit ratio times the zero ratio",
}
# The best of twenty settings passes two standard errors by chance too often.
_CLEAR = 3
# The held-out inertia has levelled off if this many times the variables add less than this share of
# it, or less than the standard error of the gain. Taking its maximum would always select densely in
# a cohort, since ancestry is spread over every variant.
_LOOK_AHEAD, _SMALL_GAIN = 3, 0.03
_MOST_TRIED = 2_000


@dataclass(frozen=True, eq=False)
class Tuning:
    """The result of `tune`.

    Attributes
    ----------
    model : estimator
        The model, fitted to all the rows at the chosen setting.
    best : dict
        The chosen setting, such as {"n_variables": 50}.
    rule : {"held_out", "sparsity_index"}
        The rule that chose it.
    reason : str
        Why the rule chose it, in words.
    curve : DataFrame
        One line for each setting: its values, `n_selected`, `fit_ratio`, `zero_ratio`,
        `sparsity_index`, `held_out_inertia` (a share), its `standard_error`, and whether it was
        `chosen`. The figures cover the tuned components only, and are NaN for an infeasible
        setting. For a `SparsePLS` they are each component's held-out correlation.
    path : list
        For each line of `curve`, an object with the `eigenvalues`, `contributions` and
        `row_projections` at that setting, or None if it is infeasible.
    """

    model: Any
    best: dict[str, Any]
    rule: str
    reason: str = field(repr=False)
    curve: pd.DataFrame = field(repr=False)
    path: list[PathFit | None] = field(repr=False)


@documented_by()
def tune(
    model: Any,
    X: Any,
    y: Any = None,
    *,
    n_variables: Any = None,
    column_radius: Any = None,
    row_radius: Any = None,
    rule: str | None = None,
    n_folds: int = 5,
    n_splits: int = 1,
    robust: bool | None = None,
    **fit_arguments: Any,
) -> Tuning:
    """Try a range of sparsities, choose one, and fit a copy of `model` with it.

    Parameters
    ----------
    model : SparseMCA, SparseCA, SparsePCA, SparseFAMD or SparsePLS
        The model to tune. If a limit has one value for each component, those that are "auto" are
        tuned. If none is "auto", those that are not None are tuned.
    X : DataFrame, Genotypes or array of shape (n_rows, n_variables)
        The data.
    y : DataFrame or array of shape (n_rows, n_traits)
        The traits, for a `SparsePLS`. It gets the `n_variables` at which the squared held-out
        correlations of its components have the largest sum, in five folds.
    n_variables : list of int, or "auto"
        The counts to try. "auto" tries twelve, and then eight more near the best of them. It is the
        default, unless the model has a `column_radius` or something else is tuned.
    column_radius : list of float, or "auto"
        The column radii to try, instead of counts.
    row_radius : list of float, or "auto"
        The row radii to try. If the columns are tuned too, every pair of values is tried.
    rule : {"held_out", "sparsity_index"}
        "held_out" takes the sparsest setting at which the inertia of held-out rows levels off.
        "sparsity_index" takes the largest product of the fit ratio and the zero ratio. The first is
        the default, unless `row_radius` is tuned, since sparse rows do not change how new rows are
        scored.
    n_folds : int
        The number of folds into which the rows are divided.
    n_splits : int
        How many of the folds are held out, one after another.
    robust : bool
        Whether the fits are robust. By default they are if `model` is.
    **fit_arguments : dict
        Further arguments of the model's `fit`, such as `column_groups`.

    Returns
    -------
    Tuning
        The fitted model, the chosen setting, and the score of every setting.

    Examples
    --------
    >>> import numpy as np, smca_accel as smca
    >>> rng = np.random.default_rng(0)
    >>> table = rng.normal(size=(300, 20))
    >>> table[:, :4] += 2 * rng.normal(size=(300, 1))
    >>> smca.tune(smca.SparsePCA(1), table).best
    {'n_variables': 4}
    """
    model = with_robust(model, robust)
    if isinstance(model, SparsePLS):
        if (column_radius, row_radius, rule) != (None, None, None):
            raise InputError(
                f"Only {spell('n_variables')} of a SparsePLS can be tuned. Leave out the rest."
            )
        return _tune_two_tables(model, {"X": X, "y": y, **fit_arguments}, n_variables)
    resampler = Resampler("tune", model, X, fit_arguments)
    sparsity = Sparsity(model.column_radius, model.row_radius, model.n_variables)
    grid = Grid.of(sparsity, to_try=Sparsity(column_radius, row_radius, n_variables))
    if rule is None:
        rule = "sparsity_index" if "row_radius" in grid.asked else "held_out"
    one_of("rule", rule, RULES)
    if model.solver != "exact":
        raise InputError("Tuning needs solver='exact', whose zeros can be counted.")
    if whole_number("n_splits", n_splits) > whole_number("n_folds", n_folds, minimum=2):
        raise InputError(
            f"{spell('n_splits')} can be at most n_folds, which is {n_folds}. Lower it."
        )
    folds = resampler.folds(n_folds, np.random.default_rng(seed_of(model.random_state)))
    search = _SettingSearch(resampler, grid, rule)
    for fold in range(n_splits):
        search.add_split(folds != fold)

    curve = search.curve()
    place = search.choice()
    exception = _report(curve, place, search.chance_inertia)
    reason = exception if exception and rule == "held_out" else RULES[rule]
    fitted, best = copy(model), search.settings[place]
    for name, value in at_setting(sparsity, best).items():
        setattr(fitted, name, value)
    fitted.fit(X, **fit_arguments)
    path = [score and score.fit for score in search.scores[0]]
    return Tuning(fitted, best, rule, reason, curve.assign(chosen=curve.index == place), path)


def _tune_two_tables(model: SparsePLS, arguments: dict[str, Any], counts: Any) -> Tuning:
    with silenced(), model._paired(arguments) as (pair, _):
        if counts is None or is_auto(counts):
            most = min(int(pair.columns.live.sum()), _MOST_TRIED)
            counts = np.geomspace(1, most, 14).round().astype(int)
        counts = sorted(
            {
                whole_number("n_variables", count, 1, len(pair.columns.names))
                for count in np.ravel(counts).tolist()
            }
        )
        settings = [replace(pair.sparsity, n_variables=count) for count in counts]
        correlations = held_out_correlations(pair, settings)
    place = int((correlations * np.abs(correlations)).sum(axis=1).argmax())
    fitted = copy(model)
    fitted.n_variables = counts[place]
    fitted.fit(**arguments)
    if len(counts) > 1:
        notify(
            "The count was chosen on the same rows, so the p-values and held-out correlations are "
            "somewhat too good."
        )
    curve = pd.DataFrame(correlations).rename(columns=lambda n: f"held_out_correlation_dim{n + 1}")
    curve.insert(0, "n_variables", counts)
    curve["chosen"], reason = (
        curve.index == place,
        "the count with the highest held-out correlations",
    )
    return Tuning(
        fitted, {"n_variables": counts[place]}, "held_out", reason, curve, [None] * len(counts)
    )


class _SettingSearch:
    def __init__(self, resampler: Resampler, grid: Grid, rule: str) -> None:
        self._resampler, self._grid, self._rule = resampler, grid, rule
        self.settings: list[Setting] = []
        # For each split: the score of each setting, and the masses of the held-out rows.
        self.scores: list[list[Score | None]] = []
        self._masses: list[np.ndarray] = []
        self._inertia = 0.0

    def add_split(self, training: np.ndarray) -> None:
        """Follow the path on the rows marked in `training`, and score it on the others."""
        with self._resampler.prepared(training) as (problem, task):
            self._follow_path(Split(self._resampler, training, problem, task))

    def _follow_path(self, split: Split) -> None:
        self.settings = self.settings or self._grid.coarse(split.rows, split.columns)
        split.fit_warm_start(self.settings)
        self.chance_inertia = split.chance_inertia
        self.scores.append(split.scores(self.settings))
        self._masses.append(split.masses)
        self._inertia += split.masses @ split.solution.squared_distances
        if len(self.scores) == 1:
            self._refine(split)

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
        powers = [1 if option.is_count else 2 for option in self._grid.options]
        sizes = (curve[list(self._grid.asked)].to_numpy(dtype=float) ** powers).prod(axis=1)
        following = np.where(sizes > sizes[:, None], sizes, np.inf).min(axis=1)
        reach = np.maximum(_LOOK_AHEAD * sizes, following)
        ahead = np.where(sizes <= reach[:, None], inertias, 0).argmax(axis=1)
        squares = np.array([self._squares(line) for line in curve.index])
        doubts = [self._error(differences) for differences in squares[ahead] - squares]
        level = inertias[ahead] - inertias <= np.maximum(doubts, _SMALL_GAIN * inertias)
        # The curve is also level where it has not yet risen above the noise.
        clear = level & _is_clear(inertias, errors, self.chance_inertia)
        if not clear.any():
            clear = inertias >= (inertias - errors)[inertias.argmax()]
        return int(curve.index[np.where(clear, sizes, np.inf).argmin()])

    def _refine(self, split: Split) -> None:
        best = self.choice()
        if more := self._grid.fine(self.settings, best, self._rule != "held_out"):
            pairs = zip(self.settings + more, self.scores[0] + split.scores(more), strict=True)
            ordered = sorted(pairs, key=lambda pair: list(pair[0].values()))
            self.settings, self.scores = [s for s, _ in ordered], [[score for _, score in ordered]]

    def _line(self, line: int) -> dict[str, float]:
        scores = [score for split in self.scores if (score := split[line])]
        if len(scores) < len(self.scores):
            return {}
        squares = self._squares(line)
        return {
            "n_selected": scores[0].n_selected,
            "fit_ratio": float(np.mean([score.fit_ratio for score in scores])),
            "zero_ratio": float(np.mean([score.zero_ratio for score in scores])),
            "sparsity_index": float(
                np.mean([score.fit_ratio * score.zero_ratio for score in scores])
            ),
            "held_out_inertia": np.hstack(self._masses) @ squares,
            "standard_error": self._error(squares),
        }

    def _squares(self, line: int) -> np.ndarray:
        """Return each row's squared length along the components, over the held-out inertia."""
        squares = [score.squares for split in self.scores if (score := split[line])]
        return np.hstack(squares) / (self._inertia or 1.0)

    def _error(self, squares: np.ndarray) -> float:
        """Return the standard error of the weighted sum of `squares`."""
        masses = np.hstack(self._masses)
        return float(np.linalg.norm(masses * (squares - np.average(squares, weights=masses))))


def _is_clear(inertia: Any, error: Any, chance_inertia: float) -> Any:
    """Test for an inertia above chance, in logs, since a mean square's error grows with it."""
    return inertia * np.exp(-_CLEAR * error / np.maximum(inertia, 1e-300)) > chance_inertia


def _report(curve: pd.DataFrame, place: int, chance_inertia: float) -> str | None:
    """Give a notice if the curve does not level off above the noise, and return the reason."""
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
