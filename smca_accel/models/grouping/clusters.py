"""Clusters of the rows on the axes, as FactoMineR's HCPC finds them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.docstrings import documented_by
from smca_accel.encoding.coding import Shapes
from smca_accel.errors import InputError, Rank, counted, name_some, notify, spell, whole_number
from smca_accel.fit.evidence import ARTEFACTS
from smca_accel.fit.kmeans import centres_of, consolidated, nearest, squared_distances
from smca_accel.fit.solution import Solution
from smca_accel.models.analyses.base import Analysis
from smca_accel.models.fitted import dimension_numbers, solution_of
from smca_accel.models.grouping.assignment import coordinates_by, fitted_analysis, with_addition
from smca_accel.models.grouping.descriptions import describe_clusters
from smca_accel.models.grouping.ward import Tree, ward
from smca_accel.models.parameters import is_auto, seed_of

_MOST_AUTOMATIC, _MOST_CLUSTERS, _N_TYPICAL, _TREE_TOP = 10, 100, 5, 40
_N_RESAMPLES, _RESAMPLED_ROWS = 20, 400
# The standard errors by which the density has to fall between two clusters.
_LEAST_DIP = 2.0


@dataclass(frozen=True, eq=False)
class ClusterCentres:
    axes: np.ndarray
    centres: np.ndarray

    def for_rows(self, model: Any, X: Any, arguments: dict[str, Any]) -> pd.DataFrame:
        placed = coordinates_by(model, X, arguments)
        labels = nearest(placed.to_numpy()[:, self.axes], self.centres)
        return pd.DataFrame({"cluster": labels + 1}, placed.index)

    def expected_shapes(self, solution: Solution) -> Shapes:
        return [(solution.values[self.axes].shape, [self.centres[0]])]


@dataclass(frozen=True, eq=False, repr=False)
class Clusters:
    """The results of `cluster`. The clusters are numbered from 1, along the first axis.

    Attributes
    ----------
    labels : Series
        The cluster of each row.
    summary : DataFrame
        A line for each cluster: its `n_rows`, its `share` of the mass, its `stability`, and the
        clusters that it `adjoins`. Stability is the mean Jaccard similarity with the best match in
        a bootstrap sample, and under 0.6 is poor. Two clusters adjoin if the rows are not clearly
        sparser between them, as when they are slices of one cloud.
    centres : DataFrame
        The barycentre of each cluster.
    within : Series
        The inertia inside the clusters, when the tree is cut into 1, 2 and up to 40 of them.
    tree : ndarray of shape (n_merges, 4)
        The top of Ward's tree, as a linkage matrix for SciPy's `dendrogram`. A height is the
        inertia that a merge moves into the clusters.
    branches : Series
        For each row with weight, its leaf in `tree`.
    typical_rows : DataFrame
        For each cluster, the five rows that are nearest its centre, with that `distance`.
    distinct_rows : DataFrame
        The five that are farthest from any other centre, with that `distance`.
    description : DataFrame or None
        If `X` was given, the levels and measurements that set each cluster apart at p ≤ 0.05.
        `in_cluster` and `overall` are a level's shares or a measurement's means, and `of_level` is
        the share of the level's rows that lie in the cluster. `descriptive` marks the active
        variables, whose p-values rank them and test nothing.
    variables : DataFrame or None
        If `X` was given, each variable's test across all the clusters: χ² for labels, and F with
        its `eta2` for a measurement.
    model : fitted estimator
        The model together with the centres, for `save` and `assign`.
    """

    labels: pd.Series
    summary: pd.DataFrame
    centres: pd.DataFrame
    within: pd.Series
    tree: np.ndarray
    branches: pd.Series
    typical_rows: pd.DataFrame
    distinct_rows: pd.DataFrame
    description: pd.DataFrame | None
    variables: pd.DataFrame | None
    model: Any

    @documented_by(Analysis.transform)
    def predict(self, X: Any, **arguments: Any) -> pd.Series:
        """Give new rows the cluster with the nearest centre.

        Parameters
        ----------
        **arguments : dict
            Further arguments of the model's `transform`.

        Returns
        -------
        Series
            The cluster of each row.
        """
        centres = solution_of(self.model).additions["clusters"]
        return centres.for_rows(self.model, X, arguments)["cluster"]

    def __repr__(self) -> str:
        return f"Clusters({name_some(self.summary['n_rows'], 10)} rows)"


@documented_by()
def cluster(
    model: Any,
    n_clusters: int | str | None = None,
    *,
    X: Any = None,
    dimensions: Sequence[int | str] | None = None,
    consolidate: bool = True,
) -> Clusters:
    """Cluster the rows by their coordinates, with Ward's method and then k-means.

    Both respect the rows' masses. A notice says when the clusters are only slices of one cloud.

    Parameters
    ----------
    model : fitted estimator
        Any analysis.
    n_clusters : int
        The number of clusters. By default it is the number from 3 to 10 at which the inertia inside
        the clusters falls by the largest share. It is 2 if the fall to 2 is larger still, and the
        further clusters would only be slices.
    X : DataFrame or Genotypes
        Variables to describe the clusters by, with a line for each row of the fit. They are usually
        the fitted table. Of genotypes, the leading variants of the axes are used.
    dimensions : list of int or str
        The components to cluster on, as 1 or "dim1". The default is all of them.
    consolidate : bool
        Whether k-means improves the cut of the tree.

    Returns
    -------
    Clusters
        Its `labels` has the cluster of each row.

    References
    ----------
    Husson, Josse and Pagès (2010). Principal component methods - hierarchical clustering -
    partitional clustering. Technical report, Agrocampus Ouest.

    Hennig (2007). Cluster-wise assessment of cluster stability. Computational Statistics and Data
    Analysis 52(1), 258-271.

    Examples
    --------
    >>> import smca_accel as smca
    >>> model = smca.PCA(1).fit([[0, 0], [0, 1], [1, 0], [8, 9], [9, 8], [9, 9]])
    >>> smca.cluster(model).labels.tolist()
    [1, 1, 1, 2, 2, 2]
    """
    solution = solution_of(fitted_analysis(model, "cluster"))
    axes = dimension_numbers(model, dimensions)
    frame = model.row_coordinates_.iloc[:, axes]
    masses = np.asarray(getattr(model, "row_masses_", np.full(len(frame), 1 / len(frame))))
    held, rng = masses > 0, np.random.default_rng(seed_of(model.random_state))
    points, own_masses = frame.to_numpy()[held], masses[held]

    tree = ward(points, own_masses, rng)
    total = own_masses @ ((points - own_masses @ points) ** 2).sum(axis=1)
    within = np.maximum(total - np.append(0, tree.gains[::-1].cumsum()), 0)
    if n_clusters is None or is_auto(n_clusters):
        count = _automatic_count(tree, within, points, own_masses)
    elif (count := whole_number("n_clusters", n_clusters, 2, _MOST_CLUSTERS)) > len(within):
        raise InputError(
            f"{spell('n_clusters')} is {count}, but the rows lie at only "
            f"{counted(len(within), 'distinct point')} on these axes. Ask for fewer."
        )
    labels = _partition(tree, count, points, own_masses, consolidate)
    centres, shares = centres_of(points, own_masses, labels)
    order = np.argsort(centres[:, 0].round(12), kind="stable")
    labels, centres, shares = np.argsort(order)[labels], centres[order], shares[order]
    everyone = nearest(frame.to_numpy(), centres)
    everyone[held] = labels

    names, rows = pd.RangeIndex(1, count + 1, name="cluster"), frame.index[held]
    columns = {
        "n_rows": np.bincount(everyone),
        "share": shares,
        "stability": _stability(points, own_masses, labels, consolidate, rng),
        "adjoins": _adjoining(points, own_masses, labels, centres),
    }
    _report(model, axes, summary := pd.DataFrame(columns, names))
    distances, is_own = (
        np.sqrt(squared_distances(points, centres)),
        np.eye(count, dtype=bool)[labels],
    )
    top, branches = _top_of(tree)
    description, variables = (
        (None, None) if X is None else describe_clusters(solution, X, everyone, masses)
    )
    return Clusters(
        pd.Series(everyone + 1, frame.index, name="cluster"),
        summary,
        pd.DataFrame(centres, names, frame.columns),
        pd.Series(within[:_TREE_TOP], 1 + np.arange(len(within[:_TREE_TOP])), name="within"),
        top,
        pd.Series(branches, rows, name="branch"),
        _first_rows(distances[is_own], labels, rows, 1),
        _first_rows(np.where(is_own, np.inf, distances).min(axis=1), labels, rows, -1),
        description,
        variables,
        with_addition(model, "clusters", ClusterCentres(axes, centres)),
    )


def _automatic_count(tree: Tree, within: np.ndarray, points: np.ndarray, masses: np.ndarray) -> int:
    """Return HCPC's count, or 2 if that lowers the inertia more and HCPC's clusters adjoin."""
    most = min(_MOST_AUTOMATIC, len(points) // 2, len(within))
    if most < 3:
        return 2
    quotients = within[1:most] / within[: most - 1]
    count = 3 + int(quotients[1:].argmin())
    if quotients[0] < quotients[count - 2]:
        labels = _partition(tree, count, points, masses, True)
        if any(_adjoining(points, masses, labels, centres_of(points, masses, labels)[0])):
            return 2
    return count


def _partition(
    tree: Tree, count: int, points: np.ndarray, masses: np.ndarray, consolidate: bool
) -> np.ndarray:
    labels = tree.cut(min(count, len(tree.gains) + 1))
    return consolidated(points, masses, labels) if consolidate else labels


def _stability(
    points: np.ndarray,
    masses: np.ndarray,
    labels: np.ndarray,
    consolidate: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    count, similarities = labels.max() + 1, []
    for _ in range(_N_RESAMPLES):
        drawn = rng.integers(len(points), size=min(len(points), _RESAMPLED_ROWS))
        rows, copies = np.unique(drawn, return_counts=True)
        sample = points[rows], masses[rows] * copies
        again = _partition(ward(*sample, rng), count, *sample, consolidate)
        shared = np.zeros((count, count))
        np.add.at(shared, (labels[rows], again), 1)
        unions = shared.sum(axis=0) + shared.sum(axis=1, keepdims=True) - shared
        best = (shared / np.maximum(unions, 1)).max(axis=1)
        similarities.append(np.where(shared.any(axis=1), best, np.nan))
    return pd.DataFrame(similarities).mean().to_numpy()


def _adjoining(
    points: np.ndarray, masses: np.ndarray, labels: np.ndarray, centres: np.ndarray
) -> list[list[int]]:
    """List each cluster's neighbours from which no dip in the density parts it.

    Along any line through one log-concave cloud, the density midway between two places is at least
    the geometric mean of theirs.
    """
    neighbours: list[list[int]] = [[] for _ in centres]
    members = [np.flatnonzero(labels == number) for number in range(len(centres))]
    sizes = masses * masses.sum() / (masses @ masses)
    for first, second in combinations(range(len(centres)), 2):
        rows, step = np.append(members[first], members[second]), centres[second] - centres[first]
        places = (points[rows] - centres[first]) @ step / (step @ step)
        start, middle, end = (sizes[rows] @ (np.abs(places - at) < 1 / 5) for at in (0, 0.5, 1))
        # The root of a count has a variance of a quarter.
        dip = ((start * end) ** 0.25 - middle**0.5) / 1.5**0.5 * 2
        if dip < _LEAST_DIP:
            neighbours[first].append(second + 1)
            neighbours[second].append(first + 1)
    return neighbours


def _report(model: Any, axes: np.ndarray, summary: pd.DataFrame) -> None:
    verdicts = model.assessment_["verdict"].iloc[axes]
    if len(artefacts := verdicts.index[verdicts.isin(ARTEFACTS)]):
        notify(
            f"The clusters rest in part on artefacts: {name_some(artefacts)}.", rank=Rank.VERDICT
        )
    if len(slices := summary.index[summary["adjoins"].map(bool)]):
        which = "these clusters" if len(slices) == len(summary) else f"clusters {name_some(slices)}"
        notify(
            f"The rows are not clearly sparser between {which}, so they may be slices of one cloud "
            "and not natural groups.",
            rank=Rank.VERDICT,
        )


def _first_rows(distances: np.ndarray, labels: np.ndarray, rows: pd.Index, sign: int) -> Any:
    order = np.lexsort((sign * distances.round(12), labels))
    order = order[
        np.arange(len(order)) - np.searchsorted(labels[order], labels[order]) < _N_TYPICAL
    ]
    columns = {"cluster": labels[order] + 1, "row": rows[order].tolist()}
    return pd.DataFrame(columns).assign(distance=distances[order])


def _top_of(tree: Tree) -> tuple[np.ndarray, np.ndarray]:
    """Return the last merges as a linkage matrix, and each point's leaf in it."""
    n_leaves = len(tree.gains) + 1
    count = min(_TREE_TOP, n_leaves)
    children, first_merge = tree.children[n_leaves - count :], 2 * n_leaves - count
    tips = np.sort(children[children < first_merge])
    children = np.where(
        children < first_merge, tips.searchsorted(children), children - first_merge + count
    )
    sizes = [1] * count
    for left, right in children:
        sizes.append(sizes[left] + sizes[right])
    return np.column_stack([children, tree.gains[n_leaves - count :], sizes[count:]]), tree.cut(
        count
    )
