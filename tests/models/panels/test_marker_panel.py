import numpy as np
import pandas as pd
import pytest
from support import close, dense_matrix, genotypes, random_counts, survey

import smca_accel as smca
from smca_accel import InputError, MarkerPanel, Notice
from smca_accel.models.panels import choosing
from smca_accel.models.panels.validation import assigned


@pytest.fixture(scope="module")
def cohort(simulation):
    return smca.read(simulation.bed).take_samples(slice(400)).take_variants(slice(None, None, 4))


@pytest.fixture(scope="module")
def panel(cohort):
    return MarkerPanel(3, n_variables=40).fit(cohort)


def dense_selection(table, count, size):
    """Forward selection written out from its definition, with a regression for each candidate."""
    x = dense_matrix(table)
    u, values, _ = np.linalg.svd(x.to_numpy(), full_matrices=False)
    free = x.shape[1] - table.shape[1]
    noise = (values[count:] ** 2).sum() / (free - count)
    u, values, ridge = u[:, :count], values[:count], free / len(table)
    features = {}
    for name in table:
        block = x[name].to_numpy() * table.shape[1] ** 0.5
        vectors, sizes, _ = np.linalg.svd(block.T @ u * values, full_matrices=False)
        features[name] = block @ vectors[:, sizes > 1e-7 * sizes[0]]

    def predicted(names):
        f = np.hstack([features[name] for name in names])
        return f @ np.linalg.solve(f.T @ f + ridge * np.eye(f.shape[1]), f.T @ u)

    chosen, weights = [], (1 - noise / values**2) ** 2
    for _ in range(size):
        others = [name for name in table if name not in chosen]
        chosen.append(
            max(others, key=lambda name: (u * predicted([*chosen, name])).sum(0) @ weights)
        )
    return chosen, u, predicted


def test_it_is_forward_selection_in_a_ridge_regression(backend):
    table = survey(200, 14, missing=0.05)
    chosen, u, predicted = dense_selection(table, 2, 6)
    model = MarkerPanel(2, n_variables=6).fit(table)
    assert list(model.markers_.index) == chosen
    shares = [
        [np.corrcoef(u[:, a], predicted(chosen[:m])[:, a])[0, 1] ** 2 for a in (0, 1)]
        for m in range(1, 7)
    ]
    close(model.markers_, np.maximum.accumulate(shares), 1e-8)

    # A row with gaps is placed by the regression on the markers that it has.
    placed, whole = model.transform(table[chosen]).to_numpy(), predicted(chosen)
    for row, cells in table[chosen].iterrows():
        signs = np.sign((u * model.analysis_.row_vectors_.to_numpy()).sum(0))
        scales = (
            signs
            * (u * whole).sum(0)
            / (whole**2).sum(0)
            * (200 * model.analysis_.eigenvalues_) ** 0.5
        )
        close(placed[row], scales * predicted(list(cells.dropna().index))[row], 1e-8)


def test_the_first_markers_are_the_smaller_panel_even_across_pools(cohort, monkeypatch):
    monkeypatch.setattr(choosing, "_POOL", 30)
    monkeypatch.setattr(choosing, "_MARKERS_PER_POOL", 10)
    large, small = (MarkerPanel(3, n_variables=size).fit(cohort).markers_ for size in (45, 17))
    assert large.index.nunique() == 45
    pd.testing.assert_frame_equal(large.iloc[:17], small)


def test_markers_have_their_places_and_growing_shares(panel, cohort):
    markers, fields = panel.markers_, ["chromosome", "position", "allele1", "allele2"]
    assert list(markers.columns) == [*fields, "recovered_dim1", "recovered_dim2", "recovered_dim3"]
    assert (
        markers[fields].to_numpy() == cohort.variants.loc[markers.index, fields].to_numpy()
    ).all()
    assert (markers.filter(like="recovered").diff().iloc[1:] >= 0).all(axis=None)
    close(panel.analysis_.row_coordinates_, smca.MCA(3, robust=True).fit(cohort).row_coordinates_)


def test_people_typed_on_the_panel_alone_are_placed_whatever_the_order_and_alleles(
    panel, cohort, tmp_path
):
    typed = cohort.take_variants(cohort.variants.index.get_indexer(panel.markers_.index[::-1]))
    swapped = typed.variants.rename(columns={"allele1": "allele2", "allele2": "allele1"})
    flipped = smca.Genotypes(
        smca.Genotypes.from_array(2 - typed.to_frame()).packed, typed.samples, swapped
    )
    smca.save(panel, tmp_path / "panel.smca")
    loaded, expected = smca.load(tmp_path / "panel.smca"), panel.transform(cohort)
    pd.testing.assert_frame_equal(loaded.markers_, panel.markers_)
    for data in typed, flipped, typed.to_frame():
        close(loaded.transform(data), expected)
    assert set(loaded.match_variants(flipped)) == {"flipped"}
    assert expected["dim1"].corr(panel.analysis_.row_coordinates_["dim1"]) > 0.8


