"""`transform`: the fitted rows land on their coordinates, and new ones are coded as they were."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import close, contingency, genotypes, measurements, random_counts, survey

import smca_accel as smca
from smca_accel import CA, MCA, PCA, InputError, Notice, SparseCA, SparseMCA, SparsePCA

KINDS = {
    "mca": (SparseMCA, lambda: survey(60, missing=0.05)),
    "ca": (SparseCA, lambda: contingency(60)),
    "pca": (SparsePCA, measurements),
    "genotypes": (SparseMCA, lambda: genotypes(random_counts(60, 40))),
    "dosages": (SparsePCA, lambda: genotypes(random_counts(60, 40))),
}
GROUPS = np.array(list("abcde") * 12)
WEIGHTS = np.linspace(0, 3, 60)


@pytest.fixture
def quiet():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "No function of a row", Notice)
        yield


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["equal", "weighted"])
@pytest.mark.parametrize(
    ("row_radius", "groups"),
    [(None, None), (1, GROUPS), (1.2, GROUPS), ([None, 1.7, 1.7], GROUPS), (5.5, None)],
    ids=["free", "one group", "small radius", "groups", "single rows"],
)
def test_the_fitted_rows_get_their_coordinates(kind, weights, row_radius, groups, quiet):
    estimator, make = KINDS[kind]
    data, arguments = make(), {"row_groups": groups, "sample_weight": weights}
    model = estimator(3, column_radius=2.3, row_radius=row_radius, n_starts=4)
    model.fit(data, **arguments)
    placed = model.transform(data, **arguments)
    pd.testing.assert_frame_equal(placed, model.row_coordinates_, rtol=0, atol=1e-8)
    held = model.row_masses_ > 0
    assert ((placed == 0) == (model.row_vectors_ == 0))[held].all(axis=None)

    table = data.to_frame() if isinstance(data, smca.Genotypes) else data
    for row in 1, 37:
        of_row = {name: None if a is None else a[row : row + 1] for name, a in arguments.items()}
        close(model.transform(table.iloc[row : row + 1, ::-1], **of_row), placed[row : row + 1])


@pytest.mark.parametrize("kind", KINDS)
def test_every_back_end_fits_and_places_alike(kind, backend):
    estimator, make = KINDS[kind]
    model, data = estimator(2, column_radius=2.3, row_radius=1.8, n_starts=1), make()
    with smca.backend_context("numpy"):
        expected = model.fit(data, row_groups=GROUPS).row_coordinates_
    close(model.fit(data, row_groups=GROUPS).transform(data, row_groups=GROUPS), expected, 1e-7)


@pytest.mark.parametrize("model", [MCA(3), PCA(3), SparseMCA(2, n_variables=20)], ids=repr)
def test_packed_kernels_place_the_fitted_rows(simulation, model):
    cohort = smca.read(simulation.bed)
    close(model.fit(cohort).transform(cohort), model.row_coordinates_)
    close(model.row_cos2(cohort), model.row_cos2_)


def test_a_group_is_needed_and_must_be_known():
    table = survey(60)
    model = SparseMCA(2, row_radius=1.3).fit(table, row_groups=GROUPS)
    for groups, message in ((None, "needs its group"), (["z"] * 60, "never saw 1 row group: z")):
        with pytest.raises(InputError, match=f"{message}.*shrink=False"):
            model.transform(table, row_groups=groups)
    indicator = pd.get_dummies(table).to_numpy(dtype=float)
    expected = indicator @ model.column_standard_coordinates_.to_numpy() / 10
    close(model.transform(table, shrink=False), expected)
    close(model.fit_transform(table, row_groups=GROUPS), model.row_coordinates_)


def test_rows_that_no_function_gives_are_projected_with_a_notice():
    table = survey(60)
    model = SparseMCA(2, row_radius=1.5, solver="pocs").fit(table, row_groups=GROUPS)
    with pytest.warns(Notice, match="dim2.*unshrunk projections"):
        placed = model.transform(table, row_groups=GROUPS)
    close(placed["dim2"], model.transform(table, shrink=False)["dim2"])


@pytest.mark.parametrize("missing", ["frequency", "level"])
def test_an_unseen_level_counts_as_missing_or_is_refused(missing):
    table = survey(missing=0.05)
    table["q1"] = pd.Categorical(table["q1"], [*"abc", "declared"])
    model, odd, blank = (
        MCA(3, missing=missing).fit(table),
        table[:2].astype(object),
        table[:2].copy(),
    )
    odd["q1"], blank["q1"] = ["new", "declared"], None
    with pytest.warns(Notice, match="never saw 2 levels of the new rows: q1=declared, q1=new"):
        close(model.transform(odd), model.transform(blank))
    with pytest.raises(InputError, match="q1=new"):
        model.set_params(unseen="error").transform(odd)


@pytest.mark.parametrize("missing", ["frequency", "level"])
def test_an_unseen_genotype_counts_as_missing(missing):
    counts = random_counts(60, 12)
    counts[0] = np.minimum(counts[0], 1)
    model, odd, blank = MCA(3, missing=missing).fit(genotypes(counts)), counts.copy(), counts.copy()
    odd[0], blank[0] = 2, -1
    for new in genotypes(odd), genotypes(odd).to_frame():
        with pytest.warns(Notice, match="rs0=2"):
            close(model.transform(new), model.transform(genotypes(blank)))
        close(model.row_cos2(new), model.row_cos2(genotypes(blank)))


def test_levels_match_whether_they_were_read_as_numbers_or_text():
    table = survey().replace({"a": "1", "b": "2.5"})
    model, row = MCA(3, unseen="error").fit(table), table[table["q1"] == "1"][:1]
    close(model.transform(row.assign(q1=1)), model.transform(row))
    close(model.transform(row.assign(q1=1.0)), model.transform(row))


def test_a_sparse_model_needs_only_its_selected_columns():
    table = survey()
    model = SparseMCA(1, n_variables=3).fit(table)
    selected = table[model.selected_variables_["dim1"]]
    close(model.transform(selected.assign(extra=1)), model.row_coordinates_)
    with pytest.raises(
        InputError, match=f"lack 1 column that the model uses: {selected.columns[0]}"
    ):
        model.transform(selected.iloc[:, 1:])


def with_alleles(counts, first, second):
    cohort = genotypes(counts)
    return replace(cohort, variants=cohort.variants.assign(allele1=first, allele2=second))


@pytest.mark.parametrize("model", [MCA(3), MCA(3, min_frequency=0.1), PCA(3)], ids=repr)
def test_variants_are_matched_by_name_and_by_allele(model):
    counts = random_counts(60, 12)
    model.fit(with_alleles(counts, "A", "G"))
    swapped = counts.copy()
    swapped[:2] = np.where(counts[:2] < 0, -1, 2 - counts[:2])
    new = with_alleles(swapped, [*"G0", *"A" * 10], [*"AA", *"G" * 10])
    with pytest.warns(Notice, match="10 matched, 2 were flipped"):
        close(model.transform(new.take_variants(np.arange(12)[::-1])), model.row_coordinates_)

    blank = counts.copy()
    blank[:2] = -1
    other = with_alleles(counts, [*"AT", *"A" * 10], "G").take_variants(slice(1, None))
    with pytest.warns(Notice, match=r"2 are absent .* rs0, rs1"):
        close(model.transform(other), model.transform(genotypes(blank)))
    with pytest.raises(InputError, match=r"Too few .* 7 are absent"):
        model.transform(genotypes(counts[:5]))


def test_a_model_of_a_table_places_genotypes():
    cohort = genotypes(random_counts(61, 300))
    for model in MCA(2), PCA(2):
        close(model.fit(cohort.to_frame()).transform(cohort), model.row_coordinates_)


def test_arrays_go_by_position_and_come_back_as_arrays():
    table = measurements().assign(age=np.arange(60))
    model = PCA(2).fit(table, supplementary_quantitative="age")
    placed = model.transform(table.to_numpy())
    assert isinstance(placed, np.ndarray)
    close(placed, model.row_coordinates_)
    with pytest.raises(InputError, match="X has 3 features, but PCA is expecting 9"):
        model.transform(np.ones((2, 3)))


def test_missing_cells_that_the_fit_refused_are_refused():
    for model, table in (MCA(2), survey()), (PCA(2), measurements()):
        model.set_params(missing="error").fit(table)
        with pytest.raises(InputError, match="missing='error'"):
            model.transform(table.shift())
    with pytest.raises(InputError, match="row 0 has no value"):
        CA(2).fit(contingency()).transform(contingency().shift())
