"""The direction of imports, and the other rules of docs/developers/architecture.md."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import smca_accel
from smca_accel.cli.terminal import _EXCEPTIONS
from smca_accel.models.estimators import ESTIMATORS

PACKAGE = Path(smca_accel.__file__).parent
# For each package, its parts from the top down. A part imports from its own line and those
# below it. "*" stands for the modules that are not named.
LAYERS = {
    "": re.split(
        ",",
        "__main__,__init__,cli,selftest,plot,reporting,io,models,fit,encoding,qc,"
        "solver,operators,accel,data,*",
    ),
    "cli": [
        "__init__",
        "simulate",
        "commands",
        "panel ancestry pls",
        "fit",
        "impute",
        "project",
        "*",
    ],
    "io": [
        "reading checkpoint result_files plink_files",
        "model_file",
        "annotations",
        "genotypes",
        "tables",
        "*",
    ],
    "models": [
        "estimators pls_tables result_tables",
        "*",
        "grouping",
        "panels",
        "imputers",
        "analyses",
        "fitted parameters tasks",
    ],
    "accel": ["__init__ gpu pairs signs", "cpu", "cuda", "*"],
}
MODULES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def imports_of(tree):
    """The modules that it imports anywhere: in a function, or for type checking alone, too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "Imports are absolute."
            for alias in node.names:
                base = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                top, *parts = f"{base}{alias.name}".split(".")
                if top == "smca_accel":
                    candidates = parts, [*parts, "__init__"], parts[:-1], [*parts[:-1], "__init__"]
                    yield next(name for name in map(tuple, candidates) if name in MODULES)


def points_down(source, target):
    depth = next(depth for depth, (a, b) in enumerate(zip(source, target, strict=False)) if a != b)
    if (lines := LAYERS.get(".".join(source[:depth]))) is None:
        return True

    def line_of(module):
        named = [number for number, line in enumerate(lines) if module[depth] in line.split()]
        assert named or len(module) == depth + 1, f"Add {module[depth]} to LAYERS."
        return named[0] if named else lines.index("*")

    return line_of(source) <= line_of(target)


GRAPH = {module: set(imports_of(tree)) - {module} for module, tree in MODULES.items()}


def test_imports_point_down():
    pairs = ((source, target) for source, targets in GRAPH.items() for target in targets)
    assert [pair for pair in pairs if not points_down(*pair)] == []


@pytest.mark.parametrize(
    ("source", "target"),
    [("solver.als", "models.fitted"), ("encoding.levels", "fit.solve")],
)
def test_an_upward_import_is_noticed(source, target):
    assert not points_down(source.split("."), target.split("."))


def test_there_is_no_import_circle():
    assert len(list(TopologicalSorter(GRAPH).static_order())) == len(MODULES)


def test_the_solver_imports_no_array_library():
    for module, tree in MODULES.items():
        if module[0] == "solver":
            text = ast.unparse(tree)
            assert not re.search(r"(import|from) (numpy|torch|cupy|numba|pandas)", text), module


def test_messages_leave_the_spelling_of_parameters_to_the_command():
    """Otherwise a command would tell its user to give a Python parameter."""
    names = "min_frequency max_levels min_maf memory_limit impute_components max_iter row_radius"
    pattern = re.compile("|".join(map(re.escape, [*names.split(), *_EXCEPTIONS])))
    unspelled = []
    for module, tree in MODULES.items():
        calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
        for call in calls:
            if ast.unparse(call.func) in ("notify", "InputError") and module[-1] != "burt":
                text = re.sub(r"spell\(.*?['\"]\)|\{.*?\}", "", ast.unparse(call))
                unspelled += [(module, name) for name in pattern.findall(text)]
    assert unspelled == []


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimator_has_few_base_classes(name):
    assert sum(kind.__module__.startswith("smca_accel") for kind in ESTIMATORS[name].__mro__) <= 7


def test_only_models_use_the_private_members_of_a_model():
    kinds = (kind for estimator in ESTIMATORS.values() for kind in estimator.__mro__)
    private = {name for kind in kinds for name in vars(kind) if re.match("_[a-z]", name)}
    uses = [
        (module, node.attr)
        for module, tree in MODULES.items()
        for node in ast.walk(tree)
        if module[0] != "models" and isinstance(node, ast.Attribute)
        if node.attr in {*private, "_solution"}
        and ast.unparse(node.value) not in ("self", "super()")
    ]
    assert uses == []


def test_no_two_classes_share_a_name_and_no_call_hides_its_arguments():
    nodes = [node for tree in MODULES.values() for node in tree.body]
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    # `models.estimators` repeats the names of the estimators on purpose.
    assert {name for name, count in names.items() if count > 1} == set(ESTIMATORS)
    starred = (node for top in nodes for node in ast.walk(top) if isinstance(node, ast.Starred))
    assert [ast.unparse(node) for node in starred if isinstance(node.value, ast.Tuple)] == []
