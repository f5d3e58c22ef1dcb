"""Saved models: whole after a round trip, refused when damaged, and readable ever after."""

import datetime
import io
import json
import zipfile
from decimal import Decimal
from io import StringIO

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array, issparse
from stored_models import CASES as FORMAT_1
from stored_models import LABELS, SINCE_FORMAT_2, SINCE_FORMAT_3, cohort, figures_of, said_of_rows
from support import DATA, contingency, survey

import smca_accel as smca
from smca_accel import MCA, InputError

CASES = FORMAT_1 | SINCE_FORMAT_2 | SINCE_FORMAT_3


def assert_equal(actual, expected):
    assert type(actual) is type(expected)
    if isinstance(expected, dict):
        assert actual.keys() == expected.keys()
        for key in expected:
            assert_equal(actual[key], expected[key])
    elif isinstance(expected, pd.DataFrame | pd.Series):
        assert actual.equals(expected)
        assert actual.index.names == expected.index.names
    elif isinstance(expected, smca.MCA):  # a panel's analysis
        assert_equal(results(actual), results(expected))
    elif issparse(expected):
        assert (actual != expected).nnz == 0
    else:
        np.testing.assert_array_equal(actual, expected)


def results(model):
    names = [name for name in dir(model) if name.endswith("_") and not name.startswith("_")]
    return {name: getattr(model, name) for name in names if hasattr(model, name)}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.smca"


@pytest.mark.parametrize("name", CASES)
def test_a_round_trip_keeps_every_result(name, path):
    model, data, arguments = CASES[name]()
    smca.save(model, path)
    loaded = smca.load(path)
    assert type(loaded) is type(model)
    assert loaded.get_params() == model.get_params()
    is_analysis = not name.endswith(("imputer", "panel"))
    assert len(results(model)) >= (20 if is_analysis else 5)
    assert_equal(results(loaded), results(model))
    assert_equal(loaded.transform(data, **arguments), model.transform(data, **arguments))
    if is_analysis:
        coordinates = model.row_coordinates_
        assert_equal(loaded.inverse_transform(coordinates), model.inverse_transform(coordinates))


@pytest.mark.parametrize("name", CASES)
def test_files_of_every_format_still_open(name):
    """The files are frozen: never write them again."""
    folder = DATA / f"format-{1 + (name in SINCE_FORMAT_2) + 2 * (name in SINCE_FORMAT_3)}"
    expected = json.loads((folder / "expected.json").read_text())[name]
    model = smca.load(folder / f"{name}.smca")
    assert name.endswith(("imputer", "panel")) or len(model.assessment_) == model.n_components_
    actual = figures_of(model, *CASES[name]()[1:])
    for key, values in expected.items():
        np.testing.assert_allclose(actual[key], values, rtol=0, atol=1e-10, err_msg=key)


@pytest.mark.parametrize(("name", "data"), [("additions", cohort()), ("pls", LABELS)])
def test_stored_additions_and_two_tables_still_say_the_same_of_new_rows(name, data):
    said = said_of_rows(smca.load(DATA / "format-3" / f"{name}.smca"), data)
    stored = pd.read_csv(DATA / "format-3" / f"{name}.csv")
    pd.testing.assert_frame_equal(
        pd.read_csv(StringIO(said.to_csv(index=False))), stored, atol=1e-9
    )


def test_a_file_does_not_depend_on_the_back_end(backend, path):
    table = survey()
    smca.save(MCA(3).fit(table), path)
    with smca.backend_context("numpy"):
        placed, expected = smca.load(path).transform(table), MCA(3).fit(table).row_coordinates_
    np.testing.assert_allclose(placed, expected, atol=1e-12)


