"""Everything that users call says what each parameter, result and fitted attribute is."""

import inspect

import pytest

import smca_accel as smca
from smca_accel.docstrings import documented_by, entries_of, split_sections
from smca_accel.models.estimators import ESTIMATORS

CLASSES = {**ESTIMATORS, "Genotypes": smca.Genotypes, "Nested": smca.Nested}


def functions():
    yield from ((name, getattr(smca, name)) for name in smca.__all__)
    yield from ((f"plot.{name}", getattr(smca.plot, name)) for name in smca.plot.__all__)
    for kind in *CLASSES.values(), smca.Stability:
        for name, member in inspect.getmembers(kind, inspect.isroutine):
            if not name.startswith(("_", "set_")) and member.__module__.startswith("smca_accel"):
                yield f"{kind.__name__}.{name}", member


FUNCTIONS = {name: item for name, item in functions() if inspect.isroutine(item)}


def undescribed(target, section, names):
    """The names that lack a type, or a description that is a sentence."""
    entries = entries_of(target.__doc__, section)
    described = {
        name.lstrip("*") for name, (kind, text) in entries.items() if kind and text.endswith(".")
    }
    return sorted(set(names) - described - {"self"})


@pytest.mark.parametrize("name", CLASSES | FUNCTIONS)
def test_every_parameter_is_described(name):
    target = (CLASSES | FUNCTIONS)[name]
    parameters = inspect.signature(target).parameters
    assert undescribed(target, "Parameters", parameters) == []
    assert {key.lstrip("*") for key in entries_of(target.__doc__, "Parameters")} <= set(parameters)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_result_is_described(name):
    function = FUNCTIONS[name]
    returns = str(inspect.signature(function).return_annotation)
    if returns != "None" and not returns.endswith("Iterator[None]"):
        assert split_sections(function.__doc__)[1].keys() & {"Returns", "Yields"}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimator_describes_its_attributes_and_has_references_and_an_example(name):
    kind = ESTIMATORS[name]
    fitted = [name for name in dir(kind) if name.endswith("_") and not name.startswith("_")]
    assert undescribed(kind, "Attributes", fitted) == []
    assert list(split_sections(kind.__doc__)[1]) == [
        "Parameters",
        "Attributes",
        "References",
        "Examples",
    ]


@pytest.mark.parametrize("kind", [smca.Tuning, smca.Stability, smca.PanelValidation])
def test_a_result_describes_its_fields(kind):
    assert undescribed(kind, "Attributes", kind.__dataclass_fields__) == []


def test_a_missing_description_is_noticed():
    @documented_by(smca.SparseMCA)
    class Extended:
        """An estimator with a parameter and an attribute that nothing describes."""

        def __init__(self, tol=0.5, novelty=1):
            pass

        @property
        def novelty_(self):
            """Its docstring does not start with a type."""

    assert entries_of(Extended.__doc__, "Parameters")["tol"][0] == "float, default=0.5"
    assert undescribed(Extended, "Parameters", ["tol", "novelty"]) == ["novelty"]
    assert undescribed(Extended, "Attributes", ["novelty_"]) == ["novelty_"]


def test_the_docstrings_can_be_stripped():
    """As `python -OO` does, without compiling every library again in that mode."""

    def function(tol):
        pass

    assert documented_by(function)(function).__doc__ is None
