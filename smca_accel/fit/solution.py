"""Everything that a fit produces. The results derive from it, and a model file stores it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.backend import to_host
from smca_accel.data.memberships import Memberships, Nested
from smca_accel.data.numbers import least_of_leading, ratio
from smca_accel.data.partition import Partition
from smca_accel.encoding.coding import Blocks, Coding, Labels, Shapes
from smca_accel.encoding.dataset import Screening
from smca_accel.encoding.incomplete import Imputation
from smca_accel.encoding.problem import Adjustment
from smca_accel.fit.groups import Grouping
from smca_accel.fit.spectrum import Rescaling
from smca_accel.operators.margins import Margins
from smca_accel.solver.component import Component
from smca_accel.solver.vectors import divide
from smca_accel.threads import map_in_order

# How near the replay must come to the fitted p.
_TOLERANCE = 1e-8
# Systems are made of parts of unit vectors, so a singular value this small is rounding.
_NEGLIGIBLE = 1e-9
# The SVD and POCS leave rounding where the exact half-step leaves zeros.
_LEAST_CONTRIBUTION = 1e-22
_TIE_DIGITS = 9
# This many leading variables are ranked once, since several tables and pictures need them.
_LEADERS = 1_000


@dataclass(frozen=True, eq=False)
class RowRule:
    """The function that takes a row's projections to its coordinates in a sparse model.

    The last half-step made p from X q − Bᵀμ, where B holds √r, any covariates and the earlier p.
    Divided by √r, that is a statement about one row at a time, so it can be replayed for a new one.
    For each component, t = factor · S(projection − μ · [1, t, z], threshold / √mass).

    t is the standard coordinate p / √r, z holds the scores of any covariates, and S shrinks towards
    zero. Components are numbered as in the results; one that is not in `order` has no such
    function.
    """

    order: np.ndarray
    multipliers: np.ndarray  # (n_components, 1 + n_components + n_covariates)
    thresholds: np.ndarray
    factors: np.ndarray  # (n_components, n_groups)
    # None if the factors do not depend on a group.
    groups: pd.Index | None

    def replay(
        self,
        projections: np.ndarray,
        members: np.ndarray,
        masses: np.ndarray,
        covariates: np.ndarray,
    ) -> np.ndarray:
        """Return the standard coordinates of rows in the groups `members`, by component."""
        known = np.vstack([np.ones_like(masses), np.zeros_like(projections), covariates])
        known = known[: self.multipliers.shape[1]]  # the rule of groups has no covariates
        for component in self.order:
            rest = projections[component] - self.multipliers[component] @ known
            if threshold := self.thresholds[component]:
                with np.errstate(divide="ignore"):
                    rest = np.sign(rest) * np.maximum(np.abs(rest) - threshold / np.sqrt(masses), 0)
            known[1 + component] = self.factors[component, members] * rest
        return known[1 : 1 + len(projections)] + 0.0


def fit_rule(
    components: list[Component],
    extraction: np.ndarray,
    signs: np.ndarray,
    p: np.ndarray,
    projections: np.ndarray,
    masses: np.ndarray,
    rows: Grouping,
    covariates: np.ndarray,
) -> tuple[RowRule, np.ndarray]:
    """Return the rule, and the standard coordinates that it gives the fitted rows.

    Every argument is in the order of the results. `extraction` lists the components in the order in
    which they were found, and `signs` says which have been flipped since.
    """
    count, roots = len(components), np.sqrt(masses)
    grouped = not rows.constraints.keep_ties and any(
        component.rows.is_sparse for component in components
    )
    members = (
        to_host(rows.constraints.groups.labels) if grouped else np.zeros(len(masses), dtype=int)
    )
    multipliers, thresholds = np.zeros((count, 1 + count + len(covariates))), np.zeros(count)
    factors = np.zeros((count, members.max() + 1))
    fixed = np.append(0, 1 + count + np.arange(len(covariates)))
    for turn, number in enumerate(extraction):
        earlier, gradient = extraction[:turn], roots * projections[number]
        basis = np.vstack([roots, covariates * roots, p[earlier]])
        vector = p[number]
        step = components[number].triplet.row_step
        if step is None or not components[number].rows.is_sparse:
            mu, factors[number] = basis @ gradient, 1 / (vector @ gradient)
        else:
            # Start from the solver's multipliers, since the selected rows may not determine them
            # all.
            mu = (
                to_host(step.multipliers)[0]
                * signs[number]
                * np.append(np.ones(len(fixed)), signs[earlier])
            )
            if grouped:
                mu, factors[number] = _fit_groups(gradient, vector, basis, mu, members)
            else:
                fitted = _fit_single_rows(gradient, vector, basis, mu, float(step.threshold[0, 0]))
                mu, factors[number], thresholds[number] = fitted
        multipliers[number, np.append(fixed, 1 + earlier)] = mu

    parts = multipliers, thresholds, factors, rows.atom_names if grouped else None
    standard = RowRule(extraction, *parts).replay(projections, members, masses, covariates)
    reproduced = np.abs(standard * roots - p).max(axis=1) <= _TOLERANCE
    return RowRule(extraction[np.logical_and.accumulate(reproduced[extraction])], *parts), standard


def _fit_groups(
    gradient: np.ndarray, p: np.ndarray, basis: np.ndarray, mu: np.ndarray, members: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find μ and the factors that make gradient − μ @ basis a multiple of p in each group."""
    squares = np.bincount(members, p * p)

    def slopes(vector: np.ndarray) -> np.ndarray:
        return divide(np.bincount(members, vector * p), squares)

    def across_p(vector: np.ndarray) -> np.ndarray:
        return (vector - slopes(vector)[members] * p)[squares[members] > 0]

    mu = mu + _least_change(np.array(list(map(across_p, basis))), across_p(gradient - mu @ basis))
    return mu, _inverse(slopes(gradient - mu @ basis))


