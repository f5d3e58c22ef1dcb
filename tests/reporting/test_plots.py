"""The pictures, by what they would draw."""

import numpy as np
import pandas as pd
import pytest
from stored_models import CASES
from support import close, measurements, survey

import smca_accel as smca
from smca_accel import InputError, plot
from smca_accel.reporting.column_map import ColumnMap
from smca_accel.reporting.plane import Plane


@pytest.fixture(scope="module")
def model():
    return smca.SparseMCA(3, n_variables=4).fit(survey(), row_groups=np.arange(120) % 3)


def drawn(chart, mark):
    """The data of each layer with that mark."""
    spec = chart.to_dict()
    layers = [item for item in spec.get("layer", [spec]) if item["mark"]["type"] == mark]
    sources = (item["data"] for item in layers)
    return [
        pd.DataFrame(source.get("values") or spec["datasets"][source["name"]]) for source in sources
    ]


@pytest.mark.parametrize(
    ("suffix", "start"), [("svg", b"<svg"), ("png", b"\x89PNG"), ("pdf", b"%PDF")]
)
def test_a_picture_saves(model, tmp_path, suffix, start):
    plot.rows(model).save(tmp_path / f"rows.{suffix}")
    assert (tmp_path / f"rows.{suffix}").read_bytes().startswith(start)


@pytest.mark.parametrize("name", [name for name in CASES if "imputer" not in name])
def test_every_kind_of_model_has_a_report(name, tmp_path):
    model = CASES[name]()[0]
    smca.report(model, tmp_path / "report.html")
    assert f"{model.eigenvalues_[0]:.4g}" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_every_picture_renders(model, simulation, tmp_path):
    pca, cohort = smca.PCA(2).fit(measurements()), smca.MCA(2).fit(smca.read(simulation.bed))
    sparse = smca.SparseMCA(1, n_variables=3, n_starts=2)
    pictures = {
        "Inertia by component": plot.scree(model),
        "q3=": plot.columns(smca.MCA(2).fit(survey(n_variables=4))),
        "Arrows are": plot.biplot(pca),
        "m7": plot.correlation_circle(pca),
        "η², summed": plot.eta2(model, groups={"g": ["q0", "q1"]}),
        "not selected": plot.contributions(model, "dim2"),
        "of 4,000 variants": plot.genome(cohort),
        "sparsity index": plot.tuning(smca.tune(sparse, survey())),
        "4 half-samples": plot.stability(smca.stability(sparse, survey(), n_resamples=4)),
    }
    for words, chart in pictures.items():
        chart.save(tmp_path / "picture.svg")
        assert words in (tmp_path / "picture.svg").read_text(encoding="utf-8")


def test_a_map_has_equal_scales_and_shares_on_its_axes(model):
    spec = plot.rows(model, (3, 1)).to_dict()
    x, y = (spec["layer"][2]["encoding"][channel] for channel in "xy")
    per_unit = [
        spec[size] / np.ptp(encoding["scale"]["domain"])
        for size, encoding in (("width", x), ("height", y))
    ]
    assert per_unit[0] == pytest.approx(per_unit[1])
    assert x["title"].startswith(f"dim3 ({100 * model.explained_inertia_ratio_[2]:#.3g}%")


def test_the_scree_plot_sets_classical_beside_sparse(model):
    (bars,) = drawn(plot.scree(model), "bar")
    close(bars.query("kind == 'sparse'")["value"], model.eigenvalues_, 1e-4)
    close(bars.query("kind == 'classical'")["value"], smca.MCA(3).fit(survey()).eigenvalues_, 1e-4)


@pytest.mark.parametrize("ellipses", ["centre", "rows"])
def test_ellipses_are_at_95_percent_around_the_barycentres(model, ellipses):
    chart = plot.rows(model, ellipses=ellipses, max_points=40)
    (outlines,), (rows, centres) = drawn(chart, "line"), drawn(chart, "point")
    assert len(rows) == 40
    assert "40 of 120 rows" in chart.to_dict()["title"]["subtitle"][0]
    points = model.row_coordinates_.iloc[::3, :2]
    close(centres.loc[0, ["x", "y"]].to_numpy(float), points.mean(), 1e-4)
    around = np.array([outlines["x"][0], outlines["y"][0]]).T - points.mean().to_numpy()
    covariance = points.cov() / (40 if ellipses == "centre" else 1)
    close((around @ np.linalg.inv(covariance) * around).sum(axis=1), 5.991, 0.02)


def test_the_genome_keeps_the_selected_variants_when_it_thins(simulation):
    model = smca.SparseMCA(1, n_variables=20, n_starts=4).fit(smca.read(simulation.bed))
    (dots,) = drawn(plot.genome(model), "circle")
    assert len(dots) < 1600
    assert set(dots.query("kind == 2")["name"]) == set(model.selected_variables_["dim1"])
    close(dots["y"], model.eta2_["dim1"][dots["name"]], 1e-4)


def test_labels_do_not_collide():
    points = np.random.default_rng(0).normal(size=(60, 2))
    plane = Plane(points, (0, 1), ["x", "y"])
    labels = pd.DataFrame(plane.labels(points, ["ten letter"] * 60)[0]["data"]["values"])
    pixels = (
        labels[["x", "y"]].to_numpy() * plane.size[0] / np.ptp(plane.at()["x"]["scale"]["domain"])
    )
    pixels += labels[["dx", "dy"]].to_numpy() * [1, -1]
    apart = (np.abs(pixels[:, None] - pixels) >= [55, 11]).any(axis=2)
    assert len(labels) > 25
    assert (apart | np.eye(len(labels), dtype=bool)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: plot.rows(m, (1, 4)), "no dimension 4"),
        (lambda m: plot.rows(m, 2), "two dimensions"),
        (lambda m: plot.rows(m, colour=[1, 2]), "colour"),
        (plot.genome, "chromosomes"),
        (plot.correlation_circle, "needs a PCA"),
        (plot.tuning, "result of tune"),
        (lambda m: plot.scree(smca.MCA()), "Call fit first"),
    ],
)
def test_refusals(model, call, message):
    with pytest.raises(InputError, match=message):
        call(model)


def test_the_levels_of_a_scale_are_joined_in_order():
    table = survey(60, 3).replace({"a": "never", "b": "rarely", "c": "often", "d": "always"})
    table["size"] = pd.Categorical(survey(60, 2)["q1"], list("cab"), ordered=True)
    model = smca.MCA(2).fit(table)
    line = next(
        item for item in ColumnMap(model).spec((0, 1))["layer"] if item["mark"]["type"] == "line"
    )
    steps = pd.DataFrame(line["data"]["values"]).sort_values(["variable", "rank"])
    # q0 has two levels, which make no scale.
    orders = {
        "q1": ["never", "rarely", "often"],
        "q2": ["never", "rarely", "often", "always"],
        "size": "cab",
    }
    expected = model.column_coordinates_.loc[
        [(name, level) for name in orders for level in orders[name]]
    ]
    np.testing.assert_allclose(steps[["x", "y"]], expected, atol=1e-3)
