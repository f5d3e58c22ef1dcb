"""Assigning rows to reference groups, with probabilities that hold for new rows."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smca_accel import progress
from smca_accel.backend import to_host
from smca_accel.data.labels import aligned
from smca_accel.data.numbers import best_sharpness, ratio
from smca_accel.data.partition import assign_folds
from smca_accel.data.tables import columns_of
from smca_accel.docstrings import documented_by
from smca_accel.encoding.coding import Shapes
from smca_accel.encoding.counts import CountCoding
from smca_accel.encoding.dataset import backend_for
from smca_accel.errors import InputError, Rank, counted, name_some, notify, silenced, spell
from smca_accel.fit.fitted_table import fitted_operator, fitted_table
from smca_accel.fit.groups import members_of
from smca_accel.fit.matching import Matching
from smca_accel.fit.new_rows import Projected
from smca_accel.fit.solution import Solution
from smca_accel.models.analyses.base import Analysis
from smca_accel.models.analyses.results import RowAnalysis
from smca_accel.models.fitted import solution_of, with_solution
from smca_accel.models.grouping.assignment import analysis_in, fitted_analysis, with_addition
from smca_accel.models.panels.marker_panel import MarkerPanel
from smca_accel.models.parameters import seed_of

_N_FOLDS, _PANEL_FOLDS, _MOST_GROUPS = 10, 5, 200
# Each group's covariance is drawn towards the pooled one, as if by this many further rows.
_PRIOR_ROWS = 20
# A row resembles no group if a member would lie so far out this seldom.
_STRANGE = 0.01
_MUCH_ABSENT = 0.2
_SHARPNESS = np.geomspace(0.1, 1, 11)


class ScoreModel(NamedTuple):
    """Each group's scores as a Student t distribution, in the coordinates that `basis` gives."""

    basis: np.ndarray  # (n_groups, d)
    means: np.ndarray  # (n_groups, d)
    scales: np.ndarray  # (n_groups, d, d)
    freedoms: np.ndarray

    @classmethod
    def fit(cls, scores: np.ndarray, members: np.ndarray) -> "ScoreModel":
        # Only the differences between a row's scores matter, and few variables span only some.
        _, values, axes = np.linalg.svd(scores - scores.mean(axis=1, keepdims=True), False)
        basis = axes[values > 1e-6 * values[0]].T / (values[0] / len(scores) ** 0.5)
        points, sizes = scores @ basis, np.bincount(members)
        means = np.array([points[members == group].mean(axis=0) for group in range(len(sizes))])
        rests = points - means[members]
        scatters = np.array(
            [rests[members == g].T @ rests[members == g] for g in range(len(sizes))]
        )
        pooled = scatters.sum(axis=0) / max(1, len(scores) - len(sizes))
        pooled += 1e-10 * np.eye(len(pooled))
        freedoms = sizes + _PRIOR_ROWS - 1.0
        factors = ((1 + 1 / sizes) / freedoms)[:, None, None]
        return cls(basis, means, factors * (scatters + _PRIOR_ROWS * pooled), freedoms)

    def compare(self, scores: np.ndarray, widths: Any = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows' log densities, and mark those that resemble their likeliest group.

        A row's variances are `widths` times the groups'.
        """
        from scipy.optimize import nnls
        from scipy.special import fdtrc, gammaln

        count, freedoms, roots = self.basis.shape[1], self.freedoms, np.linalg.cholesky(self.scales)
        points, inverses = scores @ self.basis, np.linalg.inv(roots)
        widths, squares = np.broadcast_to(widths, len(points)), np.zeros(scores.shape)
        for group, (mean, inverse) in enumerate(zip(self.means, inverses, strict=True)):
            squares[:, group] = (((points - mean) @ inverse.T) ** 2).sum(axis=1) / widths
        half = (freedoms + count) / 2
        constants = gammaln(half) - gammaln(freedoms / 2) - count / 2 * np.log(freedoms)
        constants -= np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
        densities = constants - half * np.log1p(squares / freedoms)

        # Being unusually unlike some other group does not make a row a stranger to its own, so
        # lower scores for the others are allowed for, and each takes a degree of freedom.
        best, is_member = densities.argmax(axis=1), np.ones(len(points), dtype=bool)
        allowed = [-inverse @ np.delete(self.basis, g, 0).T for g, inverse in enumerate(inverses)]
        for row in np.flatnonzero(
            fdtrc(1, freedoms[best], squares[np.arange(len(best)), best]) < _STRANGE
        ):
            group = best[row]
            lower, rest = nnls(allowed[group], inverses[group] @ (points[row] - self.means[group]))
            left = max(1, count - np.count_nonzero(lower))
            is_member[row] = fdtrc(left, freedoms[group], rest**2 / widths[row] / left) >= _STRANGE
        return densities, is_member


@dataclass(frozen=True, eq=False)
class Reference:
    """A row's score for a group is its inner product with that group's profile."""

    names: pd.Index
    profiles: np.ndarray  # each group's mean row of X: (n_groups, n_columns)
    basis: np.ndarray
    means: np.ndarray
    scales: np.ndarray
    freedoms: np.ndarray
    # The factor on the log densities that made the held-out probabilities best.
    sharpness: float

    def for_rows(self, model: Any, X: Any, arguments: dict[str, Any]) -> pd.DataFrame:
        return self.likelihoods(model, X, arguments)[0]

    def likelihoods(self, model: Any, X: Any, arguments: dict[str, Any]) -> tuple[Any, Any]:
        """Return each row's assignment, and its probability of each group."""
        analysis = analysis_in(model)
        matching = Matching(**{key: arguments[key] for key in Matching._fields if key in arguments})
        new = _scored(analysis, self.profiles, X, arguments.get("covariates"), matching.checked())
        # A group expects other scores on some of the variables than on all of them.
        part = self.profiles[:, new.present[solution_of(analysis).margins.variable_of_column]]
        whole, partial = self.profiles @ self.profiles.T, part @ part.T
        share = float(ratio(partial.trace(), whole.trace()))
        means = self.means + (ratio(partial, np.array(share)) - whole) @ self.basis
        shares = np.maximum(share * new.observed, 1e-9)
        if count := int((shares < 1 - _MUCH_ABSENT).sum()):
            notify(
                f"Over a fifth of the variables are absent or missing in {counted(count, 'row')}, "
                "so their probabilities are approximate. For exact ones, fit the reference again "
                "on the shared variables.",
                rank=Rank.VERDICT,
            )
        scores = ScoreModel(self.basis, means, self.scales, self.freedoms)
        densities, is_member = scores.compare((new.projections / shares).T, 1 / shares)
        return _assigned(
            self.names, new.rows, self.sharpness * densities, is_member & (shares > 1e-9)
        )

    def expected_shapes(self, solution: Solution) -> Shapes:
        count, width = len(self.names), self.basis.shape[1]
        return [
            ((count, solution.q.shape[1]), [self.profiles]),
            ((count, width), [self.basis, self.means]),
            ((count, width, width), [self.scales]),
            ((count,), [self.freedoms]),
        ]


@dataclass(frozen=True, eq=False, repr=False)
class ReferenceGroups:
    """The results of `reference_groups`.

    Attributes
    ----------
    rows : DataFrame
        For each fitted row, the group that it is `assigned` to and its `probability`. A reference
        row was held out for this. A row that resembles no group has a missing value in both.
    confusion : DataFrame
        The number of held-out rows of each group that are assigned to each, or to "(none)".
    accuracy : float
        The share of the held-out rows that are assigned to their own group.
    model : fitted estimator
        The model together with the groups, for `save` and `assign`.
    """

    rows: pd.DataFrame
    confusion: pd.DataFrame
    accuracy: float
    model: Any

    @documented_by(Analysis.transform)
    def assign(self, X: Any, **arguments: Any) -> pd.DataFrame:
        """Assign new rows to the groups.

        Parameters
        ----------
        **arguments : dict
            Further arguments of the model's `transform`.

        Returns
        -------
        DataFrame
            Each row's group, `assigned`, and its `probability`. Both are missing for a row that
            resembles no group.
        """
        return self._reference.likelihoods(self.model, X, arguments)[0]

    @documented_by(assign)
    def probabilities(self, X: Any, **arguments: Any) -> pd.DataFrame:
        """Give new rows a probability for every group, supposing that they belong to one.

        Returns
        -------
        DataFrame of shape (n_rows, n_groups)
            The probabilities. Every group is equally likely beforehand.
        """
        return self._reference.likelihoods(self.model, X, arguments)[1]

    @property
    def _reference(self) -> Reference:
        return solution_of(analysis_in(self.model)).additions["reference"]

    def __repr__(self) -> str:
        return f"ReferenceGroups({len(self.confusion)} groups, accuracy {self.accuracy:.3f})"


@documented_by()
def reference_groups(model: Any, X: Any, groups: Any) -> ReferenceGroups:
    """Learn to assign new rows to known groups, and test that on held-out rows.

    A row is compared with each group's mean on all the variables of the fit, or on a panel's
    markers. Only a clearly distinct stranger gets no group. One from a population that resembles a
    reference group is assigned to it, with confidence.

    Parameters
    ----------
    model : fitted estimator
        An MCA, PCA, FAMD or MFA, sparse or classical, or a `MarkerPanel`. A panel is chosen again
        without each fifth of the rows.
    X : DataFrame, Genotypes or array
        The data of the fit.
    groups : array of shape (n_rows,)
        The group of each row, or a missing value for a row that is no reference.

    Returns
    -------
    ReferenceGroups
        Its `assign` method labels new rows.

    Examples
    --------
    >>> import numpy as np, smca_accel as smca
    >>> table = np.random.default_rng(0).normal(size=(40, 6)) + np.repeat([[0], [5]], 20, axis=0)
    >>> known = smca.reference_groups(smca.PCA(1).fit(table), table, ["a"] * 20 + ["b"] * 20)
    >>> known.assign([[5, 5, 5, 5, 5, 5]])["assigned"].tolist()
    ['b']
    """
    analysis = fitted_analysis(analysis_in(model), "reference_groups")
    solution = solution_of(analysis)
    coding, masses = solution.coding, solution.margins.row_masses
    is_plain = coding.joint_columns(solution.labels) is None and not isinstance(coding, CountCoding)
    if not (isinstance(analysis, RowAnalysis) and is_plain):
        raise InputError(
            f"{spell('reference_groups')} needs an MCA, PCA, FAMD, MFA or panel, without a full "
            "metric or a fuzzy table. Fit one of those."
        )
    table, rows = fitted_table(solution, X, type(model).__name__), solution.labels.rows
    members, names = labelled_rows(groups, rows, masses)
    known, is_panel = (members >= 0) & (masses > 0), isinstance(model, MarkerPanel)
    n_folds = _PANEL_FOLDS if is_panel else _N_FOLDS
    folds = assign_folds(
        n_folds, known * 1.0, members, np.random.default_rng(seed_of(model.random_state))
    )
    scores = np.zeros((len(rows), len(names)))
    with progress.task("Cross-validating", n_folds) as advance, silenced():
        for fold in range(n_folds):
            held = known & (folds == fold)
            part = model._without(table, held, members) if is_panel else model
            profiles = _profiles(part, table, np.where(held, -1, members), len(names))
            scores[held] = _fitted_scores(part, profiles, table)[held]
            advance(1)
        profiles = _profiles(model, table, members, len(names))
        scores[~known] = _fitted_scores(model, profiles, table)[~known]
    if not np.ptp(scores, axis=1).any():
        raise InputError("The groups do not differ on these variables, so no row can be assigned.")

    whole = ScoreModel.fit(scores[known], members[known])
    densities, is_member = whole.compare(scores)
    for held in (known & (folds == fold) for fold in range(n_folds)):
        others = ScoreModel.fit(scores[known & ~held], members[known & ~held])
        densities[held], is_member[held] = others.compare(scores[held])
    sharpness = best_sharpness(densities[known], members[known], _SHARPNESS)
    assigned = _assigned(names, rows, sharpness * densities, is_member)[0]
    counts = np.zeros((len(names), len(names) + 1), dtype=np.int64)
    np.add.at(counts, (members[known], names.get_indexer(assigned["assigned"][known])), 1)
    return ReferenceGroups(
        assigned,
        pd.DataFrame(
            counts,
            names.rename("group"),
            pd.Index([*names, "(none)"], name="assigned to", tupleize_cols=False),
        ),
        float(counts.trace() / known.sum()),
        with_addition(model, "reference", Reference(names, profiles, *whole, sharpness)),
    )


def labelled_rows(groups: Any, rows: pd.Index, masses: np.ndarray) -> tuple[np.ndarray, pd.Index]:
    """Return each row's reference group, or −1, and the groups' names."""
    labels = aligned(groups, rows, option := "reference_groups")
    members, named = np.full(len(rows), -1), labels.notna().to_numpy()
    members[named], names = members_of(labels[named].set_axis(rows[named]), rows[named], option)
    if not 2 <= len(names) <= _MOST_GROUPS:
        raise InputError(
            f"{spell(option)} names {counted(len(names), 'group')}, and must name from 2 to "
            f"{_MOST_GROUPS}. Give each reference row's population or other group."
        )
    if len(lone := names[np.bincount(members[named], masses[named] > 0) < 2]):
        raise InputError(
            "A reference group needs at least two rows that have weight and were not set aside as "
            f"relatives. These have fewer: {name_some(lone)}. Remove their labels, or merge them."
        )
    return members, names


def _profiles(model: Any, table: Any, members: np.ndarray, count: int) -> np.ndarray:
    """Return the groups' mean rows of X. They are zero off a panel's markers."""
    solution = solution_of(analysis_in(model))
    margins, masses = solution.margins, solution.margins.row_masses
    vectors = np.sqrt(masses) * (members == np.arange(count)[:, None])
    vectors /= (vectors**2).sum(axis=1, keepdims=True)
    if solution.adjustment is not None:
        covariates = solution.adjustment.scores * np.sqrt(masses)
        vectors -= vectors @ covariates.T @ covariates
    profiles = np.zeros((count, len(margins.centres)))
    with fitted_operator(solution, table, backend := backend_for(table)) as (operator, _, _):
        columns = solution.labels.variables.isin(columns_of(table))[margins.variable_of_column]
        profiles[:, columns] = to_host(operator.apply_adjoint(backend.asarray(vectors)))
    if isinstance(model, MarkerPanel):
        profiles *= np.isin(margins.variable_of_column, solution_of(model).markers)
    return profiles


def _scored(
    analysis: Any, profiles: np.ndarray, X: Any, covariates: Any, matching: Matching
) -> Projected:
    scorer = with_solution(analysis, replace(solution_of(analysis), q=profiles))
    return scorer._project(X, covariates, matching=matching, counts_gaps=True)


def _fitted_scores(model: Any, profiles: np.ndarray, table: Any) -> np.ndarray:
    """Score the fitted rows, whose covariates the fit has kept as scores."""
    solution = solution_of(analysis := analysis_in(model))
    plain = with_solution(analysis, replace(solution, adjustment=None))
    new = _scored(plain, profiles, table, None, Matching())
    scores = new.projections
    if (adjustment := solution.adjustment) is not None:
        scores = scores - profiles @ adjustment.slopes.T @ adjustment.scores
    return ratio(scores, new.observed).T


def _assigned(
    names: pd.Index, rows: pd.Index, densities: np.ndarray, is_member: np.ndarray
) -> tuple[pd.DataFrame, pd.DataFrame]:
    from scipy.special import softmax

    probabilities, best = softmax(densities, axis=1), densities.argmax(axis=1)
    columns = {
        "assigned": np.where(is_member, names.to_numpy(object)[best], None),
        "probability": np.where(is_member, probabilities.max(axis=1), np.nan),
    }
    return pd.DataFrame(columns, rows), pd.DataFrame(probabilities, rows, names)
