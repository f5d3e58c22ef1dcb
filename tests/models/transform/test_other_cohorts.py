"""Projecting one cohort onto another: matching variants, least squares, and shrinkage."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import close, genotypes, measurements, random_counts, survey

from smca_accel import MCA, PCA, InputError, Notice, SparseMCA
from smca_accel.models.imputers.predictions import with_cells

COUNTS = random_counts(60, 12)
ALLELES = ["AG"] * 8 + ["CT", "AC", "AT", "CG"]


def cohort(counts=COUNTS, alleles=ALLELES, chromosome="23", swapped=(), **fields):
    swap = np.isin(np.arange(len(counts)), swapped)
    plain = genotypes(np.where(swap[:, None] & (counts >= 0), 2 - counts, counts))
    pairs = [pair[::-1] if turned else pair for pair, turned in zip(alleles, swap, strict=True)]
    first, second = zip(*pairs, strict=True)
    loci = {"position": 100 + np.arange(len(counts)), "allele1": first, "allele2": second}
    return replace(plain, variants=plain.variants.assign(chromosome=chromosome, **loci | fields))


def renamed(text):
    """In reverse order, with the IDs of other variants."""
    backwards = text.take_variants(slice(None, None, -1))
    return replace(backwards, variants=backwards.variants.set_axis(text.variants.index))


def without(*variants):
    return cohort(np.where(np.isin(np.arange(12), variants)[:, None], -1, COUNTS))


MODELS = pytest.mark.parametrize("model", [MCA(3), PCA(3), MCA(2, missing="impute")], ids=repr)


@MODELS
def test_ids_order_spelling_and_swaps_do_not_matter(model):
    lower = [pair.lower() for pair in ALLELES]
    new = renamed(cohort(alleles=lower, chromosome="chrX", swapped=[0, 10]))
    with pytest.warns(Notice, match="10 matched, 2 were flipped.* the 2 that are A/T or C/G"):
        close(model.fit(cohort()).transform(new), model.row_coordinates_, 1e-7)
    close(model.transform(new.take_samples([7])), model.row_coordinates_[7:8], 1e-7)


@MODELS
def test_strands_are_resolved_where_the_letters_show_them(model):
    alleles = ["TC", "TC", "AT", *ALLELES[3:]]
    new = renamed(cohort(alleles=alleles, swapped=[1, 3]))
    outcomes = model.fit(cohort()).match_variants(new).tolist()
    assert outcomes == [
        *["strand_flipped"] * 2,
        *["absent", "flipped"],
        *["matched"] * 6,
        *["ambiguous"] * 2,
    ]
    with pytest.warns(Notice, match="2 were on the other strand, 2 are ambiguous"):
        close(model.transform(new), model.transform(without(2, 10, 11)))


def test_variants_at_one_position_are_told_apart():
    same = {"alleles": ["AG", "TG", "AG", *ALLELES[3:]], "position": [1, 1, 1, *range(2, 11)]}
    model, backwards = MCA(3).fit(cohort(**same)), slice(None, None, -1)
    close(model.transform(cohort(**same).take_variants(backwards)), model.row_coordinates_)


def test_variants_without_a_position_go_by_id():
    model = MCA(3).fit(cohort(position=0))
    close(model.transform(cohort().take_variants(slice(None, None, -1))), model.row_coordinates_)


def test_too_small_an_overlap_is_refused():
    model, few = MCA(3).fit(cohort()), cohort().take_variants(slice(4))
    with pytest.raises(InputError, match="same genome build"):
        model.transform(cohort(position=5000 + np.arange(12)))
    with pytest.raises(InputError, match=r"4 matched.* 8 are absent.* lower min_overlap"):
        model.transform(few)
    with pytest.warns(Notice, match="towards the origin"):
        close(model.transform(few, min_overlap=0.3), model.transform(without(*range(4, 12))))


def test_a_sparse_model_needs_only_its_selected_variants():
    model = SparseMCA(1, n_variables=3).fit(cohort())
    selected = cohort().variants.index.isin(model.selected_variables_["dim1"])
    close(model.transform(renamed(cohort().take_variants(selected))), model.row_coordinates_)


@pytest.mark.parametrize("missing", ["mean", "impute"])
def test_least_squares_fits_the_observed_cells(backend, missing):
    table = measurements().mask(np.random.default_rng(0).random((60, 8)) < 0.1)
    model = PCA(2, missing=missing).fit(table)
    centre = model.inverse_transform(np.zeros((1, 2)))[0]
    q = model.column_vectors_.to_numpy()
    scales = (model.inverse_transform(np.eye(2))[0] - centre) / q[:, 0]
    rows = ((table - centre) / scales).to_numpy()
    expected = [np.linalg.lstsq(q[row == row], row[row == row])[0] for row in rows]
    close(model.transform(table, least_squares=True), expected)


@MODELS
def test_least_squares_takes_absent_variants_as_missing_calls(model, monkeypatch, kernels):
    model.fit(cohort())
    expected = model.transform(without(0, 1), least_squares=True)
    monkeypatch.setattr("smca_accel.fit.new_rows._CELLS_AT_ONCE", 200)
    new = cohort(swapped=[4]).take_variants(slice(2, None))
    close(model.transform(new, least_squares=True), expected)
    close(model.transform(without(0, 1).to_frame(), least_squares=True), expected)


def test_least_squares_leaves_complete_rows_and_names_empty_ones():
    table = survey()
    model = MCA(3).fit(table)
    close(model.transform(table, least_squares=True), model.row_coordinates_)
    with pytest.warns(Notice, match="observed of 1 row .*: 0"):
        close(model.transform(table.shift(), least_squares=True)[:1], 0)


def test_the_correction_restores_the_spread_of_new_rows():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(400, 1)) * rng.normal(0, 0.12, 4000) + rng.normal(size=(400, 4000))
    rows[:, 0] = 0
    model = PCA(1, scale=False).fit(rows[:100])
    spreads = [
        model.transform(rows[100:], correct_shrinkage=option).std() for option in (False, True)
    ]
    assert spreads[0] < 0.7 * model.eigenvalues_[0] ** 0.5
    assert spreads[1] == pytest.approx(model.eigenvalues_[0] ** 0.5, rel=0.12)


def test_sparse_components_are_left_uncorrected():
    model = SparseMCA(2, n_variables=[None, 3]).fit(cohort())
    with pytest.warns(Notice, match="dim2 is not corrected: it is known only"):
        close(
            model.transform(cohort(), correct_shrinkage=True)["dim2"],
            model.row_coordinates_["dim2"],
        )


@pytest.fixture(scope="module")
def halves(hapmap, shared):
    populations = pd.read_csv(shared / "data" / "hapmap3" / "populations.csv")["population"]
    populations.index = hapmap.samples.index
    first = np.random.default_rng(0).permutation(len(populations)) % 2 == 0
    model = MCA(4).fit(hapmap.take_samples(first))
    return model, hapmap.take_samples(~first), populations


def test_hapmap_samples_with_few_calls_land_near_their_population(halves):
    model, new, populations = halves
    rows, columns = np.nonzero(np.random.default_rng(1).random(new.shape) < 0.7)
    holed, whole = with_cells(new, rows, columns, np.full(len(rows), np.nan)), model.transform(new)
    plain, fitted = (model.transform(holed, least_squares=option) for option in (False, True))
    close((plain * whole).sum() / (whole**2).sum(), 0.3, 0.05)
    close((fitted * whole).sum() / (whole**2).sum(), 1, 0.05)
    centres = whole.groupby(populations).transform("mean")
    assert np.linalg.norm(fitted - centres) < 0.3 * np.linalg.norm(plain - centres)


def test_the_correction_brings_hapmaps_held_out_centres_closer(halves):
    model, new, populations = halves
    trained = model.row_coordinates_.groupby(populations).mean()
    errors = [
        (
            (model.transform(new, correct_shrinkage=option).groupby(populations).mean() - trained)
            ** 2
        ).mean()
        ** 0.5
        for option in (False, True)
    ]
    assert (errors[1] < errors[0] / 2).all()
