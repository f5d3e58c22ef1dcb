"""PCAImputer and MCAImputer, cross-validation, multiple imputation and the RV coefficient."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from support import close, genotypes, measurements, random_counts, survey

import smca_accel as smca
from smca_accel import InputError, MCAImputer, Notice, PCAImputer, rv_coefficient

METHODS = ["regularised", "em", "gem", "ppca", "als", "nipals"]


def holed(table, share=0.1, seed=1):
    return table.mask(np.random.default_rng(seed).random(table.shape) < share)


def low_rank(n_rows, n_columns, rank, noise, seed=0):
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=(n_rows, rank)) @ rng.normal(size=(rank, n_columns))
    return pd.DataFrame(signal + noise * rng.normal(size=signal.shape) + 5)


BOTH = pytest.mark.parametrize(
    ("model", "table"),
    [(PCAImputer(2, tol=1e-10), holed(measurements())), (MCAImputer(2), survey(missing=0.1))],
    ids=["pca", "mca"],
)


@pytest.mark.parametrize("method", [name for name in METHODS if name != "nipals"])
@pytest.mark.parametrize("shape", [(40, 9), (14, 30)])
def test_a_table_of_low_rank_is_recovered(method, shape):
    table = low_rank(*shape, 2, noise=0)
    close(PCAImputer(2, method=method, tol=1e-9).fit_transform(holed(table)), table, 1e-5)


@pytest.mark.parametrize(
    ("first", "second"), [("em", "gem"), ("em", "als"), ("regularised", "ppca")]
)
def test_methods_with_one_fixed_point_agree(first, second):
    table = holed(low_rank(50, 8, 2, noise=0.4))
    a, b = (
        PCAImputer(2, method=item, noise="paper", tol=1e-10).fit_transform(table)
        for item in (first, second)
    )
    close(a, b, 1e-6)


def test_regularising_keeps_a_spare_component_from_overfitting():
    table = low_rank(21, 7, 2, noise=0.5)
    holes = holed(table, 0.35)
    with pytest.warns(ConvergenceWarning):
        plain = PCAImputer(4, method="em", max_iter=500).fit_transform(holes)
    regularised = PCAImputer(4).fit_transform(holes)
    assert np.linalg.norm(regularised - table) < 0.5 * np.linalg.norm(plain - table)


def test_restarts_are_seeded_and_never_fit_worse():
    table = holed(low_rank(12, 6, 3, noise=0.5, seed=3), 0.25)

    def misfit(**options):
        model = PCAImputer(2, method="als", scale=False, max_iter=60, **options)
        with pytest.warns(ConvergenceWarning):
            model.set_params(tol=1e-300).fit(table)
        fitted = model.mean_ + (model.row_scores(table) @ model.column_vectors_.T)
        return np.nansum((fitted - table) ** 2)

    assert misfit(n_starts=8) == misfit(n_starts=8) <= misfit() + 1e-9


@pytest.mark.parametrize("method", METHODS)
def test_every_back_end_imputes_measurements_alike(backend, method):
    table, model = holed(low_rank(30, 6, 2, noise=0.2)), PCAImputer(2, method=method, tol=1e-9)
    ours = model.fit_transform(table)
    with smca.backend_context("numpy"):
        close(ours, model.fit_transform(table), 1e-7)


def test_every_back_end_imputes_labels_alike(backend):
    table = survey(50, 5, missing=0.1)
    ours = MCAImputer().fit(table).imputed_cells(table)
    with smca.backend_context("numpy"):
        close(ours, MCAImputer().fit(table).imputed_cells(table), 1e-7)


@BOTH
def test_observed_cells_stay_and_rows_are_filled_one_by_one(model, table):
    before = table.copy()
    filled = clone(model).fit(table[:45]).transform(table)
    pd.testing.assert_frame_equal(table, before)
    pd.testing.assert_frame_equal(filled.mask(table.isna()), table, check_exact=True)
    assert filled.notna().all(axis=None)
    last = table[table.isna().any(axis=1)][-1:]
    alone = clone(model).fit(table[:45]).transform(last.iloc[:, ::-1])
    pd.testing.assert_frame_equal(alone[table.columns], filled.loc[last.index], check_dtype=False)


@BOTH
def test_a_weight_is_a_number_of_copies(model, table):
    model = clone(model).set_params(**{"noise": "paper"} if hasattr(model, "noise") else {})
    weights = np.arange(len(table)) % 3
    weighted = model.fit(table, sample_weight=weights).imputed_cells(table)
    close(weighted, model.fit(table.loc[table.index.repeat(weights)]).imputed_cells(table), 1e-7)


@BOTH
def test_empty_rows_and_columns_and_constant_ones_are_named(model, table):
    table = table.assign(void=np.nan, same=[7.0, None] * (len(table) // 2))
    table.loc[3] = None
    with pytest.warns(Notice) as notices:
        filled = clone(model).fit_transform(table)
    said = " ".join(str(notice.message) for notice in notices)
    for part in ("left empty: void", "gap there: same", "the average: 3"):
        assert part in said
    assert filled["void"].isna().all()
    assert (filled["same"] == 7).all()
    assert filled.drop(columns="void").notna().all(axis=None)


@BOTH
def test_what_a_fold_empties_is_named(model, table):
    table = table[:30].assign(once=np.nan, twice=np.nan)
    table.loc[0, "once"], table.loc[[1, 2], "twice"] = 1, [1, 2]
    table.iloc[5, 1:] = None
    with pytest.warns(Notice, match="In some folds") as notices:
        curve = model.cross_validate(table, max_components=1)
    said = " ".join(str(notice.message) for notice in notices)
    for part in ("not scored: once", "their prediction: twice", "the average: 5"):
        assert part in said
    assert np.isfinite(curve["error"]).all()


@BOTH
def test_no_convergence_gives_the_last_iterate_a_flag_and_a_warning(model, table):
    model = clone(model).set_params(max_iter=2)
    with pytest.warns(ConvergenceWarning, match="in 2 iterations"):
        filled = model.fit_transform(table)
    assert (model.converged_, model.n_iter_) == (False, 2)
    assert filled.notna().all(axis=None)


@BOTH
def test_an_imputer_can_be_saved(model, table, tmp_path):
    model = clone(model).set_params(n_components="auto", tol=0.1).fit(table)
    smca.save(model, tmp_path / "imputer.smca")
    loaded = smca.load(tmp_path / "imputer.smca")
    pd.testing.assert_frame_equal(loaded.transform(table), model.transform(table))
    pd.testing.assert_frame_equal(loaded.cv_curve_, model.cv_curve_)


def test_labels_are_the_largest_shares_and_keep_their_kind():
    table = survey(missing=0.1).astype({"q0": "category"})
    table["q1"] = table["q1"].map({"a": 1, "b": 2, "c": 3}).astype("Int64")
    model = MCAImputer().fit(table)
    filled, fuzzy = model.transform(table), model.indicator(table)
    pd.testing.assert_series_equal(filled.dtypes, table.dtypes)
    for name, column in filled.items():
        assert fuzzy[name].idxmax(axis=1).tolist() == column.tolist()
        close(fuzzy[name].sum(axis=1), 1)


def test_a_level_that_the_fit_never_saw_is_kept():
    table = survey(missing=0.1)
    new = table[:3].assign(q0="new", q1=None)
    with pytest.warns(Notice, match="q0=new"):
        filled = MCAImputer().fit(table).transform(new)
    assert filled["q0"].tolist() == ["new"] * 3
    assert filled["q1"].notna().all()


def test_genotypes_are_imputed_as_their_table_is(kernels):
    cohort = genotypes(random_counts(61, 40, missing=0.1))
    filled = MCAImputer().fit_transform(cohort)
    assert isinstance(filled, smca.Genotypes)
    close(filled.to_frame(), MCAImputer().fit_transform(cohort.to_frame()))


def test_cross_validation_finds_the_rank():
    table = holed(low_rank(80, 12, 3, noise=0.5))
    model = PCAImputer("auto").fit(table)
    curve = model.cv_curve_
    assert curve.index.tolist() == list(range(6))
    assert curve.loc[0, "error"] == pytest.approx(1, abs=0.1)
    assert model.n_components_ == curve["error"].idxmin() >= 3
    assert curve.loc[3, "error"] < curve["error"].min() + curve.loc[3, "standard_error"]
    assert curve.loc[3, "error"] < 0.7 * curve.loc[2, "error"]


def test_cross_validation_finds_nothing_in_noise():
    table = pd.DataFrame(np.random.default_rng(0).integers(3, size=(200, 8)))
    errors = MCAImputer().cross_validate(table, max_components=2)["error"]
    assert errors[0] == pytest.approx(2 / 3, abs=0.01)
    assert errors.idxmin() == 0


def test_multiple_imputations_cover_the_hidden_values():
    table = low_rank(150, 10, 2, noise=0.5)
    holes = holed(table, 0.2)
    draws = PCAImputer().multiple_imputation(holes, 60)
    cells = draws.cells
    errors = (table.stack()[cells.index] - cells["imputed"]) / cells["std"]
    assert 0.9 < (errors.abs() < 1.96).mean() < 0.98
    assert (cells["model_std"] < cells["std"]).all()
    assert ((draws.row_spread == 0).all(axis=1) == holes.notna().all(axis=1)).all()
    assert len(list(draws)) == 60
    pd.testing.assert_frame_equal(draws[7].mask(holes.isna()), holes)


def test_labels_are_drawn_by_their_shares():
    table = survey(60, 6, missing=0.1)
    draws = MCAImputer().multiple_imputation(table, 30)
    assert draws.cells["mean"].corr(draws.cells["imputed"]) > 0.85
    assert ((draws.row_spread < 1e-12).all(axis=1) >= table.notna().all(axis=1)).all()
    assert draws.row_spread.max(axis=None) > 0.05
    assert not draws[0].equals(draws[1])
    pd.testing.assert_frame_equal(MCAImputer().multiple_imputation(table, 2)[1], draws[1])


@pytest.mark.parametrize("widths", [(3, 5), (40, 2)])
def test_the_rv_coefficient_is_a_cosine_between_gram_matrices(widths):
    x, y = (measurements(20, width, seed) for seed, width in enumerate(widths))
    a, b = ((values - values.mean()) @ (values - values.mean()).T for values in (x, y))
    expected = np.vdot(a, b) / np.linalg.norm(a) / np.linalg.norm(b)
    assert rv_coefficient(x, y[::-1]) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PCAImputer().fit(survey()), "use MCAImputer"),
        (lambda: PCAImputer(method="svd").fit(measurements()), "method must be one of"),
        (lambda: MCAImputer(-1).fit(survey()), "at least 0"),
        (lambda: rv_coefficient(holed(measurements()), measurements()), "Impute it first"),
        (lambda: rv_coefficient(np.ones((4, 2)), np.eye(4)), "no shape"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
