"""Whether a component of two tables is real: a permutation test, and a held-out correlation."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from smca_accel import progress
from smca_accel.accel.interface import COARSE
from smca_accel.data.numbers import ratio
from smca_accel.data.partition import assign_folds
from smca_accel.errors import InputError, Rank, name_some, notify, silenced
from smca_accel.fit.collect import project
from smca_accel.fit.evidence import NOISE, STRUCTURE, UNCHECKED
from smca_accel.fit.kmeans import many_centres, nearest
from smca_accel.fit.sparsity import Sparsity
from smca_accel.fit.two_tables import CodedTraits, Pair, TwoTables, mixing_of

LEVEL, LEAST_ROWS = 0.05, 20
_N_FOLDS, _VECTORS_AT_ONCE = 5, 64
# A test ends once this many permutations have reached the fit (Besag and Clifford 1991).
_ENOUGH = 10
_ROWS_IN_A_STRATUM, _MOST_STRATA = 20, 200


def assessed(pair: Pair, fit: TwoTables, n_permutations: int) -> TwoTables:
    masses, count = fit.x.margins.row_masses, len(fit.values)
    p_values, held_out = np.full((2, count), np.nan)
    if n_permutations and np.count_nonzero(masses) >= LEAST_ROWS:
        p_values = permutation_p_values(pair, fit, n_permutations)
        held_out = held_out_correlations(pair, [pair.sparsity])[0, :count]
    error = float(np.linalg.norm(masses))
    lines = [_verdict(*figures, error) for figures in zip(p_values, held_out, strict=True)]
    table = pd.DataFrame(lines, fit.dimensions, ["verdict", "cause"]).assign(
        p_value=p_values,
        held_out_correlation=held_out,
        fitted_correlation=(fit.x.p * fit.y.p).sum(axis=1),
    )
    if len(noise := table.index[table["verdict"] == NOISE]):
        notify(f"{name_some(noise)} cannot be told from noise.", rank=Rank.VERDICT)
    return replace(fit, assessment=table)


def _verdict(p_value: float, held_out: float, error: float) -> tuple[str, str]:
    if np.isnan(p_value + held_out):
        return UNCHECKED, f"A test needs permutations, and at least {LEAST_ROWS} rows."
    if p_value > LEVEL:
        return (
            NOISE,
            f"It is not significant: shuffled traits often give one as large (p = {p_value:.2g}).",
        )
    found = f"its scores correlate at {held_out:.2f} in held-out rows"
    if held_out <= error:
        return (
            NOISE,
            f"It is significant (p = {p_value:.2g}), but {found}, which is no more than chance.",
        )
    return STRUCTURE, f"It is significant (p = {p_value:.2g}), and {found}."


def permutation_p_values(pair: Pair, fit: TwoTables, n_permutations: int) -> np.ndarray:
    """Test each component given the covariates, and given both scores of the earlier ones."""
    masses, count = fit.x.margins.row_masses, len(fit.values)
    roots, held, traits = np.sqrt(masses), np.flatnonzero(masses), pair.traits.vectors
    fixed = np.vstack([roots, pair.x.covariate_vectors])
    # These alternate between the scores of X and of Y.
    scores = np.linalg.qr(np.stack([fit.x.p, fit.y.p], axis=1).reshape(2 * count, -1).T)[0].T
    of_scores, table = pair.cross(scores), fit.x.diagnostics
    variables = table["n_column_groups"].astype(object).where(table["sparse_columns"], None)
    n_traits = table["n_row_groups"].astype(object).where(table["sparse_rows"], None)
    # What each component leaves of the traits is a mixture of them, so all share one product.
    mixtures = []
    for number in range(count):
        earlier = np.linalg.qr(fit.y.p[:number].T)[0].T
        mixtures.append(
            np.eye(len(traits)) - traits @ earlier.T @ np.linalg.lstsq(traits.T, earlier.T)[0].T
        )

    def statistic(number: int, vectors: np.ndarray, products: np.ndarray) -> float:
        given, vectors = scores[: 2 * number], mixtures[number] @ vectors
        overlaps = vectors @ given.T
        mixing = mixing_of(vectors - overlaps @ given, pair.whiten)
        matrix = mixing @ mixtures[number] @ products
        if number:
            matrix -= mixing @ overlaps @ of_scores[: 2 * number]
        limits = replace(
            pair.sparsity, n_variables=variables.iloc[number], n_traits=n_traits.iloc[number]
        )
        return float(pair.roughly(matrix, 1, limits)[0][0])

    products = pair.cross(traits, COARSE)
    observed = np.array([statistic(number, traits, products) for number in range(count)])
    reached, tried = np.zeros((2, count))
    rng, values = np.random.default_rng((pair.task.settings.seed, 3)), traits[:, held] / roots[held]
    strata = _strata(pair.x.covariate_scores[:, held].T, rng)
    places = held[np.argsort(strata, kind="stable")]
    with progress.task("Permutations", n_permutations) as advance:
        while (reached < _ENOUGH).any() and (left := n_permutations - int(tried.max())):
            batch = np.zeros((min(left, max(1, _VECTORS_AT_ONCE // len(traits))), *traits.shape))
            for vectors in batch:
                vectors[:, places] = (
                    values[:, np.lexsort((rng.random(len(held)), strata))] * roots[places]
                )
            batch -= batch @ fixed.T @ fixed
            products = pair.cross(batch.reshape(-1, len(roots)), COARSE)
            for vectors, part in zip(batch, np.split(products, len(batch)), strict=True):
                for number in np.flatnonzero(reached < _ENOUGH).tolist():
                    reached[number] += statistic(number, vectors, part) >= observed[number] * (
                        1 - 1e-9
                    )
                    tried[number] += 1
            advance(len(batch))
    # A component is no more certain than those that it is conditional on.
    return np.maximum.accumulate(
        np.where(reached < _ENOUGH, (reached + 1) / (tried + 1), reached / tried)
    )


def _strata(covariates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Group rows with like covariates. Shuffling within those keeps what a regression misses."""
    count = min(len(covariates) // _ROWS_IN_A_STRATUM, _MOST_STRATA)
    if not covariates.size:
        return np.zeros(len(covariates), dtype=int)
    return nearest(covariates, many_centres(covariates, count, rng))


def held_out_correlations(pair: Pair, settings: Sequence[Sparsity]) -> np.ndarray:
    """Correlate held-out rows' two scores, given the earlier ones: (n_settings, n_components).

    Each fold codes the traits, takes the covariates out of them, whitens and selects anew.
    """
    dataset, count = pair.y_task.dataset, pair.task.n_components
    masses = pair.x.margins.row_masses
    folds = assign_folds(_N_FOLDS, masses, None, np.random.default_rng(pair.task.settings.seed))
    scores = np.zeros((len(settings), count, 2, len(masses)))
    firsts: dict[tuple[int, int], np.ndarray] = {}
    with progress.task("Cross-validating", _N_FOLDS) as advance, silenced():
        for held in (folds == fold for fold in range(_N_FOLDS)):
            # A fold can lack a rare trait altogether. Its rows then count as uncorrelated.
            with suppress(InputError):
                task = replace(
                    pair.y_task, dataset=replace(dataset, weights=dataset.weights * ~held)
                )
                traits = CodedTraits.of(task, pair.whiten)
                matrix = pair.cross(
                    _in_columns_of(pair, traits) @ traits.mixing @ traits.vectors, True
                )
                for line, sparsity in enumerate(settings):
                    _, p, q = pair.roughly(matrix, count, sparsity)
                    p = p @ _in_columns_of(pair, traits) @ traits.mixing
                    both = np.stack([pair.x_scores(q), project(traits.problem, p)], axis=1)
                    both = ratio(both, np.sqrt(both**2 @ masses)[..., None])
                    # The two signs of a component flip together, so this cannot make a correlation.
                    first = firsts.setdefault((line, len(both)), both[:, 1])
                    both *= np.where((first * both[:, 1]) @ masses < 0, -1, 1)[:, None, None]
                    scores[line, : len(both)][..., held] = both[..., held]
            advance(1)
    return np.array([_partial_correlations(pairs * np.sqrt(masses)) for pairs in scores])


def _in_columns_of(pair: Pair, traits: CodedTraits) -> np.ndarray:
    """Return the matrix that takes a fold's columns to the fit's. A fold can lack some levels."""
    whole, part = pair.traits.problem, traits.problem
    matrix = np.zeros((whole.operator.shape[1], part.operator.shape[1]))
    places = whole.labels.columns.get_indexer(part.labels.columns)
    matrix[whole.labels.positions[places], part.labels.positions] = places >= 0
    return matrix


def _partial_correlations(scores: np.ndarray) -> list[float]:
    correlations = []
    for number, both in enumerate(scores):
        earlier = scores[:number].reshape(-1, scores.shape[-1]).T
        x, y = both - (earlier @ np.linalg.lstsq(earlier, both.T)[0]).T
        correlations.append(float(ratio(x @ y, np.sqrt((x @ x) * (y @ y)))))
    return correlations
