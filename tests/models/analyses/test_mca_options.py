"""Variable weights, passive and rare levels, fuzzy tables, and the 1/K rule."""

import numpy as np
import pandas as pd
import pytest
from support import assert_finite, close, dense_matrix, genotypes, random_counts, survey

from smca_accel import MCA, InputError, Notice, SparseMCA


def spectrum(matrix, count):
    return np.linalg.svd(matrix, compute_uv=False)[:count] ** 2


def test_a_variable_of_weight_two_equals_a_repeated_one_and_of_weight_zero_none():
    table = survey(missing=0.05)
    model = MCA(4).fit(table, variable_weights={"q1": 2, "q9": 0})
    expected = MCA(4).fit(table.drop(columns="q9").assign(again=table["q1"]))
    close(model.eigenvalues_, expected.eigenvalues_)
    close(model.row_coordinates_.abs(), expected.row_coordinates_.abs())
    close(model.eta2_[:9], expected.eta2_[:9])
    close(model.total_inertia_, expected.total_inertia_)


@pytest.mark.parametrize("packed", [False, True])
def test_passive_levels_are_dropped_from_the_matrix(packed, kernels):
    cohort, passive = genotypes(random_counts(80, 12)), [("rs1", 0), ("rs4", 2), ("rs4", 1)]
    data, x = cohort if packed else cohort.to_frame(), dense_matrix(cohort.to_frame())
    model = MCA(4, passive_levels={"rs1": 0, "rs4": [2, 1]}).fit(data)
    close(model.eigenvalues_, spectrum(x.drop(columns=passive), 4))
    assert model.column_coordinates_.index.tolist() == x.columns.drop(passive).tolist()
    close(model.transform(data), model.row_coordinates_)

    sparse = SparseMCA(3, column_radius=1.5, passive_levels=passive).fit(data)
    p, q = sparse.row_vectors_.to_numpy(), sparse.column_vectors_.to_numpy()
    close(q.T @ q, np.eye(3))
    close(np.diag(p.T @ x.drop(columns=passive).to_numpy() @ q) ** 2, sparse.eigenvalues_)


def test_a_passive_level_is_reconstituted_from_the_others():
    table = survey()
    model = MCA(30, passive_levels=[("q2", "b")]).fit(table)
    assert (model.inverse_transform(model.row_coordinates_) == table).all(axis=None)


def test_rare_levels_are_pooled_until_none_is_rare():
    table = survey(100).assign(
        two=["x"] * 50 + ["y"] * 44 + ["r"] * 3 + ["s"] * 3,
        one=["x"] * 50 + ["y"] * 30 + ["z"] * 19 + ["r"],
        limit=["x"] * 95 + ["y"] * 5,
    )
    with pytest.warns(Notice, match=r"2 variables: two=r\+s, one=r\+z"):
        model = MCA(3, min_frequency=0.05).fit(table)
    by_hand = table.replace({"two": dict.fromkeys("rs", "r+s"), "one": dict.fromkeys("rz", "r+z")})
    expected = MCA(3).fit(by_hand)
    close(model.eigenvalues_, expected.eigenvalues_)
    close(model.column_masses_.sort_index(), expected.column_masses_.sort_index())
    close(model.transform(table), model.row_coordinates_)


@pytest.mark.parametrize("missing", ["frequency", "level"])
def test_a_rare_homozygote_joins_the_heterozygote(missing, kernels):
    counts = np.abs(random_counts(100, 8, missing=0) - (np.arange(100) % 4 == 0)).astype(np.int8)
    counts[4:] = np.random.default_rng(0).integers(3, size=(4, 100))
    merged = counts.copy()
    for variant, sizes, targets in (
        (0, [60, 37, 3], [0, 1, 1]),
        (1, [2, 48, 50], [1, 1, 2]),
        (2, [60, 1, 39], [0, 2, 2]),
        (3, [97, 2, 1], [0, 0, 0]),
    ):
        counts[variant] = np.random.default_rng(variant).permutation(np.repeat([0, 1, 2], sizes))
        merged[variant] = np.take(targets, counts[variant])
    counts[5, :20] = merged[5, :20] = -1
    with pytest.warns(Notice, match="4 variants: rs0, rs1, rs2, rs3"):
        model = MCA(3, min_frequency=0.05, missing=missing).fit(genotypes(counts))
    close(model.row_coordinates_, MCA(3, missing=missing).fit(genotypes(merged)).row_coordinates_)
    close(model.transform(genotypes(counts).to_frame()), model.row_coordinates_)