@pytest.mark.parametrize(
    "levels",
    [
        [True, False],
        ["007", 7],
        ["=1+1", 'é\n"ü'],
        [1.5, float("inf")],
        [2**70, -1],
        [("a", 1), ("a", 2)],
        [b"x", Decimal("1.10")],
        list(pd.interval_range(0.0, 1.0, 2)),
        list(pd.period_range("2020Q1", periods=2, freq="Q")),
        list(pd.date_range("2020-06-01", periods=2, tz="Europe/Paris")),
        [datetime.date(2020, 1, 1), datetime.date(2021, 1, 1)],
        [pd.Timedelta("1h"), pd.Timedelta("1D 3ms")],
    ],
    ids=lambda levels: type(levels[0]).__name__,
)
def test_labels_keep_their_type(levels, path):
    table = survey(40, 3).assign(odd=pd.Series(levels * 20))
    table.index = pd.Index(levels * 20, tupleize_cols=False)
    model = MCA(2, unseen="error").fit(table.rename(columns={"q0": levels[0]}))
    smca.save(model, path)
    loaded = smca.load(path)
    for name in "column_masses_", "row_masses_":
        ours, theirs = (getattr(fitted, name).index.tolist() for fitted in (loaded, model))
        assert repr(ours) == repr(theirs)
    placed = loaded.transform(table.rename(columns={"q0": levels[0]}))
    np.testing.assert_allclose(placed, model.row_coordinates_, atol=1e-12)


def test_a_subclass_is_saved_as_the_estimator_that_it_extends(path):
    class Noted(MCA):
        def __init__(self, note=""):
            super().__init__(2, missing="level")
            self.note = note

    model = Noted("mine").fit(survey())
    smca.save(model, path)
    loaded = smca.load(path)
    assert repr(loaded) == repr(MCA(2, missing="level"))
    assert_equal(results(loaded), results(model))


def test_a_failed_save_leaves_the_earlier_file_whole(path):
    smca.save(MCA(2).fit(survey()), path)
    before = path.read_bytes()
    odd = MCA(2).fit(survey().assign(odd=[frozenset("a"), frozenset("b")] * 60))
    for model, message in (odd, "cannot hold the frozenset"), (MCA(), "call fit first"):
        with pytest.raises(InputError, match=message):
            smca.save(model, path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_no_cut_or_changed_byte_gives_a_wrong_model(path):
    model = smca.CA(2).fit(csr_array(contingency(6, 4)))
    smca.save(model, path)
    content, refused = path.read_bytes(), 0
    for position in range(0, len(content), 23):
        path.write_bytes(content[:position])
        with pytest.raises(InputError, match="damaged"):
            smca.load(path)
        path.write_bytes(
            content[:position] + bytes([content[position] ^ 4]) + content[position + 1 :]
        )
        try:
            assert_equal(results(smca.load(path)), results(model))
        except InputError:
            refused += 1
    assert refused > len(content) / 23 / 2


def rewritten(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for member, content in members.items():
            archive.writestr(member, change(content) if member == name else content)


def as_npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


@pytest.mark.parametrize(
    ("member", "change", "message"),
    [
        (
            "manifest.json",
            lambda old: old.replace(b'_version":3', b'_version":4'),
            "version 4.*upgrade",
        ),
        ("manifest.json", lambda old: b"{}", "not a model file"),
        ("solution/q.npy", lambda old: as_npy(np.ones((2, 3))), "do not fit together"),
        ("solution/q.npy", lambda old: as_npy(np.array([print])), "allow_pickle=False"),
    ],
)
def test_a_newer_or_edited_file_is_refused(path, member, change, message):
    smca.save(MCA(2).fit(survey()), path)
    rewritten(path, member, change)
    with pytest.raises(InputError, match=message):
        smca.load(path)


def test_the_names_of_variants_are_stored_once(tmp_path):
    calls = smca.read(smca.simulate(tmp_path / "c", n_samples=30, n_variants=44).bed)
    smca.save(model := MCA(1).fit(calls), tmp_path / "m.smca")
    with zipfile.ZipFile(tmp_path / "m.smca") as archive:
        assert sum(b'"snp44"' in archive.read(name) for name in archive.namelist()) == 1
    assert_equal(smca.load(tmp_path / "m.smca").column_coordinates_, model.column_coordinates_)
