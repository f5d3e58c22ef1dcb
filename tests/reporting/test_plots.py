"""The pictures, by what they would draw."""

import re

import numpy as np
import pandas as pd
import pytest
from stored_models import CASES
from support import close, measurements, survey

import smca_accel as smca
from smca_accel import InputError, plot
from smca_accel.models.fitted import solution_of
from smca_accel.reporting.column_map import ColumnMap
from smca_accel.reporting.level_table import level_table
from smca_accel.reporting.names import Names, shortened
from smca_accel.reporting.plane import Plane
from smca_accel.reporting.style import Look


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
        "Ward": plot.tree(smca.cluster(pca)),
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


def test_labels_do_not_collide_and_each_has_a_line_to_its_point():
    points = np.random.default_rng(0).normal(size=(60, 2))
    plane = Plane(points, (0, 1), ["x", "y"], Look())
    leaders, _, texts = plane.labels(points, ["ten letter"] * 60)
    labels = pd.DataFrame(texts["data"]["values"])
    assert leaders["mark"]["type"] == "rule"
    assert leaders["data"] == texts["data"]
    assert (np.hypot(labels["dx"] - labels["lx"], labels["dy"] - labels["ly"]) < 8).all()
    pixels = (
        labels[["x", "y"]].to_numpy() * plane.size[0] / np.ptp(plane.at()["x"]["scale"]["domain"])
    )
    pixels += labels[["dx", "dy"]].to_numpy() * [1, -1]
    pixels[:, 0] += labels["align"].map({"left": 30, "center": 0, "right": -30})
    apart = (np.abs(pixels[:, None] - pixels) >= [55, 11]).any(axis=2)
    assert len(labels) > 40
    assert (apart | np.eye(len(labels), dtype=bool)).all()


def test_an_answer_keeps_its_words_and_has_one_name():
    middle, long = "Neither favorably nor unfavorably (neutral)", "I would use it " * 5
    table = survey(90, 3).replace({"a": middle, "b": f"{long}often", "c": f"{long}never"})
    names = Names(solution_of(model := smca.MCA(2).fit(table)))
    columns = model.column_coordinates_.index
    assert names.levels(columns) == list(columns.get_level_values(1))
    assert (
        shortened(["I do not usually take the bus to work", "I do not own a car"], 20)[0].count(
            "not"
        )
        == 1
    )


@pytest.fixture(scope="module")
def described():
    table = survey(150, 6, missing=0.1).assign(town=list("xyz") * 50)
    return smca.MCA(3).fit(table, supplementary_categorical=["town"]), table


def test_points_are_chosen_by_name_contribution_or_cos2(described):
    model = described[0]

    def names(**choice):
        return set(drawn(plot.columns(model, **choice), "circle")[0]["name"])

    inertias = (model.column_contributions_ * model.eigenvalues_).iloc[:, :2].sum(axis=1)
    cos2 = model.column_cos2_.iloc[:, :2].sum(axis=1)
    assert names(select=["q0", "q1=b"]) == {"q0=a", "q0=b", "q1=b"}
    assert names(select=5) == set(map("=".join, inertias.nlargest(5).index))
    assert names(min_cos2=0.4) == set(map("=".join, cos2.index[cos2 >= 0.4]))
    assert names(min_contribution=0.08) == set(
        map("=".join, cos2.index[inertias >= 0.08 * inertias.sum()])
    )
    assert len(drawn(plot.rows(model, select=7), "point")[0]) == 7
    with pytest.raises(InputError, match="select names q9"):
        names(select=["q9"])


def test_a_map_is_coloured_renamed_and_sized_for_print(described, tmp_path):
    model, options = described[0], {"width": 300, "font_size": 8, "font": "Times"}
    chart = plot.columns(
        model,
        select=["q0", "q1"],
        colour={"first": ["q0"]},
        labels={"q0": "Pets", "b": "yes"},
        **options,
    )
    assert set(drawn(chart, "circle")[0]["colour"]) == {"first", "(none)"}
    assert max(chart.to_dict()[size] for size in ("width", "height")) == 300
    chart.save(tmp_path / "map.svg")
    assert re.search(
        r'font-family="Times" font-size="8px"[^>]*>Pets=yes<',
        (tmp_path / "map.svg").read_text("utf-8"),
    )
    alone = plot.columns(model, show="supplementary")
    assert not drawn(alone, "circle")
    assert len(drawn(alone, "point")[0]) == 3
    (bars,) = drawn(plot.contributions(model, levels=True), "bar")
    close(bars["value"], model.column_contributions_["dim1"].nlargest(20), 1e-4)


@pytest.mark.parametrize("options", [{}, {"correction": "benzecri"}, {"burt": True}], ids=str)
def test_the_scree_plot_goes_past_the_components(options):
    chart = plot.scree(smca.MCA(2, **options).fit(survey()))
    close(
        drawn(chart, "bar")[0]["share"],
        smca.MCA(12, **options).fit(survey()).explained_inertia_ratio_,
        1e-4,
    )
    assert ("corrected inertia" in chart.to_json()) == ("correction" in options)


@pytest.mark.parametrize(
    ("model", "arguments"),
    [
        (smca.MCA(2), {}),
        (smca.SparseMCA(1, n_variables=3, ridge=0.2), {"covariates": np.arange(150.0)}),
        (smca.MCA(2, missing="impute"), {}),
        (smca.FAMD(2), {}),
    ],
)
def test_the_table_of_levels_counts_answers_and_gaps(described, model, arguments):
    table = described[1].assign(
        **({"size": np.arange(150.0)} if isinstance(model, smca.FAMD) else {})
    )
    listed = level_table(model.fit(table, **arguments), 0)
    assert listed.headers[2:] == ["count", "missing", "coordinate", "contribution", "cos²"]
    assert len(listed.lines) == 21
    for variable, level, count, missing, *_ in listed.lines:
        assert (int(count), missing) == (
            (table[variable] == level).sum(),
            f"{table[variable].isna().mean():.1%}",
        )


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
