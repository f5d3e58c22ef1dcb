"""The words, tables and pictures of clusters and of reference groups."""

from typing import Any

import numpy as np
import pandas as pd

from smca_accel.errors import counted, name_some
from smca_accel.models.fitted import solution_of
from smca_accel.models.grouping.clusters import Clusters
from smca_accel.models.grouping.reference import ReferenceGroups
from smca_accel.reporting import style
from smca_accel.reporting.names import Names
from smca_accel.reporting.style import PALETTE, WIDTH, Spec, layer, name, number, records, texts
from smca_accel.reporting.text_tables import TextTable, confusion_table, table_of


def cluster_table(clusters: Clusters, most_named: int = 6) -> TextTable:
    summary, typical = clusters.summary, clusters.typical_rows.groupby("cluster")["row"]
    columns = {
        "cluster": texts(summary.index),
        "rows": [f"{count:,}" for count in summary["n_rows"]],
        "stability": [f"{value:.2f}" for value in summary["stability"]],
        "adjoins": [name_some(others) or "none" for others in summary["adjoins"]],
        "typical rows": [", ".join(texts(rows)[:3]) for _, rows in typical],
    }
    if clusters.description is not None:
        columns["set apart by"] = [_marks(clusters, label, most_named) for label in summary.index]
    caption = (
        "Stability, from 0 to 1, is how well a cluster comes back when the rows are resampled, and "
        "under 0.6 is poor. Two clusters adjoin if the rows are not clearly sparser between them, "
        "as in slices of one cloud."
    )
    if clusters.description is not None:
        caption += " Each share or mean in a cluster is followed by that of all the rows."
    return table_of(caption, columns, ["rows", "stability"])


def _marks(clusters: Clusters, label: int, most: int) -> str:
    """Name the levels that are common in a cluster, and the measurements that are high or low."""
    table: Any = clusters.description
    is_marked = (table["test_value"] > 0) | table["of_level"].isna()
    table = table[(table["cluster"] == label) & is_marked]
    table = table.sort_values("test_value", key=abs, ascending=False).head(most)
    names = Names(solution_of(clusters.model)).columns(
        pd.MultiIndex.from_frame(table[["variable", "level"]])
    )
    phrases = [
        f"{'high' if line.test_value > 0 else 'low'} {title} ({line.in_cluster:.3g}, "
        f"{line.overall:.3g})"
        if np.isnan(line.of_level)
        else f"{title} ({line.in_cluster:.0%}, {line.overall:.0%})"
        for title, line in zip(names, table.itertuples(), strict=True)
    ]
    return "; ".join(phrases) or "nothing clearly"


def tree(clusters: Clusters) -> Spec:
    """Draw the top of Ward's tree. A branch has the colour of the cluster of most of its rows."""
    merges, count = clusters.tree, len(clusters.summary)
    labels = clusters.labels[~clusters.labels.index.duplicated()].reindex(clusters.branches.index)
    counts = list(
        pd.crosstab(clusters.branches.to_numpy(), labels.to_numpy())
        .reindex(columns=clusters.summary.index, fill_value=0)
        .to_numpy()
    )
    leaves, heights = (
        [[leaf] for leaf in range(len(counts))],
        [0.0] * len(counts) + list(merges[:, 2]),
    )
    pairs = []
    for children in merges[:, :2].astype(int):
        pairs.append(pair := sorted(children, key=lambda child: counts[child].argmax()))
        leaves.append(leaves[pair[0]] + leaves[pair[1]])
        counts.append(counts[pair[0]] + counts[pair[1]])
    places, lines = list(np.argsort(leaves[-1]) + 0.5), []
    for merge, (left, right) in enumerate(pairs):
        places.append((places[left] + places[right]) / 2)
        top, is_cut = heights[len(places) - 1], merge > len(pairs) - count
        for child in left, right:
            is_above = is_cut and child > 2 * len(pairs) - count + 1
            label = "" if is_above else str(counts[child].argmax() + 1)
            lines += [
                (places[child], places[child], heights[child], top, label, counts[child].sum()),
                (places[child], places[-1], top, top, "" if is_cut else label, counts[child].sum()),
            ]
    x, x2, y, y2, labels, sizes = map(np.array, zip(*lines, strict=True))
    names = texts(clusters.summary.index)
    scale = {"domain": [*names, ""], "range": [*np.resize(PALETTE, count).tolist(), style.GREY]}
    rules = layer(
        records(x=x, x2=x2, y=y, y2=y2, cluster=labels, rows=sizes),
        {"type": "rule", "strokeWidth": 1.5},
        x=number("x", axis=None, scale={"nice": False}),
        x2={"field": "x2"},
        y=number("y", "inertia lost by the merge", axis={"tickCount": 5}),
        y2={"field": "y2"},
        color=name("cluster", "cluster", scale=scale, legend={"values": names}),
        tooltip=[number("rows", "rows", format=",")],
    )
    remark = f"Its last {counted(len(pairs), 'merge')}."
    return style.picture("Ward's tree", [remark], width=WIDTH, height=260, **rules)


def accuracy_of(reference: ReferenceGroups) -> str:
    counts = reference.confusion.to_numpy()
    return (
        f"Of {counted(int(counts.sum()), 'held-out reference row')}, "
        f"{reference.accuracy:.1%} are assigned to their own group, and "
        f"{counts[:, -1].sum() / counts.sum():.1%} to none."
    )


def held_out_table(reference: ReferenceGroups) -> TextTable:
    caption = f"{accuracy_of(reference)} Each line counts those of one group."
    return confusion_table(caption, reference.confusion)
