"""The report, in headless Chromium with no network."""

from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from commands import smca as run
from commands import summary
from playwright.sync_api import sync_playwright
from support import survey

import smca_accel as smca
from smca_accel.reporting.page import drawing_library

AWKWARD = ["</script><b>x", '<!--<script> "q" \\', "<img src=x onerror=alert(1)>", "constructor"]
# Whether every figure shows what its controls ask for.
SETTLED = r"""() => [...document.querySelectorAll("figure")].every(item => item.dataset.shown ===
    item.dataset.key.replace(/\{(\w+)\}/g, (_, id) => document.getElementById(id).value))"""


@contextmanager
def opened(chromium, path):
    complaints = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_context(offline=True).new_page()
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", complaints.append)
        page.on("dialog", complaints.append)
        page.on("request", lambda event: event.url == path.as_uri() or complaints.append(event.url))
        page.goto(path.as_uri())
        page.wait_for_function(SETTLED)
        yield page
        browser.close()
    assert not complaints


def picture(page, name):
    page.wait_for_function(SETTLED)
    return page.locator(f"figure[data-key^='{name}/'] canvas").first.evaluate(
        "canvas => canvas.toDataURL()"
    )


def tooltip(page, name):
    """The first that a sweep across the middle of the picture finds."""
    canvas = page.locator(f"figure[data-key^='{name}/'] canvas").first
    canvas.scroll_into_view_if_needed()
    box = canvas.bounding_box()
    for y in 0.3, 0.5, 0.4:
        for x in np.linspace(0.2, 0.7, 60):
            page.mouse.move(box["x"] + x * box["width"], box["y"] + y * box["height"])
            if (shown := page.locator("#vg-tooltip-element.visible")).count():
                return shown.inner_text()
    return ""


def test_the_controls_change_the_pictures(chromium, simulation, tmp_path):
    options = "--min-maf", 0.01, "--stability", 2, "--try", "10,20,40,80"
    result = run("tune", simulation.bed, "-k", 3, *options, "-o", tmp_path / "out")
    best = summary(tmp_path)["tuning"]["best"]["n_variables"]
    assert f"Chosen: {best} variables" in result.stdout
    assert pd.read_csv(tmp_path / "out/tuning.csv")["n_variables"].tolist() == [10, 20, 40, 80]
    assert pd.read_csv(tmp_path / "out/stability.csv")["frequency_dim1"].max() in (0.5, 1)
    with opened(chromium, tmp_path / "out/report.html") as page:
        text = page.inner_text("body")
        assert "--min-maf removed" in text
        assert smca.load(tmp_path / "out/model.smca").selected_variables_["dim1"][5] in text
        for control, names in {
            "plane": ["rows", "columns"],
            "colouring": ["rows"],
            "dimension": ["genome", "strengths", "contributions", "frequent"],
        }.items():
            before = [picture(page, name) for name in names]
            page.select_option(f"#{control}", "1")
            assert all(picture(page, name) != old for name, old in zip(names, before, strict=True))
        assert "dim2 selects" in page.inner_text("body")
        before = picture(page, "curve"), picture(page, "path")
        page.fill("#step", "0")
        assert picture(page, "curve") != before[0]
        assert picture(page, "path") != before[1]
        assert "10 variables or groups selected: held-out" in page.inner_text("body")
        assert "snp" in tooltip(page, "strengths")


def test_labels_stay_text(chromium, tmp_path):
    table = (
        survey(n_variables=4).set_axis(AWKWARD, axis=1).replace({"a": AWKWARD[2], "b": "__proto__"})
    )
    table.index = [f"{AWKWARD[0]}{number}" for number in range(120)]
    colour = pd.DataFrame(dict.fromkeys([*AWKWARD[:2], "image"], AWKWARD * 30), table.index)
    groups = {label: [label] for label in AWKWARD}
    model = smca.SparseMCA(2, n_variables=3).fit(table, column_groups=groups)
    smca.report(
        model, tmp_path / "r.html", colour=colour, groups={AWKWARD[1]: groups}, notes=AWKWARD
    )
    with opened(chromium, tmp_path / "r.html") as page:
        assert all(label in page.inner_text("body") for label in AWKWARD)
        for number in "012":
            page.select_option("#colouring", number)
            assert len(picture(page, "rows")) > 10_000
        assert any(label in tooltip(page, "strengths") for label in AWKWARD)
        assert page.locator("b, img").count() == 0


@pytest.mark.parametrize("count", [1, 3])
def test_a_pca_with_gaps_in_its_colours(chromium, tmp_path, count):
    values = np.random.default_rng(0).normal(size=(30, 5))
    colour = pd.DataFrame({"age": values[:, 0], "town": list("abc") * 10}).mask(values[:, 1:3] > 1)
    smca.report(smca.PCA(count).fit(values), tmp_path / "r.html", colour=colour)
    with opened(chromium, tmp_path / "r.html") as page:
        assert page.locator("canvas").count() == (3 if count == 1 else 6)


@pytest.mark.parametrize("cache", ["cut short", "unwritable"])
def test_the_library_survives_a_bad_cache(tmp_path, monkeypatch, cache):
    expected = drawing_library()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    if cache == "unwritable":
        (tmp_path / "smca_accel").touch()
    else:
        drawing_library.__wrapped__()
        next((tmp_path / "smca_accel").iterdir()).write_text(expected[:100])
    assert drawing_library.__wrapped__() == expected


def test_the_map_of_levels_zooms_and_filters_and_shows_whole_questions(chromium, tmp_path):
    stem, scale = (
        "Thinking about last year, how much do you agree that ",
        ["Disagree", "Neutral", "Agree", "Strongly agree"],
    )
    table = survey(200, 30).replace(dict(zip("abcd", scale, strict=True))).add_prefix(stem)
    smca.report(smca.FAMD(2).fit(table.assign(age=np.arange(200.0))), tmp_path / "report.html")
    with opened(chromium, tmp_path / "report.html") as page:
        assert stem not in page.inner_text("table.axes")
        assert stem in tooltip(page, "columns")
        figure, pictures = page.locator("figure[data-key^='columns/']"), {picture(page, "columns")}
        page.keyboard.down("Shift")
        for act in (
            lambda: page.mouse.wheel(0, -600),
            lambda: figure.locator("input[type=range]").fill(
                figure.locator("input").get_attribute("max")
            ),
            lambda: (
                figure.locator("input").fill("0"),
                figure.locator("select").select_option(index=2),
            ),
        ):
            act()
            page.wait_for_timeout(300)
            pictures.add(picture(page, "columns"))
        assert len(pictures) == 4


def test_a_panels_report_draws_its_curves_and_both_maps(chromium, simulation, tmp_path):
    options = "-k", 3, "--variables", 20, "--row-groups", "family", "--splits", 1
    run("panel", simulation.bed, *options, "-o", tmp_path)
    with opened(chromium, tmp_path / "report.html") as page:
        assert page.locator("figure canvas").count() == 4
        before = picture(page, "full"), picture(page, "panel")
        page.select_option("#plane", "1")
        assert len({*before, picture(page, "full"), picture(page, "panel")}) == 4
        assert pd.read_csv(tmp_path / "markers.csv")["variable"].iloc[-1] in page.inner_text("body")
