"""The manual's examples run, and its links lead somewhere."""

import os
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pytest
from commands import smca as run
from support import ROOT

import smca_accel as smca

PREPARE = runpy.run_path(str(ROOT / "docs/sphinx/prepare.py"))
ALL = {
    str(path.relative_to(ROOT)): path
    for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
}
TUTORIALS = {name: path for name, path in ALL.items() if any(map(path.match, PREPARE["TUTORIALS"]))}
PAGES = {name: path for name, path in ALL.items() if name not in TUTORIALS}
# Such lines need a GPU.
NOT_HERE = re.compile(r"cupy|cuda|smca doctor")


def examples(page):
    blocks = re.findall(r"```(python|sh)\n(.*?)```", PAGES[page].read_text(encoding="utf-8"), re.S)
    for language, text in blocks:
        parts = [text] if language == "python" else re.findall(r"^smca .*", text, re.M)
        yield from ((language, part) for part in parts if not NOT_HERE.search(part))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The examples take the README's two simulated files for granted. These are smaller."""
    folder = tmp_path_factory.mktemp("manual")
    smca.simulate(folder / "cohort", n_samples=200, n_variants=880, n_planted=40, n_populations=3)
    run("simulate", "--survey", "--samples", 200, "-o", folder / "survey.csv")
    return folder


@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page))])
def test_the_examples_run(page, files, tmp_path, monkeypatch):
    monkeypatch.chdir(
        tmp_path if page == "README.md" else shutil.copytree(files, tmp_path / "work")
    )
    names = {"__name__": "example"}
    for language, text in examples(page):
        if language == "python":
            exec(compile(text, page, "exec"), names)
        else:
            run(*shlex.split(text, comments=True)[1:])


@pytest.mark.parametrize("page", TUTORIALS)
def test_a_tutorial_runs_and_draws_its_pictures(page, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    PREPARE["run_tutorial"](Path(shutil.copy(TUTORIALS[page], tmp_path)))
    pictures = re.findall(r"\((\w+\.png)\)", TUTORIALS[page].read_text("utf-8"))
    assert {path.name for path in tmp_path.glob("*.png")} == set(pictures) != set()


@pytest.mark.parametrize("page", ALL)
def test_the_links_lead_somewhere(page):
    path = ALL[page]
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text("utf-8")):
        linked = path.parent / target if target else path
        assert linked.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles
            ]


def test_the_users_manual_stays_short():
    pages = [path for name, path in ALL.items() if name == "README.md" or name.startswith("docs/")]
    pages = [path for path in pages if path.parent.name != "developers"]
    assert len(pages) <= 18
    assert sum(len(path.read_text("utf-8").split()) for path in pages) <= 20_000
