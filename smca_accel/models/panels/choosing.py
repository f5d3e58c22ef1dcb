"""The choice of a panel: a pool of candidates, their features, and the rules on what may enter."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smca_accel import progress
from smca_accel.backend import to_host
from smca_accel.data.chromosomes import UNPLACED, has_places
from smca_accel.data.labels import as_list
from smca_accel.data.numbers import ratio
from smca_accel.data.partition import Partition
from smca_accel.encoding.coding import Labels
from smca_accel.encoding.imputation import free_columns
from smca_accel.encoding.problem import Problem
from smca_accel.errors import InputError, counted, name_some, notify, spell
from smca_accel.fit.solution import Solution
from smca_accel.models.panels.panel import Panel
from smca_accel.operators.margins import Margins
from smca_accel.solver.forward_selection import ForwardSelection

MOST_MARKERS = 5_000
# A pool gives this many markers, and is then renewed. So no marker depends on the panel's size.
_POOL, _MARKERS_PER_POOL = 3_000, 1_000
_MOST_FEATURES_PER_MARKER = 8
_LEAST_RIDGE, _LEAST_WEIGHT = 1e-6, 0.1


@dataclass(frozen=True)
class PanelRules:
    """What a panel has to meet."""

    n_variables: Any
    include: Any = None
    exclude: Any = None
    min_distance: Any = None


class Candidates:
    """The variables that may still enter, and those that have, in order."""

    def __init__(self, rules: PanelRules, labels: Labels) -> None:
        self.size = int(rules.n_variables)
        self._distance = int(rules.min_distance or 0)
        self._labels, self.allowed = labels, np.ones(len(labels.variables), dtype=bool)
        if self._distance and not has_places(labels.loci):
            raise InputError(
                f"{spell('min_distance')} needs genotypes with positions. Leave it out."
            )
        required, barred = self._positions(rules)
        self.allowed[barred] = False
        self.chosen: list[int] = []
        for variable in required.tolist():
            if not self.allowed[variable]:
                notify(
                    f"{spell('include')} puts {labels.variables[variable]} closer to another "
                    f"marker than {spell('min_distance')}. It is included all the same."
                )
            self.enter(variable)

    def enter(self, variable: int) -> None:
        self.chosen.append(variable)
        self.allowed[variable] = False
        if self._distance:
            assert self._labels.loci is not None
            codes, keys = self._labels.chromosomes
            positions = self._labels.loci["position"].to_numpy()
            # Unplaced variants are not neighbours.
            if keys[codes[variable]] != UNPLACED:
                near = np.abs(positions - positions[variable]) < self._distance
                self.allowed &= ~(near & (codes == codes[variable]))

    def _positions(self, rules: PanelRules) -> tuple[np.ndarray, np.ndarray]:
        variables, include, exclude = (
            self._labels.variables,
            *map(_listed, (rules.include, rules.exclude)),
        )
        if len(unknown := include[~include.isin(variables)]):
            raise InputError(
                f"{spell('include')} names {name_some(unknown)}, which the data lacks. Correct the "
                "names, and check that no filter removes them."
            )
        if len(both := include[include.isin(exclude)]):
            raise InputError(
                f"{spell('include')} and {spell('exclude')} both name {name_some(both)}. Name "
                "each once."
            )
        if len(include) > self.size:
            raise InputError(
                f"{spell('include')} names {counted(len(include), 'marker')}, but "
                f"{spell('n_variables')} is {self.size:,}. Raise it."
            )
        if len(unknown := exclude[~exclude.isin(variables)]):
            notify(f"{spell('exclude')} names {name_some(unknown)}, which the data lacks.")
        return variables.get_indexer(include), np.flatnonzero(variables.isin(exclude))


def choose_panel(
    problem: Problem, solution: Solution, candidates: Candidates, contrasts: np.ndarray | None
) -> Panel:
    """Add markers one by one, for the axes or, if given, for the `contrasts` between the labels."""
    margins, operator, backend = problem.margins, problem.operator, problem.operator.backend
    gradients, first_target, sizes = solution.column_gradients(), 0, solution.values
    weights = _signal_shares(solution) ** 2
    if contrasts is not None:
        weights = np.append(0 * weights, np.ones(len(contrasts)))
        of_labels = to_host(operator.apply_adjoint(backend.asarray(contrasts)))
        first_target, sizes = len(gradients), np.ones(len(contrasts))
        gradients = np.vstack([gradients, of_labels])
    # A marker tells as much about a person whatever its linkage weight.
    strengths = ratio(
        solution.squares_by_variable(gradients[first_target:]), margins.variable_weights
    )
    candidates.allowed &= margins.informative
    # The more levels there are for each row, the more of a marker's fit is chance.
    ridge = float(np.clip(free_columns(margins) * (margins.row_masses**2).sum(), _LEAST_RIDGE, 1))
    most_levels = int(np.diff(margins.first_columns).max())
    width = 1 if ridge == 1 else max(1, min(len(sizes), most_levels - 1, _MOST_FEATURES_PER_MARKER))
    chosen, on_device = candidates.chosen, backend.asarray(weights)
    if not (chosen or candidates.allowed.any()):
        raise InputError(f"{spell('exclude')} leaves no marker that varies. Exclude fewer.")

    with progress.task("Choosing markers", candidates.size) as advance:
        while True:
            in_pool = _pool(strengths, candidates)
            pool = np.flatnonzero(in_pool)
            columns = np.flatnonzero(in_pool[margins.variable_of_column])
            part = margins.take_variables(in_pool)
            targets = sizes[:, None] * gradients[first_target:, columns]
            directions, variances = _features(part, targets, width)
            room = min(candidates.size, len(chosen) + _MARKERS_PER_POOL, len(pool))
            selection = ForwardSelection(
                operator.restrict(backend.asarray(columns)),
                Partition(part.variable_of_column, backend),
                backend.asarray(directions),
                backend.asarray(variances),
                backend.asarray(gradients[:, columns]),
                ridge,
                room,
            )
            for place in np.searchsorted(pool, chosen).tolist():
                selection.add(place)
            while len(chosen) < room and (allowed := candidates.allowed[pool]).any():
                selection.add(place := selection.best(backend.asarray(allowed), on_device))
                candidates.enter(int(pool[place]))
                advance(1)
            if len(chosen) == candidates.size or not candidates.allowed.any():
                break

    _report(candidates, problem)
    of_markers = np.isin(pool, chosen)[part.variable_of_column]
    factor, steps = map(to_host, selection.result())
    return Panel(solution, np.array(chosen), directions[:, of_markers], factor, steps, ridge)


def _signal_shares(solution: Solution) -> np.ndarray:
    """Return the share of each eigenvalue that lies above the mean of those after the axes.

    Each axis is shrunk by its share, so that one which is mostly noise does not use up the markers.
    """
    margins, eigenvalues = solution.margins, solution.values**2
    rank = min(int(np.count_nonzero(margins.row_masses)) - 1, free_columns(margins))
    noise = max(0, margins.column_inertias.sum() - eigenvalues.sum()) / max(
        1, rank - len(eigenvalues)
    )
    return np.maximum(1 - noise / eigenvalues, _LEAST_WEIGHT)


def _listed(names: Any) -> pd.Index:
    return pd.Index(as_list(names), dtype=object, tupleize_cols=False).unique()


def _pool(strengths: np.ndarray, candidates: Candidates) -> np.ndarray:
    """Mark the markers so far, and candidates that are drawn in turn from each target's best."""
    allowed = np.flatnonzero(candidates.allowed)
    if len(allowed) > _POOL:
        rankings = []
        for values in strengths[:, allowed]:
            # Rounding must not decide a tie, or back ends would disagree.
            values = ratio(values, values.max()).round(7)
            leading = np.flatnonzero(values >= np.partition(values, -_POOL)[-_POOL])
            rankings.append(leading[np.argsort(-values[leading], kind="stable")][:_POOL])
        allowed = allowed[pd.unique(np.column_stack(rankings).ravel())[:_POOL]]
    in_pool = np.zeros(len(candidates.allowed), dtype=bool)
    in_pool[allowed] = in_pool[candidates.chosen] = True
    return in_pool


