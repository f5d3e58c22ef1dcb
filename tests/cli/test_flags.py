"""A command's messages name its flags, and leave the user's own words alone."""

import pytest
from commands import smca as run
from support import survey

import smca_accel as smca


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_column_that_is_named_like_a_parameter_keeps_its_name():
    survey().assign(min_frequency="same").to_csv("survey.csv", index=False)
    result = run("fit", "survey.csv", "--no-report", "-o", "out")
    assert "one observed value or none: min_frequency." in result.stderr


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("fit survey.csv --min-frequency 3 -o out", "--min-frequency must be a share"),
        ("fit survey.csv --variables 2 --starts 0 -o out", "--starts must be a whole number"),
        ("fit survey.csv --seed -1 -o out", "--seed must be a whole number"),
        (
            "fit survey.csv --impute-components 1 -o out",
            "--impute-components needs --missing impute",
        ),
        ("simulate --block-size 0 -o out", "--block-size must be a whole number"),
    ],
)
def test_a_command_names_its_flag(command, expected):
    survey().to_csv("survey.csv", index=False)
    assert expected in run(*command.split(), code=2).stderr
    with pytest.raises(smca.InputError, match=r"^min_frequency must be a share"):
        smca.MCA(min_frequency=3).fit(survey())
