"""Fresh fits, output files and options are those of the releases."""

import json
import re
import shutil

import numpy as np
import pytest
from release_program import PARTS, results_of, results_of_model
from stored_models import GROUPS, LABELS, OF_RELEASE_0_2
from support import DATA, close

import smca_accel as smca

RESULTS = {
    release: json.loads((DATA / f"release-{release}" / "results.json").read_text())
    for release in ("0.1.0", "0.2.0")
}


def differences(actual, expected, place=""):
    """A later release may add keys, and columns at the end of a file. Nothing else may change."""
    if isinstance(expected, dict) and isinstance(actual, dict):
        for key, part in expected.items():
            value = actual.get(key, "nothing")
            yield from differences(
                value[: len(part)] if key == "header" else value, part, f"{place}/{key}"
            )
    elif isinstance(expected, list) and isinstance(actual, list) and len(actual) == len(expected):
        for number, pair in enumerate(zip(actual, expected, strict=True)):
            yield from differences(*pair, f"{place}/{number}")
    elif actual != (
        # Sparse fits stop at a tolerance of 1e-8, and other machines round differently.
        pytest.approx(expected, rel=1e-6, abs=1e-6, nan_ok=True)
        if isinstance(expected, float)
        else expected
    ):
        yield f"{place}: {actual!r:.80} instead of {expected!r:.80}"


# A sparse fit may change to a better optimum. In 0.1.0 the first of these also missed its count.
IMPROVED = ["discriminant", "levels"]


@pytest.mark.parametrize("part", IMPROVED)
def test_a_fit_that_changed_is_better_and_meets_its_count(part):
    now, released = results_of(part), RESULTS["0.1.0"][part]
    gains = np.subtract(now["eigenvalues_"], released["eigenvalues_"])
    assert gains.min() > -1e-8
    assert gains.sum() > 1e-3
    assert set(now["diagnostics_"]["n_column_groups"]) == {3}
    assert now.keys() >= released.keys()


# The changelog names these corrections: of the robust weights, and of the test of a table's axes.
CORRECTED = {
    "imputed_mfa": r"/assessment_/(cause|noise_ratio)/",
    "robust_cohort": r"/(eigenvalues|selected|assessment|tune|stability|counts|panel)/",
    "output_files": r"/(robust|panel|typed)/",
}


def is_corrected(part, difference):
    """Their figures may change. No field may go, and these verdicts were right."""
    is_a_figure = not re.search(r"/(verdict|header)\b|: 'nothing' instead", difference)
    return is_a_figure and part in CORRECTED and re.match(CORRECTED[part], difference)


@pytest.mark.parametrize("part", PARTS)
def test_the_results_are_the_released_ones(part):
    now = results_of(part)
    changes = differences(now, RESULTS["0.2.0"][part])
    assert [change for change in changes if not is_corrected(part, change)] == []
    if part in RESULTS["0.1.0"] and part not in IMPROVED:
        assert list(differences(now, RESULTS["0.1.0"][part])) == []


def test_every_released_part_is_still_run():
    assert all(released.keys() <= PARTS.keys() for released in RESULTS.values())


@pytest.mark.parametrize("name", OF_RELEASE_0_2)
def test_a_released_model_opens_with_every_result(name):
    model = smca.load(DATA / "release-0.2.0" / f"{name}.smca")
    fresh, data, arguments = OF_RELEASE_0_2[name]()
    assert type(model) is type(fresh)
    assert model.get_params() == fresh.get_params()
    stored = results_of_model(model, data, arguments)
    assert list(differences(stored, RESULTS["0.2.0"][name])) == []


@pytest.mark.parametrize(
    "changed", [{"a": [1.0, 2.001]}, {"a": [1.0]}, {"a": [1.0, None]}, {"b": [1.0, 2.0]}]
)
def test_a_changed_result_is_noticed(changed):
    assert list(differences(changed, {"a": [1.0, 2.0]}))


def test_a_released_checkpoint_resumes(tmp_path):
    """The files hold the first two components of this fit, as 0.1.0 wrote them."""

    def fit():
        model = smca.SparseMCA(3, n_variables=[None, 3, 3], row_radius=[None, 1.6, None])
        return model.fit(LABELS, row_groups=GROUPS)

    folder = shutil.copytree(DATA / "release-0.1.0" / "checkpoint", tmp_path / "checkpoint")
    with pytest.warns(smca.Notice, match="Resuming"), smca.checkpoint(folder):
        resumed = fit()
    close(resumed.row_coordinates_, fit().row_coordinates_, 1e-6)
    close(resumed.transform(LABELS, row_groups=GROUPS), resumed.row_coordinates_, 1e-6)
