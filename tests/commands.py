"""Running `smca` in tests."""

import json

from typer.testing import CliRunner

from smca_accel.cli import app


def smca(*arguments, code=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def summary(folder):
    return json.loads((folder / "out" / "summary.json").read_text())


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}