def test_a_crisp_indicator_table_gives_the_mca_of_its_labels(backend):
    table = survey(missing=0.05)
    indicator = pd.get_dummies(table, prefix_sep="=")
    model, expected = MCA(4, fuzzy=True).fit(indicator), MCA(4).fit(table)
    for name in "row_coordinates_", "column_cos2_", "eta2_", "total_inertia_", "test_values_":
        close(getattr(model, name), getattr(expected, name))
    close(model.transform(indicator.iloc[:, ::-1]), expected.row_coordinates_)


def test_a_fuzzy_table_is_analysed_from_its_definition():
    rng = np.random.default_rng(0)
    blocks = {name: pd.DataFrame(rng.dirichlet([0.5] * 3, 50)) for name in "abcd"}
    table = pd.concat(blocks, axis=1)
    masses = table.mean() / 4
    x = (table / 4 - masses) / np.sqrt(50 * masses)
    model = MCA(3, fuzzy=True).fit(table.iloc[:, rng.permutation(12)])
    close(model.eigenvalues_, spectrum(x, 3))
    close(model.total_inertia_, (x**2).sum().sum())
    assert len(SparseMCA(1, n_variables=2, fuzzy=True).fit(table).selected_variables_["dim1"]) == 2

    table.iloc[7, 4] += 0.5
    with pytest.raises(InputError, match=r"shares of b add up to 1\.5 in row 7"):
        MCA(fuzzy=True).fit(table)


def test_the_automatic_count_keeps_eigenvalues_above_one_over_k():
    table = survey()
    eigenvalues = spectrum(dense_matrix(table), 30)
    close(MCA("auto").fit(table).eigenvalues_, eigenvalues[eigenvalues > 0.1])


@pytest.mark.parametrize("correction", ["benzecri", "greenacre"])
def test_unrelated_variables_have_no_corrected_inertia(correction):
    design = pd.MultiIndex.from_product([range(3)] * 3).to_frame()
    with pytest.warns(Notice, match="No eigenvalue is above 1/K"):
        model = MCA(2, correction=correction).fit(design)
    assert not model.eigenvalues_.any()
    assert_finite(model)


def test_the_whole_spectrum_is_refused_if_it_would_not_fit(monkeypatch):
    monkeypatch.setattr("smca_accel.fit.spectrum.MAX_SHORT_SIDE", 20)
    with pytest.raises(InputError, match="'greenacre' needs every eigenvalue, and so a 29 x 29"):
        MCA(correction="greenacre").fit(survey())


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"min_frequency": 5}, {}, "share of the rows"),
        ({"passive_levels": [("q0", "z")]}, {}, "level 'z' of q0, whose levels are a, b"),
        ({"passive_levels": {"zz": "a"}}, {}, "names 'zz'"),
        ({"passive_levels": "q0"}, {}, "must list"),
        ({"fuzzy": True}, {}, "one is called 'q0'"),
        ({"unseen": "skip"}, {}, "unseen must be"),
        ({"correction": "burt"}, {}, "'benzecri', 'greenacre'"),
        ({"correction": "benzecri", "burt": True}, {}, "Give one"),
        ({"correction": "benzecri"}, {"variable_weights": {"q0": 2}}, "of equal weight"),
        ({}, {"variable_weights": {"q0": -1}}, "variable q0 has -1"),
        ({}, {"variable_weights": {"zz": 1}}, "names zz"),
        ({}, {"variable_weights": [1, 2]}, "2 values, but the data has 10 variables"),
        ({}, {"supplementary_categorical": ["zz"]}, "names zz"),
        ({}, {"supplementary_quantitative": "q0"}, "q0 has 'a' in row .*not a number"),
        ({}, {"supplementary_categorical": pd.Series([1, 2])}, "2 values"),
    ],
)
def test_bad_options_are_refused(options, arguments, message):
    with pytest.raises(InputError, match=message):
        MCA(**options).fit(survey(), **arguments)
