import numpy as np
import pandas as pd
import pytest
from commands import smca as run
from support import close, measurements, survey

import smca_accel as smca

pytestmark = pytest.mark.filterwarnings("ignore::smca_accel.Notice")


@pytest.mark.parametrize("kind", ["kaiser", "raw"])
def test_it_equals_varimax_of_r(shared, reference, kind):
    table, expected = (
        smca.read(shared / "data" / "decathlon.csv").iloc[:, :10],
        reference("varimax_decathlon")[kind],
    )
    found = smca.rotate(smca.PCA(3).fit(table), normalise=kind == "kaiser")
    close(found.variances, expected["variances"], 1e-6)
    close(found.loadings, expected["loadings"]["values"], 1e-6)
    close(found.scores, expected["scores"]["values"], 1e-6)


@pytest.mark.parametrize("method", ["varimax", "promax"])
def test_the_loadings_regress_the_variables_on_the_scores(method):
    table = measurements()
    found = smca.rotate(smca.PCA(4).fit(table), method, dimensions=[1, 2, 3])
    standard = (table - table.mean()) / table.std(ddof=0)
    close(found.loadings, np.linalg.lstsq(found.scores, standard)[0].T, 1e-9)
    close(found.scores.cov(ddof=0), found.correlations, 1e-9)
    close(np.diag(found.correlations), 1)
    close(found.transform(table), found.scores)
    assert np.allclose(found.correlations, np.eye(3)) == (method == "varimax")


def test_no_turn_gives_an_mca_a_simpler_structure():
    table = survey(200)
    scores = smca.rotate(smca.MCA(2).fit(table), normalise=False).scores.to_numpy()

    def simplicity(angle):
        turned = pd.DataFrame(
            scores @ [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        )
        return np.var(
            [(turned.groupby(table[name]).transform("mean") ** 2).mean() for name in table], axis=0
        ).sum()

    assert max(map(simplicity, np.linspace(0.01, 1.56, 12))) < simplicity(0)


def test_the_commands_rotate_fitted_and_new_rows(shared, tmp_path):
    path = shared / "cases" / "reports" / "two_scales.csv"
    output = run(
        "fit", path, "--method", "pca", "-k", 2, "--rotate", "varimax", "-o", tmp_path / "fit"
    )
    close(
        (pd.read_csv(tmp_path / "fit" / "rotated.csv", index_col=0) ** 2).sum(),
        [3.0468, 2.9502],
        2e-3,
    )
    assert "largest loadings" in output.stdout
    run("project", tmp_path / "fit" / "model.smca", path, "-o", tmp_path / "new")
    close(*(pd.read_csv(tmp_path / name / "rows.csv")[["rc1", "rc2"]] for name in ("fit", "new")))


def test_one_component_is_refused():
    with pytest.raises(smca.InputError, match="two components or more"):
        smca.rotate(smca.PCA(1).fit(measurements()))
