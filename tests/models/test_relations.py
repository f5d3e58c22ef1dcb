"""Relations between fits that must hold on any table."""

import numpy as np
import pandas as pd
import pytest
from commands import smca as run

import smca_accel as smca
from smca_accel import Notice

MODELS = {
    "level": lambda: smca.MCA(3, missing="level"),
    "pooled": lambda: smca.MCA(2, missing="level", min_frequency=0.1),
    "sparse level": lambda: smca.SparseMCA(2, n_variables=3, missing="level"),
    "refit": lambda: smca.SparseMCA(2, n_variables=3, refit=True),
    "row radius": lambda: smca.SparseMCA(2, row_radius=4, n_variables=4, n_starts=4),
    "pca": lambda: smca.SparsePCA(2, n_variables=3),
}


def answers(rng, n_rows):
    signal = np.tile(rng.normal(size=(n_rows, 2)), 3) + rng.normal(size=(n_rows, 6))
    table = pd.DataFrame(np.digitize(signal, [-0.5, 0.6]), columns=[*"abcdef"], dtype=float)
    return table.mask(rng.random(table.shape) < [0, 0, 0.1, 0.1, 0.1, 0.1])


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("seed", range(2))
def test_rows_of_weight_0_change_nothing_and_transform_gives_the_fit(name, seed):
    rng, kind = np.random.default_rng(seed), [pd.DataFrame, smca.Genotypes.from_array][seed]
    table, extra = answers(rng, 50), answers(rng, 8).set_axis(np.arange(8) * 6 + 0.5)
    table["c"] = table["c"].replace(2, 1)
    extra.iloc[0, :2], extra.iloc[1, 2] = np.nan, 2  # a gap and a level that no other row has
    both = pd.concat([table, extra]).sort_index()
    weights = 1.0 * both.index.isin(table.index)
    alone, beside = (
        MODELS[name]().fit(kind(table)),
        MODELS[name]().fit(kind(both), sample_weight=weights),
    )
    np.testing.assert_allclose(beside.eigenvalues_, alone.eigenvalues_, rtol=1e-6)
    for model in alone, beside:
        placed = model.transform(kind(both), sample_weight=weights)
        np.testing.assert_allclose(placed, beside.row_coordinates_, atol=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_neither_the_order_of_rows_nor_the_names_of_levels_change_a_sign(seed):
    rng = np.random.default_rng(seed)
    table = answers(rng, 60)
    # The two levels of a balanced variable tie for the largest loading.
    table["half"] = table[[*"ace"]].sum(axis=1).rank(method="first") > 30
    renamed = table.map(lambda value: {0: "z", 1: "a", 2: "m"}.get(value))
    for model in smca.MCA(3), smca.SparseMCA(1, n_variables=3):
        expected = model.fit(table).row_coordinates_
        for other in renamed, table.sample(frac=1, random_state=seed):
            np.testing.assert_allclose(
                model.fit(other).row_coordinates_.sort_index(), expected, atol=1e-4
            )


def test_supplementary_rows_with_many_gaps_are_placed_as_project_places_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = answers(np.random.default_rng(0), 40)
    table.iloc[0, 3:] = np.nan
    with pytest.warns(Notice, match="Gaps draw 1 row of weight 0"):
        smca.PCA(2).fit(table, sample_weight=table.index > 0)
    table.to_csv("a.csv", index=False)
    run(
        "fit",
        "a.csv",
        "--method",
        "pca",
        "-k",
        2,
        "--supplementary-rows",
        1,
        "--no-report",
        "-o",
        "out",
    )
    run("project", "out/model.smca", "a.csv", "-o", "new")
    fitted, placed = (
        pd.read_csv(f"{name}/rows.csv").loc[0, ["dim1", "dim2"]] for name in ("out", "new")
    )
    np.testing.assert_allclose(fitted.astype(float), placed.astype(float))


@pytest.mark.parametrize("kind", [smca.PCAImputer, smca.FAMDImputer])
def test_filled_numbers_can_be_kept_within_the_observed_range(kind, tmp_path):
    x = np.arange(30.0)
    table = pd.DataFrame({"x": x, "y": x + np.sin(x), "visits": np.where(x > 9, x - 9.5, np.nan)})
    with pytest.warns(Notice, match="are negative.*bounds"):
        assert kind(1).fit_transform(table)["visits"].min() < 0
    smca.save(kind(1, bounds="observed").fit(table), tmp_path / "m.smca")
    assert smca.load(tmp_path / "m.smca").transform(table[:3])["visits"].tolist() == [0.5] * 3
