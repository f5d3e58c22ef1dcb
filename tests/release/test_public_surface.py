"""What users' programs depend on.

`data/release-0.2.0/surface.txt` lists what was released, and is never rewritten. What has been
added since is in `data/public-surface.txt`. To bring that up to date:

    PYTHONPATH=tests python tests/release/test_public_surface.py
"""

import inspect
import json
from contextlib import chdir
from tempfile import TemporaryDirectory

import pytest
import typer
from commands import smca as run
from release_program import write_output_files
from support import DATA, ROOT

import smca_accel as smca
from smca_accel.cli import app
from smca_accel.io.genotypes.simulation import Simulation
from smca_accel.models.analyses.ca import Chi2Test
from smca_accel.models.analyses.gsvd import GSVD
from smca_accel.models.imputers.base import MultipleImputation
from smca_accel.models.scoring import PathFit

RELEASED, ADDED = DATA / "release-0.2.0" / "surface.txt", DATA / "public-surface.txt"
# Functions return these, so their members are public too.
RESULTS = [Chi2Test, GSVD, MultipleImputation, PathFit, Simulation]


def parameters(name, function):
    yield name
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name != "self" and not parameter.name.startswith("_"):
            position = f" at {place}" if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else ""
            default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
            yield f"{name}({parameter.name}{default}){position}"


def members(name, kind):
    """Ours, and not those inherited from a library."""
    for base in kind.__mro__:
        for member in [*vars(base), *getattr(base, "__dataclass_fields__", ())]:
            value = getattr(kind, member, None)
            if not base.__module__.startswith("smca_accel") or member.startswith(("_", "set_")):
                continue
            if inspect.isfunction(value) or inspect.ismethod(value):
                yield from parameters(f"{name}.{member}", value)
            else:
                yield f"{name}.{member}"


def keys(content, prefix=""):
    for name, value in content.items():
        yield f"{prefix}{name}"
        value = value[0] if isinstance(value, list) and value else value
        yield from keys(value, f"{prefix}{name}.") if isinstance(value, dict) else ()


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
    for name, item in named.items():
        is_class = inspect.isclass(item)
        yield from [name] if is_class and issubclass(item, Exception) else parameters(name, item)
        yield from members(name, item) if is_class else ()
    for name, command in typer.main.get_command(app).commands.items():
        yield f"smca {name}"
        for item in command.params:
            flags = [*item.opts, *item.secondary_opts]
            yield from (f"smca {name} {flag}" for flag in flags if flag.startswith("-"))


def lines_of(path):
    return set(path.read_text(encoding="utf-8").splitlines())


def test_the_public_surface_is_the_pinned_one():
    pinned, found = lines_of(RELEASED) | lines_of(ADDED), set(surface())
    assert not pinned - found, "These were released, and must stay."
    assert not found - pinned, "Make these private, or pin them."


@pytest.mark.parametrize("name", smca.__all__)
def test_the_reference_lists_every_name(name):
    assert getattr(smca, name).__doc__
    assert f"`{name}" in (ROOT / "docs/reference.md").read_text("utf-8")


@pytest.mark.parametrize("command", typer.main.get_command(app).commands)
def test_help_has_an_example_and_cuts_no_flag_short(command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    text = run(command, "--help").output
    assert f"Example: smca {command}" in text
    assert "…" not in text


if __name__ == "__main__":
    lines = {*lines_of(ADDED), *surface()} - lines_of(RELEASED)
    ADDED.write_text("".join(f"{line}\n" for line in sorted(lines)), encoding="utf-8")
