import numpy as np
import pandas as pd
import pytest
from commands import smca as run
from scipy.cluster import hierarchy
from support import close, measurements, survey

import smca_accel as smca

pytestmark = pytest.mark.filterwarnings("ignore::smca_accel.Notice")


def blobs(sizes, distance=8, seed=0):
    points = np.random.default_rng(seed).normal(size=(sum(sizes), 3))
    return points + distance * np.eye(3)[: len(sizes)].repeat(sizes, axis=0)


def frame(table):
    return pd.DataFrame(table["values"], table["rows"], table["columns"])


@pytest.mark.parametrize("kind", ["cut", "consolidated"])
def test_it_equals_hcpc(shared, reference, kind):
    tea, expected = smca.read(shared / "data" / "tea.csv"), reference("hcpc_tea")
    model = smca.MCA(5).fit(tea.iloc[:, :18])
    found = smca.cluster(model, X=tea, consolidate=kind != "cut")
    close(found.within[:10], expected["within"], 1e-9)
    expected = expected[kind]
    ours = dict(zip(map(str, expected["cluster"]), found.labels, strict=True))
    assert found.labels.tolist() == [ours[str(label)] for label in expected["cluster"]]
    assert len(found.summary) == 3
    for theirs, label in ours.items():
        lines = found.description[found.description["cluster"] == label].dropna()
        lines, levels = (
            lines.set_axis(lines["variable"] + "=" + lines["level"]),
            frame(expected["levels"][theirs]),
        )
        assert sorted(lines.index) == sorted(levels.index)
        columns = ["of_level", "in_cluster", "overall", "p_value", "test_value"]
        np.testing.assert_allclose(
            lines.loc[levels.index, columns] * [100, 100, 100, 1, 1], levels, 1e-6
        )
        for rows, key in (found.typical_rows, "paragons"), (found.distinct_rows, "most_distinct"):
            close(
                rows["distance"][rows["cluster"] == label], expected[key][theirs]["distances"], 1e-9
            )
    chi2 = frame(expected["chi2"])
    np.testing.assert_allclose(found.variables.loc[chi2.index].iloc[:, :2], chi2, 1e-6)
    close(
        found.variables.loc["age", ["eta2", "p_value"]],
        expected["measurements_eta2"]["values"][0],
        1e-9,
    )


def test_the_tree_is_scipys():
    model = smca.PCA(3).fit(measurements(90))
    found, linkage = (
        smca.cluster(model, 5, consolidate=False),
        hierarchy.ward(model.row_coordinates_),
    )
    close(found.tree[:, 2], linkage[-39:, 2] ** 2 / 180)
    assert len(set(zip(found.labels, hierarchy.fcluster(linkage, 5, "maxclust"), strict=True))) == 5
    assert hierarchy.is_valid_linkage(found.tree)


def test_weights_count_as_repeated_rows_and_a_row_without_weight_is_placed():
    table, weights = survey(150, 8), np.arange(150) % 4
    repeated = table.loc[table.index.repeat(weights)].reset_index(drop=True)
    first = smca.cluster(
        smca.MCA(3).fit(table, sample_weight=weights), 4, X=table, consolidate=False
    )
    second = smca.cluster(smca.MCA(3).fit(repeated), 4, X=repeated, consolidate=False)
    assert first.labels.repeat(weights).tolist() == second.labels.tolist()
    close(first.description["test_value"], second.description["test_value"], 1e-8)
    assert first.labels[weights == 0].tolist() == first.predict(table[weights == 0]).tolist()


def test_no_single_move_improves_the_consolidated_clusters():
    weights = np.random.default_rng(0).uniform(0.2, 3, 40)
    model = smca.PCA(2).fit(measurements(40), sample_weight=weights)
    points, labels = model.row_coordinates_.to_numpy(), smca.cluster(model, 4).labels.to_numpy()

    def between(labels):
        return sum(
            ((weights @ (points * (labels == k)[:, None])) ** 2).sum() / weights[labels == k].sum()
            for k in set(labels)
        )

    moves = (np.where(np.arange(40) == row, k, labels) for row in range(40) for k in range(1, 5))
    assert max(map(between, moves)) <= between(labels) + 1e-9


@pytest.mark.parametrize("sizes", [[60, 40], [60, 40, 50], [9000, 3000, 400]])
def test_distinct_groups_are_counted_and_stable(sizes):
    summary = smca.cluster(smca.PCA(3, scale=False).fit(blobs(sizes))).summary
    assert sorted(summary["n_rows"]) == sorted(sizes)
    assert (summary["stability"] > 0.9).all()
    assert not summary["adjoins"].map(bool).any()


def test_slices_of_one_cloud_get_a_notice_even_if_they_are_stable():
    model = smca.PCA(3, scale=False).fit(blobs([600], 0) * [5, 1, 1])
    with pytest.warns(smca.Notice, match="slices of one cloud"):
        assert (smca.cluster(model, 2).summary["stability"] > 0.7).all()


@pytest.mark.parametrize(
    ("count", "words"), [(1, "at least 2"), (5, "only 4 distinct points"), (2.5, "whole")]
)
def test_a_count_that_cannot_be_met_is_refused(count, words):
    model = smca.MCA(2).fit(pd.DataFrame({"a": list("xxyy") * 5, "b": list("uvuv") * 5}))
    with pytest.raises(smca.InputError, match=words):
        smca.cluster(model, count)


def test_the_commands_cluster_fitted_and_new_rows_alike(tmp_path):
    table = pd.DataFrame(blobs([30, 20, 25]), columns=list("abc")).assign(
        kind=np.repeat(["=x", "y", "z"], [30, 20, 25])
    )
    table.to_csv(path := tmp_path / "table.csv", index=False)
    options = "--method", "pca", "-k", 2, "--supplementary", "kind", "--clusters", "auto"
    assert "kind=y (100%, 27%)" in run("fit", path, *options, "-o", tmp_path / "fit").stdout
    run("project", tmp_path / "fit" / "model.smca", path, "-o", tmp_path / "new")
    fitted, placed = (
        pd.read_csv(tmp_path / name / "rows.csv")["cluster"] for name in ("fit", "new")
    )
    assert fitted.tolist() == placed.tolist()
    assert fitted.groupby(table["kind"]).nunique().tolist() == [1, 1, 1]
    assert "'=x" in (tmp_path / "fit" / "cluster_descriptions.csv").read_text()
