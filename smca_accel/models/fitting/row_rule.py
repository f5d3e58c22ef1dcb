"""The function that takes a row's projections to its coordinates in a sparse model.

The last half-step made p from z = X q − Bᵀμ, where B holds √r, any covariates and the earlier
p. Divided by √r, that is a statement about one row at a time, so it can be replayed for a new one.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from smca_accel.backend import to_host
from smca_accel.models.fitting.groups import Grouping
from smca_accel.solver.component import Component
from smca_accel.solver.vectors import divide

# How near the replay must come to the fitted p.
_TOLERANCE = 1e-8
# Systems are made of parts of unit vectors, so a singular value this small is rounding.
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True, eq=False)
class RowRule:
    """For each component, t = factor · S(projection − μ · [1, t, z], threshold / √mass).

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