def _features(margins: Margins, targets: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Find the combinations of each variable's levels that follow the targets best.

    Return them as `directions` and `variances`, without the variables' weights.
    """
    starts, scales, frequencies = margins.first_columns, margins.column_scales, margins.centres
    directions, n_levels = np.zeros((width, starts[-1])), np.diff(starts)
    variances = np.zeros((len(n_levels), width, width))
    for count in np.unique(n_levels).tolist():
        variables = np.flatnonzero(n_levels == count)
        columns = starts[variables, None] + np.arange(count)
        vectors, values, _ = np.linalg.svd(targets.T[columns], full_matrices=False)
        vectors = (vectors * (values > 1e-7 * values[:, :1])[:, None, :])[..., :width]
        vectors = ratio(vectors, np.sqrt(margins.variable_weights[variables])[:, None, None])
        rank, shares = vectors.shape[2], frequencies[columns]
        directions[:rank, columns] = vectors.transpose(2, 0, 1)
        scores = scales[columns][..., None] * vectors
        scores -= shares[:, None, :] @ scores
        # A missing cell is zero in X, which lowers each variance by the share that is missing.
        if_complete = (scales[columns] ** 2 * shares * (1 - shares)).sum(axis=1)
        observed = ratio(margins.column_inertias[columns].sum(axis=1), if_complete)
        variances[variables, :rank, :rank] = (
            (observed[:, None] * shares)[:, None, :] * scores.mT @ scores
        )
    return directions, variances


def _report(candidates: Candidates, problem: Problem) -> None:
    chosen = np.array(candidates.chosen)
    if len(idle := problem.labels.variables[chosen[~problem.margins.informative[chosen]]]):
        notify(
            f"These included markers have no weight in the analysis, so they place nobody: "
            f"{name_some(idle)}."
        )
    if len(chosen) < candidates.size:
        notify(
            f"The panel has {counted(len(chosen), 'marker')} of the {candidates.size:,} asked for. "
            "Every other variable has no weight, is excluded, or is too close to a marker."
        )
