"""What users' programs depend on, and the direction of imports.

`data/public-surface.txt` may gain lines, and never lose one. To add the new ones:

    python tests/test_public_surface.py
"""

import ast
import inspect
import json
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
import typer
from commands import smca as run
from release_program import write_output_files

import smca_accel as smca
from smca_accel.cli import app
from smca_accel.io.simulation import Simulation
from smca_accel.models.ca import Chi2Test
from smca_accel.models.choosing.scoring import PathFit
from smca_accel.models.gsvd import GSVD
from smca_accel.models.imputing.multiple import MultipleImputation

PINNED = Path(__file__).parent / "data" / "public-surface.txt"
PACKAGE = Path(smca.__file__).parent
LAYERS = [
    *("__main__", "cli", "plot", "reporting", "io", "models", "solver", "operators", "accel"),
    *("data", "backend", "memory", "threads", "progress", "errors"),
]
# Functions return these, so their members are public too.
RESULTS = [Chi2Test, GSVD, MultipleImputation, PathFit, Simulation]


def parameters(name, function):
    yield name
    for place, own in enumerate(inspect.signature(function).parameters.values()):
        if own.name != "self" and not own.name.startswith("_"):
            position = f" at {place}" if own.kind is own.POSITIONAL_OR_KEYWORD else ""
            default = "" if own.default is own.empty else f"={own.default!r}"
            yield f"{name}({own.name}{default}){position}"


def members(name, kind):
    """Ours, and not those inherited from a library."""
    for base in kind.__mro__:
        for member in [*vars(base), *getattr(base, "__dataclass_fields__", ())]:
            own = getattr(kind, member, None)
            if not base.__module__.startswith("smca_accel") or member.startswith(("_", "set_")):
                continue
            if inspect.isfunction(own) or inspect.ismethod(own):
                yield from parameters(f"{name}.{member}", own)
            else:
                yield f"{name}.{member}"


def keys(content, prefix=""):
    for name, own in content.items():
        yield f"{prefix}{name}"
        own = own[0] if isinstance(own, list) and own else own
        yield from keys(own, f"{prefix}{name}.") if isinstance(own, dict) else ()


def output_files():
    for path in write_output_files():
        fields = []
        if path.suffix == ".csv":
            fields = path.read_text("utf-8").partition("\n")[0].split(",")
        if path.suffix == ".json":
            fields = keys(json.loads(path.read_bytes()))
        yield path.as_posix()
        yield from (f"{path.as_posix()}: {field}" for field in fields)


def surface():
    with TemporaryDirectory() as folder, chdir(folder):
        yield from output_files()
    named = {name: getattr(smca, name) for name in smca.__all__ if name != "plot"}
    named |= {f"plot.{name}": getattr(smca.plot, name) for name in smca.plot.__all__}
    for kind in RESULTS:
        yield from members(kind.__name__, kind)
    for name, own in named.items():
        is_class = inspect.isclass(own)
        yield from [name] if is_class and issubclass(own, Exception) else parameters(name, own)
        yield from members(name, own) if is_class else ()
    for name, command in typer.main.get_command(app).commands.items():
        yield f"smca {name}"
        for own in command.params:
            flags = [*own.opts, *own.secondary_opts]
            yield from (f"smca {name} {flag}" for flag in flags if flag.startswith("-"))


def test_the_public_surface_is_the_pinned_one():
    pinned, found = set(PINNED.read_text(encoding="utf-8").splitlines()), set(surface())
    assert not pinned - found, "These were released, and must stay."
    assert not found - pinned, "Make these private, or pin them."


@pytest.mark.parametrize("name", smca.__all__)
def test_the_reference_lists_every_name(name):
    assert getattr(smca, name).__doc__
    assert f"`{name}" in (Path(__file__).parents[1] / "docs/reference.md").read_text("utf-8")


@pytest.mark.parametrize("command", typer.main.get_command(app).commands)
def test_help_has_an_example_and_cuts_no_flag_short(command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    text = run(command, "--help").output
    assert f"Example: smca {command}" in text
    assert "…" not in text


def test_imports_point_down():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if layer == "__init__" or not isinstance(node, ast.Import | ast.ImportFrom):
                continue
            for alias in node.names:
                top, other, *_ = (
                    f"{getattr(node, 'module', None) or alias.name}.{alias.name}".split(".")
                )
                is_ours = top == "smca_accel" and other != "__version__"
                if is_ours and other not in LAYERS[LAYERS.index(layer) :]:
                    upward.append(f"{path.relative_to(PACKAGE)} imports {other}")
    assert not upward


if __name__ == "__main__":
    lines = {*PINNED.read_text(encoding="utf-8").splitlines(), *surface()}
    PINNED.write_text("".join(f"{line}\n" for line in sorted(lines)), encoding="utf-8")
