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
from support import ROOT, survey

import smca_accel as smca

PAGES = {path.name: path for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])}
TUTORIALS = {f"tutorials/{path.name}": path for path in sorted(ROOT.glob("docs/tutorials/*.md"))}
# Such lines need a GPU or a cluster, or take minutes.
NOT_HERE = re.compile(r"cupy|cuda|CUDA|SLURM|--scheduler|smca doctor|--samples 5000")


def examples(page):
    blocks = re.findall(r"```(python|sh)\n(.*?)```", PAGES[page].read_text(encoding="utf-8"), re.S)
    for language, text in blocks:
        parts = [text] if language == "python" else re.findall(r"^smca .*", text, re.M)
        yield from ((language, part) for part in parts if not NOT_HERE.search(part))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """What the examples take for granted."""
    folder = tmp_path_factory.mktemp("manual")
    design = {"n_samples": 300, "n_variants": 880, "n_planted": 40, "n_populations": 3}
    truth = smca.simulate(folder / "cohort", **design)
    smca.simulate(folder / "newcomers", **design, random_state=1)
    truth.samples["trait1"].to_csv(folder / "diagnosis.csv")
    table = survey(60, 6, missing=0.02).assign(city=list("ABC") * 20, sex=list("fm") * 30)
    table.assign(age=[20 + number % 7 for number in range(60)]).to_csv(
        folder / "survey.csv", index=False
    )
    shutil.copy(folder / "survey.csv", folder / "new.csv")
    (folder / "genes.bed").write_text("".join(f"{n}\t0\t1500\tg{n}\n" for n in range(1, 23)))
    (folder / "pathways.gmt").write_text("".join(f"p{n}\t\tg{n}\tg{n + 1}\n" for n in range(1, 9)))
    run("fit", folder / "cohort.bed", "-k", 2, "--no-report", "-o", folder / "results")
    return folder


@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page))])
def test_the_examples_run(page, files, tmp_path, monkeypatch, request):
    if page == "backends.md":
        request.getfixturevalue("torch")
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "work"))
    monkeypatch.setattr("smca_accel.backend._process_default", None)
    names = {"__name__": "example"}
    for language, text in examples(page):
        if language == "python":
            exec(compile(text, page, "exec"), names)
        else:
            run(*shlex.split(text, comments=True)[1:])


@pytest.mark.parametrize("page", TUTORIALS)
def test_a_tutorial_runs_and_draws_its_pictures(page, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    run_tutorial = runpy.run_path(str(ROOT / "docs/sphinx/prepare.py"))["run_tutorial"]
    run_tutorial(Path(shutil.copy(TUTORIALS[page], tmp_path)))
    pictures = re.findall(r"\((\w+\.png)\)", TUTORIALS[page].read_text("utf-8"))
    assert {path.name for path in tmp_path.glob("*.png")} == set(pictures) != set()


@pytest.mark.parametrize("page", PAGES | TUTORIALS)
def test_the_links_lead_somewhere(page):
    path = (PAGES | TUTORIALS)[page]
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text("utf-8")):
        linked = path.parent / target if target else path
        assert linked.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles
            ]