def test_an_absent_marker_counts_as_a_gap(panel, cohort):
    positions = cohort.variants.index.get_indexer(panel.markers_.index)
    gaps = cohort.take_variants(positions).to_frame()
    gaps.iloc[:, ::3] = np.nan
    with pytest.warns(Notice, match="14 are absent"):
        close(
            panel.transform(cohort.take_variants(np.delete(positions, slice(0, None, 3)))),
            panel.transform(gaps),
        )
    with pytest.raises(InputError, match="Too few variants"):
        panel.transform(cohort.take_variants(positions[:5]))


def test_the_rules_hold(panel, cohort):
    include, exclude = list(cohort.variants.index[[700, 3]]), list(panel.markers_.index[:20])
    distance = int(3 * cohort.variants["position"].diff().median())
    model = MarkerPanel(3, n_variables=60, include=include, exclude=exclude, min_distance=distance)
    markers = model.fit(cohort).markers_
    assert list(markers.index[:2]) == include
    assert len(markers) == 60
    assert not markers.index.isin(exclude).any()
    assert (
        markers.sort_values("position").groupby("chromosome")["position"].diff().min() >= distance
    )
    with pytest.warns(Notice, match="of the 60 asked for"):
        markers = model.set_params(min_distance=10**10).fit(cohort).markers_
    assert markers["chromosome"].iloc[2:].is_unique


@pytest.mark.parametrize(
    ("parameters", "labels", "message"),
    [
        ({"include": ["q99"]}, None, "which the data lacks"),
        ({"include": ["q1"], "exclude": "q1"}, None, "both name q1"),
        ({"include": ["q1", "q2"], "n_variables": 1}, None, "Raise it"),
        ({"exclude": [f"q{k}" for k in range(10)]}, None, "leaves no marker"),
        ({"min_distance": 5}, None, "needs genotypes with positions"),
        ({"n_variables": 0}, None, "at least 1"),
        ({}, ["a"] * 120, "from 2 to 500 groups"),
    ],
)
def test_what_cannot_be_done_is_refused(parameters, labels, message):
    with pytest.raises(InputError, match=message):
        MarkerPanel(2, **parameters).fit(survey(), labels)


def test_labels_lead_to_the_markers_that_separate_them():
    counts, cases = random_counts(300, 400), np.arange(300) % 2
    counts[[7, 150, 390]] = np.random.default_rng(0).binomial(2, 0.2 + 0.5 * cases, (3, 300))
    cohort, planted = genotypes(counts), {"rs7", "rs150", "rs390"}
    assert planted.isdisjoint(MarkerPanel(2, n_variables=3).fit(cohort).markers_.index)
    model = MarkerPanel(2, n_variables=3).fit(cohort, cases)
    assert set(model.markers_.index) == planted
    share = np.corrcoef(model.transform(cohort)["dim1"], cases)[0, 1] ** 2
    assert model.markers_["separation"].iloc[-1] == pytest.approx(share, abs=0.02)
    assert share > 0.6


def test_a_streamed_cohort_gives_the_same_panel(simulation):
    held, streamed = (smca.read(simulation.bed, memory_limit=limit) for limit in (None, "1MB"))
    first, second = (MarkerPanel(2, n_variables=25).fit(data) for data in (held, streamed))
    assert "streamed" in second.analysis_.kernels_
    assert list(first.markers_.index) == list(second.markers_.index)
    close(second.transform(streamed), first.transform(held), 1e-6)


def test_cross_validation_finds_nothing_in_noise_and_the_groups_where_there_are_some():
    noise = genotypes(np.random.default_rng(0).binomial(2, 0.4, (600, 150)).astype(np.int8))
    groups, model = np.arange(150) % 3, MarkerPanel(2, n_variables=30)
    assert model.fit(noise, groups).markers_["separation"].iloc[-1] > 0.5
    assert model.cross_validate(noise, groups).curve["accuracy"].iloc[-1] < 0.45
    result = model.cross_validate(genotypes(random_counts(150, 600)), row_groups=groups)
    assert (result.curve.iloc[-1] > 0.75).all()
    assert result.n_rows == result.confusion.sum(axis=None) == 150
    assert np.trace(result.confusion) / 150 == pytest.approx(result.curve["accuracy"].iloc[-1])


def test_assignment_equals_naive_bayes():
    from sklearn.naive_bayes import CategoricalNB

    table, training = survey(), np.arange(120) < 90
    groups, codes = (
        pd.factorize(table.pop("q1"))[0],
        table.apply(lambda column: pd.factorize(column)[0]),
    )
    oracle = CategoricalNB(alpha=0.5, fit_prior=False).fit(codes[training], groups[training])
    np.testing.assert_array_equal(
        assigned(table, groups, 1.0 * training, [9])[0], oracle.predict(codes)
    )
