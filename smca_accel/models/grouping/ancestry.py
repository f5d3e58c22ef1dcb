"""Ancestry proportions from a PCA: unmixed samples lie at the vertices of a simplex."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smca_accel import progress
from smca_accel.backend import get_backend, to_host
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.numbers import ratio
from smca_accel.docstrings import documented_by
from smca_accel.encoding.coding import Shapes
from smca_accel.encoding.problem import on_device
from smca_accel.errors import InputError, Rank, name_some, notify, spell, whole_number
from smca_accel.fit.evidence import STRUCTURE
from smca_accel.fit.fitted_table import dosages_of
from smca_accel.fit.kmeans import centres_of
from smca_accel.fit.solution import Solution
from smca_accel.models.analyses.base import Analysis
from smca_accel.models.analyses.pca import PCA
from smca_accel.models.fitted import solution_of
from smca_accel.models.grouping.assignment import coordinates_by, with_addition
from smca_accel.models.grouping.reference import labelled_rows
from smca_accel.models.grouping.simplex import proportions_of, spans_a_simplex, vertices_of
from smca_accel.models.parameters import seed_of

_MOST_ANCESTRIES, _TOLERANCE = 40, 1e-4


@dataclass(frozen=True, eq=False)
class Vertices:
    """Where the unmixed samples of each ancestry lie, on the first axes."""

    names: pd.Index
    points: np.ndarray
    # What the columns of `assign` begin with, if a model has several counts of ancestries.
    prefix: str

    def proportions(self, coordinates: pd.DataFrame) -> pd.DataFrame:
        points = coordinates.to_numpy()[:, : self.points.shape[1]]
        return pd.DataFrame(proportions_of(points, self.points), coordinates.index, self.names)

    def for_rows(self, model: Any, X: Any, arguments: dict[str, Any]) -> pd.DataFrame:
        return self.placed(model, X, arguments).add_prefix(self.prefix)

    def placed(self, model: Any, X: Any, arguments: dict[str, Any]) -> pd.DataFrame:
        # The vertices are where new samples would lie, so those need no correction for shrinkage.
        arguments = {"least_squares": True, **arguments, "correct_shrinkage": False}
        return self.proportions(coordinates_by(model, X, arguments))

    def expected_shapes(self, solution: Solution) -> Shapes:
        return [((len(self.names), len(solution.values[: self.points.shape[1]])), [self.points])]


@dataclass(frozen=True, eq=False, repr=False)
class Ancestry:
    """The results of `ancestry`, for one number of ancestries.

    Attributes
    ----------
    proportions : DataFrame of shape (n_samples, n_ancestries)
        Each sample's share of each ancestry, with the largest ancestry first. In a range of
        numbers, an ancestry keeps its name from one to the next.
    frequencies : DataFrame of shape (n_variants, n_ancestries)
        Each ancestry's frequency of `allele1`.
    model : fitted PCA
        The analysis together with the ancestries, for `save` and `assign`.
    """

    proportions: pd.DataFrame
    frequencies: pd.DataFrame
    model: Any

    @documented_by(Analysis.transform)
    def transform(self, X: Genotypes, **arguments: Any) -> pd.DataFrame:
        """Estimate the proportions of new samples. The fitted ones have theirs in `proportions`.

        Parameters
        ----------
        X : Genotypes
            The new samples.
        **arguments : dict
            Further arguments of the model's `transform`, such as `match_by`.

        Returns
        -------
        DataFrame of shape (n_samples, n_ancestries)
            The proportions.
        """
        vertices = solution_of(self.model).additions[f"ancestry{self.proportions.shape[1]}"]
        return vertices.placed(self.model, X, arguments)

    def __repr__(self) -> str:
        return "Ancestry({:,} samples, {} ancestries)".format(*self.proportions.shape)


@documented_by()
def ancestry(
    cohort: Genotypes,
    n_ancestries: int | Sequence[int] | None = None,
    *,
    reference_groups: Any = None,
    random_state: Any = 0,
) -> Any:
    """Estimate each sample's ancestry proportions, and each ancestry's allele frequencies.

    They come from a robust PCA, which allows for linkage and relatives. As in ADMIXTURE, an
    ancestry is found only if some samples have it nearly unmixed. A notice says when there are more
    ancestries than the structure of the cohort supports.

    Parameters
    ----------
    cohort : Genotypes
        The samples.
    n_ancestries : int or list of int
        The number of ancestries, K. Several numbers share one PCA.
    reference_groups : array of shape (n_samples,)
        In place of `n_ancestries`, the group of each unmixed sample, with a missing value for the
        others. The groups are then the ancestries.
    random_state : int, NumPy generator or None
        The seed of the random numbers.

    Returns
    -------
    Ancestry or dict of Ancestry
        The results or, for a list of numbers, those of each.

    Examples
    --------
    >>> import numpy as np, smca_accel as smca
    >>> rng, shares = np.random.default_rng(0), np.repeat([[1], [0.5], [0]], [40, 10, 30], axis=0)
    >>> first, second = rng.uniform(0.1, 0.9, (2, 2000))
    >>> cohort = smca.Genotypes.from_array(rng.binomial(2, shares * first + (1 - shares) * second))
    >>> smca.ancestry(cohort, 2).proportions["ancestry1"].iloc[[0, 45, 79]].round(1).tolist()
    [1.0, 0.5, 0.0]
    """
    if not isinstance(cohort, Genotypes):
        raise InputError("Ancestry proportions need genotypes, such as a PLINK or VCF file.")
    counts, is_one = _counts(cohort, n_ancestries, reference_groups)
    seed = seed_of(random_state)
    options: Any = {"robust": True, "noise_floor": True, "tol": _TOLERANCE, "random_state": seed}
    model = PCA(max(counts) - 1, scale="binomial", **options).fit(cohort)
    solution, coordinates = solution_of(model), _as_if_new(model)
    masses, verdicts = solution.margins.row_masses, model.assessment_["verdict"]
    proportions: dict[int, pd.DataFrame] = {}
    for count in counts:
        points = coordinates.to_numpy()[:, : count - 1]
        if reference_groups is None:
            names = pd.Index([f"ancestry{number + 1}" for number in range(count)])
            vertices = _unsupervised(
                points, masses, _noise(solution), seed, proportions.get(count - 1)
            )
        else:
            members, names = labelled_rows(reference_groups, coordinates.index, masses)
            known = members >= 0
            vertices = centres_of(points[known], masses[known], members[known])[0]
        if vertices is None or len(vertices) < count or not spans_a_simplex(vertices):
            raise InputError(f"The samples cannot tell {count} ancestries apart. Ask for fewer.")
        prefix = "ancestry_" if reference_groups is not None else f"k{count}_" * (len(counts) > 1)
        model = with_addition(model, f"ancestry{count}", found := Vertices(names, vertices, prefix))
        proportions[count] = found.proportions(coordinates)
    _report_support(verdicts, counts)
    frequencies = _frequencies(cohort, solution, list(proportions.values()))
    results = {
        count: Ancestry(shares, table, model)
        for (count, shares), table in zip(proportions.items(), frequencies, strict=True)
    }
    return results[counts[0]] if is_one else results


def _counts(cohort: Genotypes, given: Any, groups: Any) -> tuple[list[int], bool]:
    """Return the numbers of ancestries, and whether a single one was asked for."""
    if groups is not None:
        count = len(labelled_rows(groups, cohort.samples.index, np.ones(cohort.shape[0]))[1])
        if given is not None and np.ravel(given).tolist() != [count]:
            raise InputError(
                f"There are {count} reference groups. Leave {spell('n_ancestries')} out."
            )
        given = count
    if given is None or not np.size(given):
        raise InputError(
            f"Give {spell('n_ancestries')}, such as 3, or {spell('reference_groups')}."
        )
    most, is_one = min(_MOST_ANCESTRIES, cohort.shape[0] - 1), not np.ndim(given)
    return sorted(
        {whole_number("n_ancestries", k, 2, most) for k in ([given] if is_one else given)}
    ), is_one


def _noise(solution: Solution) -> tuple[float, float]:
    """Return the inertia that the axes leave, and how many independent variants hold it."""
    margins, weights = solution.margins, solution.screening.variant_weights
    rest = margins.column_inertias.sum() - (solution.values**2).sum()
    return max(rest, 1e-12), float(
        margins.informative @ (margins.informative if weights is None else weights)
    )


def _as_if_new(model: Any) -> pd.DataFrame:
    """Return where each sample would lie if it had not shaped the axes, and had no gaps."""
    solution = solution_of(model)
    masses, (rest, n_variants) = solution.margins.row_masses, _noise(solution)
    n_rows, rates = 1 / (masses @ masses), model.sample_qc_["call_rate"].to_numpy()
    # θ is the strength of an axis in the spiked covariance model.
    aspect = n_rows / n_variants
    half = (solution.values**2 * n_rows / rest - 1 - aspect) / 2
    theta = np.maximum(half + np.sqrt(np.maximum(half**2 - aspect, 0)), aspect**0.5)
    own_parts = np.minimum(n_rows * masses * rates / rates.mean(), 1)[:, None] / (1 + theta)
    return model.row_coordinates_ * ratio(1 - own_parts, rates[:, None])


def _unsupervised(
    points: np.ndarray, masses: np.ndarray, noise: tuple[float, float], seed: int, fewer: Any
) -> np.ndarray | None:
    """Find the vertices, in the order of the proportions for one `fewer`, or else by size."""
    from scipy.optimize import linear_sum_assignment

    deviation = (noise[0] / noise[1]) ** 0.5
    vertices = vertices_of(points[masses > 0] / deviation, np.random.default_rng(seed))
    if vertices is None or not spans_a_simplex(vertices := vertices * deviation):
        return None
    shares = proportions_of(points, vertices)
    if fewer is None:
        return vertices[np.argsort(-shares.sum(axis=0), kind="stable")]
    return vertices[
        linear_sum_assignment(np.pad(-fewer.to_numpy().T @ shares, ((0, 1), (0, 0))))[1]
    ]


def _report_support(verdicts: pd.Series, counts: list[int]) -> None:
    supported = 1 + int((verdicts == STRUCTURE).cummin().sum())
    if beyond := [count for count in counts if count > supported]:
        notify(
            f"K ancestries need K − 1 axes of structure, and {verdicts.index[supported - 1]} is "
            f"judged to be {verdicts.iloc[supported - 1]}. So do not trust the proportions for K = "
            f"{name_some(beyond)}.",
            rank=Rank.VERDICT,
        )


def _frequencies(
    cohort: Genotypes, solution: Solution, proportions: list[pd.DataFrame]
) -> list[pd.DataFrame]:
    """Regress every variant's dosages on each table of proportions, all in one pass."""
    masses, backend = solution.margins.row_masses, get_backend()
    assert solution.variant_qc is not None
    rates, means = solution.variant_qc.to_numpy().T
    vectors = np.vstack(
        [np.linalg.pinv(table.to_numpy() * np.sqrt(masses)[:, None]) for table in proportions]
    )
    with progress.task("Allele frequencies"), on_device(cohort, backend, len(vectors)):
        dosages = dosages_of(cohort, masses, backend, scale=False).operator
        slopes = to_host(dosages.apply_adjoint(backend.asarray(vectors), True))
    # A missing call counts as the mean, which shrinks the slopes by the call rate.
    values = np.clip(means + ratio(slopes, cohort.ploidy * rates), 0, 1)
    parts = np.split(values, np.cumsum([table.shape[1] for table in proportions])[:-1])
    names = cohort.variants.index.rename("variable")
    return [
        pd.DataFrame(part.T, names, table.columns)
        for part, table in zip(parts, proportions, strict=True)
    ]
