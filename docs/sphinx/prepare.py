"""Write the site's sources: the pages, the tutorials with their output, and the reference.

Usage: python docs/sphinx/prepare.py FOLDER
"""

import inspect
import io
import re
import shutil
import subprocess
import sys
import warnings
from contextlib import chdir, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import typer

import smca_accel as smca
from smca_accel.cli import app

ROOT = Path(__file__).resolve().parents[2]
TUTORIALS = "docs/tutorials/*.md", "docs/developers/tutorial.md"
_BLOCK = re.compile(r"```(python|sh)\n(.*?)```\n", re.DOTALL)
_PICTURE = re.compile(r"!\[[^]]*\]\(([^)]+)\)")


def write_pages(target: Path) -> None:
    """Copy the pages, and make the README the index, with its tables of pages as the menu."""
    shutil.copytree(ROOT / "docs", target / "docs", ignore=shutil.ignore_patterns("sphinx"))
    for name in "CHANGELOG.md", "CONTRIBUTING.md":
        shutil.copy(ROOT / name, target)
    readme = (ROOT / "README.md").read_text("utf-8")
    for part in readme.partition("## Manual")[2].split("\n### ")[1:]:
        title, pages = (
            part.partition("\n")[0],
            re.findall(r"^\| \[[^]]*\]\((.*?)\.md\)", part, re.M),
        )
        pages += ["docs/api", "docs/commands"] * ("docs/reference" in pages)
        readme += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {title}\n", *pages, "```\n"])
    (target / "index.md").write_text(readme, "utf-8")
    for name in "LICENSE", "CITATION.cff":
        shutil.copy(ROOT / name, target)


def run_tutorial(page: Path) -> None:
    """Run the page's code in an empty folder. Add what it prints, and take its pictures."""
    text, names = page.read_text("utf-8"), {"__name__": "tutorial"}

    def with_output(block: re.Match[str]) -> str:
        language, code = block.groups()
        output = _run_python(code, names) if language == "python" else _run_commands(code)
        return block[0] + (f"\n```text\n{output.rstrip()}\n```\n" if output.strip() else "")

    with TemporaryDirectory() as folder, chdir(folder):
        page.write_text(_BLOCK.sub(with_output, text), "utf-8")
        for picture in _PICTURE.findall(text):
            shutil.copy(picture, page.parent)


def _run_python(code: str, names: dict[str, object]) -> str:
    with redirect_stdout(output := io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", smca.Notice)
        exec(code, names)
    return output.getvalue()


def _run_commands(code: str) -> str:
    if code.startswith("plink2") and not shutil.which("plink2"):
        return "plink2 was not installed when this page was built."
    done = subprocess.run(
        ["bash", "-e", "-c", code],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
    )
    if done.returncode:
        raise RuntimeError(f"{code}\n{done.stdout}")
    return re.sub(r" +$", "", done.stdout, flags=re.M)


def api_reference() -> str:
    entries = {f"smca_accel.{name}": getattr(smca, name) for name in smca.__all__ if name != "plot"}
    entries |= {f"smca_accel.plot.{name}": getattr(smca.plot, name) for name in smca.plot.__all__}
    parts = ["Python API\n==========\n"]
    for name, item in entries.items():
        title = name.removeprefix("smca_accel.")
        directive = "autoclass" if inspect.isclass(item) else "autofunction"
        parts.append(f"{title}\n{'-' * len(title)}\n\n.. {directive}:: {name}")
        if inspect.isclass(item) and (methods := _methods_of(item)):
            parts.append(f"   :members: {', '.join(methods)}")
        parts.append("")
    return "\n".join(parts)


def _methods_of(kind: type) -> list[str]:
    """List the public methods, apart from those that scikit-learn adds."""
    return [
        name
        for name, member in inspect.getmembers(kind, inspect.isfunction)
        if not name.startswith(("_", "set_")) and member.__module__.startswith("smca_accel")
    ]


def command_reference() -> str:
    parts = ["# Commands\n\nEach section is the output of the command's `--help`.\n"]
    for name in typer.main.get_command(app).commands:
        text = _run_commands(f"COLUMNS=100 TERMINAL_WIDTH=100 NO_COLOR=1 smca {name} --help")
        parts.append(f"## smca {name}\n\n```text\n{text.strip()}\n```\n")
    return "\n".join(parts)


def main(target: Path) -> None:
    write_pages(target)
    for page in sorted(page for pattern in TUTORIALS for page in target.glob(pattern)):
        run_tutorial(page)
    (target / "docs" / "api.rst").write_text(api_reference(), "utf-8")
    (target / "docs" / "commands.md").write_text(command_reference(), "utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