def _fit_single_rows(
    gradient: np.ndarray, p: np.ndarray, basis: np.ndarray, mu: np.ndarray, threshold: float
) -> tuple[np.ndarray, float, float]:
    """Find μ, 1 / n and λ with gradient = μ @ basis + n p + λ sign(p) on the selected rows."""
    selected = p != 0
    terms = np.vstack([basis, p, np.sign(p)])[:, selected]
    guess = np.append(mu, [(gradient - mu @ basis - threshold * np.sign(p)) @ p, threshold])
    *mu_values, length, threshold = guess + _least_change(terms, gradient[selected] - guess @ terms)
    return np.array(mu_values), float(_inverse(np.array(length))), max(threshold, 0.0)


def _least_change(terms: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The shortest x for which x @ terms is nearest to `target`."""
    left, values, right = np.linalg.svd(terms, full_matrices=False)
    return left @ (_inverse(values * (values > _NEGLIGIBLE)) * (right @ target))


def _inverse(values: np.ndarray) -> np.ndarray:
    return np.divide(1.0, values, out=np.zeros_like(values), where=values != 0)


@dataclass(frozen=True)
class Weighting:
    """The mean of the positive sample weights, and the mass of a row that has it."""

    mean_weight: float
    unit_mass: float
    # Under sampling weights: each component's effective number of rows, and in a CA that of counts.
    effective_sizes: np.ndarray | None = None
    effective_total: float | None = None

    @property
    def total(self) -> float:
        """n: the sum of the weights, or in a CA of the weighted counts."""
        return self.effective_total or self.mean_weight / self.unit_mass

    @property
    def root_count(self) -> np.ndarray:
        """√(n − 1), for test values, as a column with one line for each component or one for all.

        Frequency weights are counts, unless they add up to 1 or less.
        """
        if self.effective_sizes is not None:
            return np.sqrt(np.maximum(self.effective_sizes - 1, 0))[:, None]
        count = min(self.total, 1e300)
        return np.sqrt([[max(0.0, (count if count > 1 + 1e-9 else 1 / self.unit_mass) - 1)]])


@dataclass(frozen=True, eq=False)
class Baseline:
    """The classical analysis that a sparse fit is compared with."""

    eigenvalues: np.ndarray  # of the classical analysis
    # The groups that could have been selected.
    n_row_groups: int
    n_column_groups: int


@dataclass(frozen=True, eq=False)
class Solution:
    """A fitted analysis. Its matrices have one row for each component."""

    inputs: pd.Index  # the columns of the table, supplementary ones included
    labels: Labels
    margins: Margins
    coding: Coding
    weighting: Weighting
    values: np.ndarray  # δ
    p: np.ndarray
    q: np.ndarray
    row_coordinates: np.ndarray
    row_projections: np.ndarray  # X q / √r, which also exists for rows without mass
    gradients: np.ndarray | None  # Xᵀ p; None where that is δ q
    squared_distances: np.ndarray  # ‖X_i‖² / r
    row_rule: RowRule | None  # None where a row's coordinates are its projections
    diagnostics: pd.DataFrame
    kernels: str
    baseline: Baseline | None = None
    rescaling: Rescaling | None = None
    # The supplementary results, keyed by the kind of element and then by the name of the result.
    supplementary: dict[str, dict[str, pd.DataFrame]] = field(default_factory=dict)
    imputation: Imputation | None = None
    column_groups: Memberships | None = None
    # Each row's group, if the fit had any.
    row_groups: pd.Index | None = None
    # The groups that each sparse component uses, with the largest first. They are keyed by "rows"
    # or "columns", and then by the dimension.
    selected_groups: dict[str, dict[str, pd.Index]] = field(default_factory=dict)
    screening: Screening = field(default_factory=Screening)
    adjustment: Adjustment | None = None
    # The verdicts with their evidence. A model file of format 1 has none.
    assessment: pd.DataFrame | None = None
    # For genotypes: the samples' call rate and heterozygosity, and the variants' call rate and
    # allele frequency. They are matched to the labels by position.
    sample_qc: pd.DataFrame | None = None
    variant_qc: pd.DataFrame | None = None
    # The questions or other long labels that the file gave, by the variables' names.
    questions: pd.DataFrame | None = None
    # The columns that were read as tick boxes, as those of new rows must be too.
    tick_boxes: list[str] = field(default_factory=list)
    blocks: Blocks | None = None
    # The variables whose levels were declared to be in order.
    ordered: pd.Index | None = None
    # For each supplementary measurement, the mass of the rows that have a value.
    observed_masses: np.ndarray | None = None
    # How many times the fit read the calls. It is None for a table, and before format 3.
    n_passes: float | None = None
    # Under sampling weights, the effective sizes in the tests of the supplementary "levels",
    # "variables" and "quantities".
    effective_sizes: dict[str, pd.DataFrame] = field(default_factory=dict)
    # The same for the active columns, if some are levels: (n_components, n_columns).
    column_sizes: np.ndarray | None = None
    # For a small table, the classical eigenvalues that follow those of the components.
    further_eigenvalues: np.ndarray | None = None
    # What was added to the fitted model to say more about new rows, such as the centres of
    # clusters. Each has the methods `for_rows` and `expected_shapes`.
    additions: dict[str, Any] = field(default_factory=dict)

    @property
    def dimensions(self) -> pd.Index:
        return self.diagnostics.index

    @property
    def placed_rows(self) -> pd.Index:
        """The rows of the table. They are those of X, unless X has a row for each group."""
        placed = self.supplementary.get("rows")
        return self.labels.rows if placed is None else placed["coordinates"].index

    @property
    def sparse_rows(self) -> np.ndarray:
        return self.diagnostics["sparse_rows"].to_numpy()

    @property
    def column_root_counts(self) -> np.ndarray:
        """The √(n − 1) that turns the columns' cosines into test values."""
        return (
            self.weighting.root_count
            if self.column_sizes is None
            else np.sqrt(self.column_sizes - 1)
        )

    @property
    def is_sparse(self) -> bool:
        return bool(self.sparse_rows.any() or self.diagnostics["sparse_columns"].any())

    @property
    def selected(self) -> np.ndarray:
        """Marks the variables of the components whose columns are sparse."""
        return self.contributions[self.diagnostics["sparse_columns"].to_numpy()].any(axis=0)

    def groupings(self, others: Mapping[str, Memberships]) -> dict[str, Memberships]:
        """Return the fit's column groups and then `others`, keyed by the kind of group."""
        of_fit = {} if self.column_groups is None else {"column group": self.column_groups}
        return {**of_fit, **others}

    def selection_among(self, groups: Memberships, component: int) -> np.ndarray:
        """Mark the groups that the fit selected or, of other groups, those with a used variable."""
        chosen = self.selected_groups.get("columns", {}).get(self.dimensions[component])
        if chosen is not None and groups is self.column_groups:
            return groups.names.isin(chosen)
        return groups.total(self.contributions[component]) > 0

    def squares_by_variable(self, vectors: np.ndarray) -> np.ndarray:
        """Return the squared norm of each variable's part of each vector."""
        squares, variables = np.empty((len(vectors), len(self.labels.variables))), self._variables

        # One at a time: a genome's levels are too many for temporaries of them all.
        def fill(row: int) -> None:
            squares[row] = variables.squares(vectors[row])

        list(map_in_order(fill, range(len(vectors))))
        return squares

    @cached_property
    def contributions(self) -> np.ndarray:
        """The contribution of each variable. It is exactly zero for one that is not selected."""
        shares = self.squares_by_variable(self.q)
        shares[shares <= _LEAST_CONTRIBUTION] = 0
        return shares

    def ranking(self, component: int, limit: int | None = None) -> np.ndarray:
        """The positions of a component's variables, by decreasing contribution, up to `limit`."""
        if limit is not None and limit <= _LEADERS:
            return self._leaders[component][:limit]
        return _ranking(self.contributions[component], limit)

    def column_gradients(self) -> np.ndarray:
        """Return Xᵀ p for each component."""
        return self.values[:, None] * self.q if self.gradients is None else self.gradients

    def correlation_ratios(self) -> Callable[[int], np.ndarray]:
        """Return a function that gives each variable's η² with one component."""
        margins, weights, unridging = self.margins, self.margins.variable_weights.copy(), 1.0
        measured = np.flatnonzero(margins.measured)
        weights[margins.variable_of_column[measured]] = margins.column_inertias[measured]
        weights[weights <= 0] = np.inf
        if margins.ridge:
            ridges = np.full_like(margins.centres, margins.ridge)
            unridging = np.sqrt(1 + ratio(ridges, margins.centres))

        def of(number: int) -> np.ndarray:
            value = self.values[number]
            if self.gradients is None and not margins.ridge:
                return np.minimum(self.contributions[number] * value**2 / weights, 1.0)
            gradient = value * self.q[number] if self.gradients is None else self.gradients[number]
            return np.minimum(self._variables.squares(gradient * unridging) / weights, 1.0)

        return of

    def table(self, values: np.ndarray, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(values.T, index, self.dimensions.rename(None), copy=False)

    def summed(self, per_variable: np.ndarray, groups: Any) -> pd.DataFrame:
        """Add up figures of the variables by `groups`, which by default are those of the fit."""
        memberships = self.column_groups
        if groups is not None or memberships is None:
            mapping = groups.groups if isinstance(groups, Nested) else groups
            memberships = Memberships.of(mapping, self.labels.variables, "groups")
        return self.table(memberships.total(per_variable), memberships.names.rename("group"))

    @cached_property
    def active_columns(self) -> tuple[pd.Index, np.ndarray]:
        """The labels and positions of the columns, less passive levels."""
        labels, active = self.labels, ~self.margins.passive[self.labels.positions]
        if active.all():
            return labels.columns, labels.positions
        return labels.columns[active], labels.positions[active]

    def take_variables(self, chosen: np.ndarray) -> "Solution":
        """Return the solution with its tables restricted to the variables marked in `chosen`."""
        labels, marks = self.labels, chosen[self.margins.variable_of_column]
        # Positions, since each use of the marks would go through a whole genome.
        columns, shown = np.flatnonzero(marks), np.flatnonzero(marks[labels.positions])
        part = Labels(
            labels.rows,
            labels.variables[chosen],
            labels.columns[shown],
            np.searchsorted(columns, labels.positions[shown]),
            None if labels.loci is None else labels.loci[chosen],
        )
        return replace(
            self,
            labels=part,
            margins=self.margins.take_variables(chosen),
            q=self.q.take(columns, axis=1),
            gradients=None if self.gradients is None else self.gradients.take(columns, axis=1),
            column_sizes=None if self.column_sizes is None else self.column_sizes[:, columns],
            rescaling=self.rescaling and self.rescaling.take_columns(marks),
            variant_qc=None if self.variant_qc is None else self.variant_qc[chosen],
            questions=None if self.questions is None else self.questions[chosen],
        )

    def expected_shapes(self) -> Shapes:
        count, n_rows = len(self.diagnostics), len(self.labels.rows)
        gradients, sizes = (
            self.q if part is None else part for part in (self.gradients, self.column_sizes)
        )
        return [
            ((count,), [self.values]),
            ((count, n_rows), [self.p, self.row_coordinates, self.row_projections]),
            ((count, len(self.margins.centres)), [self.q, gradients, sizes]),
            ((n_rows,), [self.margins.row_masses, self.squared_distances]),
            *self.labels.expected_shapes(self.margins),
            *(pair for part in self.additions.values() for pair in part.expected_shapes(self)),
            (self.labels.variables.shape, [self.blocks.of_variable] if self.blocks else []),
            *(self.imputation.expected_shapes(self.labels) if self.imputation else []),
            *(
                self.adjustment.expected_shapes(len(self.placed_rows), self.q.shape[1])
                if self.adjustment
                else []
            ),
        ]

    @cached_property
    def _leaders(self) -> list[np.ndarray]:
        return [_ranking(shares, _LEADERS) for shares in self.contributions]

    @cached_property
    def _variables(self) -> Partition:
        return Partition(self.margins.variable_of_column)


def _ranking(shares: np.ndarray, limit: int | None) -> np.ndarray:
    top, least = shares.max(), 0.0
    if limit:
        least = max(0.0, least_of_leading(shares, limit) - 2 * top * 10**-_TIE_DIGITS)
    used = np.flatnonzero(shares > least)
    # Rounded, so that ties keep the data's order on every back end.
    return used[np.argsort(-(shares[used] / top).round(_TIE_DIGITS), kind="stable")][:limit]
