"""The estimators' parameters, each declared once with its default, its description and its check.

An estimator is a dataclass whose fields `parameter` makes. Those that several classes have are
declared here, and a class can change any part of one, as in `tol: float = TOL(default=1e-6)`. What
can only be checked against the data, such as a radius, is checked where the data is known.
"""

import inspect
import textwrap
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from numbers import Real
from typing import Any, TypeVar, dataclass_transform

import numpy as np

from smca_accel.docstrings import documented_by
from smca_accel.encoding.levels import MAX_LEVELS
from smca_accel.encoding.robust import IDENTICAL, USUAL_VALUES
from smca_accel.errors import InputError, one_of, spell, whole_number
from smca_accel.fit.sample_sizes import WEIGHT_KINDS
from smca_accel.limits import STARTS
from smca_accel.solver.component import Settings

Kind = TypeVar("Kind")
# Given the name of a parameter and its value, this raises an InputError if the value is wrong.
Check = Callable[[str, Any], object]
# The parameters of an estimator and the arguments of its `fit`, by name.
Given = Mapping[str, Any]

_DEFAULT_STARTS = {"exact": 16, "pocs": 1}
# A signature lists these before and after the parameters that describe the data.
_FIRST = ("n_components", "column_radius", "row_radius", "n_variables")
_LAST = ("noise_floor", "refit", "solver", "n_starts", "tol", "max_iter", "random_state")


def parameter(
    default: Any, kind: str, description: str, check: Check | None = None, kw_only: bool = True
) -> Any:
    """Declare a parameter. `kind` is its type, as the docstring is to show it."""
    metadata = {"kind": kind, "description": description, "check": check}
    return field(default=default, kw_only=kw_only, metadata=metadata)


@dataclass_transform(eq_default=False)
def estimator(kind: type[Kind]) -> type[Kind]:
    """Give a class its constructor, and the Parameters and Attributes of its docstring."""
    constructor: Any = dataclass(eq=False, repr=False)(kind).__init__
    signature = inspect.signature(constructor)
    declared = signature.parameters
    names = dict.fromkeys(
        ["self", *_FIRST, *(name for name in declared if name not in _LAST), *_LAST]
    )
    ordered = [declared[name] for name in names if name in declared]
    constructor.__signature__ = signature.replace(parameters=ordered)
    return documented_by(descriptions_of(kind))(kind)


def descriptions_of(kind: Any) -> str:
    """Return the parameters of a class as a section of a docstring."""
    lines = ["Parameters", "----------"]
    for item in fields(kind):
        lines.append(f"{item.name} : {item.metadata['kind']}")
        lines += (f"    {line}" for line in textwrap.wrap(item.metadata["description"], 88))
    return "\n".join(lines)


def check_parameters(kind: Any, values: Given) -> None:
    """Check those of `values` that are parameters of the class `kind`."""
    for item in fields(kind):
        if item.name in values and (check := item.metadata.get("check")):
            check(item.name, values[item.name])


def checked_parameters(model: Any) -> dict[str, Any]:
    values = {item.name: getattr(model, item.name) for item in fields(model)}
    check_parameters(model, values)
    return values


def options_from(kind: type[Kind], given: Given, **others: Any) -> Kind:
    """Make a dataclass from the given values that have the names of its fields, and `others`."""
    names = {item.name for item in fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: value for name, value in given.items() if name in names} | others)


def settings_from(given: Given) -> Settings:
    solver = given.get("solver", "exact")
    return Settings(
        solver=solver,
        n_starts=int(given.get("n_starts") or _DEFAULT_STARTS[solver]),
        tol=float(given["tol"]),
        max_iter=int(given["max_iter"]),
        seed=seed_of(given["random_state"]),
        refit=bool(given.get("refit")),
    )


def seed_of(random_state: Any) -> int:
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    return whole_number("random_state", random_state, minimum=0)


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def among(choices: Collection[str]) -> Check:
    return partial(one_of, choices=choices)


def or_none(check: Check) -> Check:
    return lambda name, value: value is None or check(name, value)


def or_auto(check: Check) -> Check:
    return lambda name, value: is_auto(value) or check(name, value)


def true_or_false(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{spell(name)} must be True or False, not {value!r}.")


def tolerance(name: str, value: Any) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must be a number above 0 and below 1, not {value!r}.")


def number_of_starts(name: str, value: Any) -> None:
    STARTS.check(count := whole_number(name, value), f"{spell(name)} is {count:,}, which is")


def _up_to(largest: float, name: str, value: Any) -> None:
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 <= float(value) <= largest):
        raise InputError(
            f"{spell(name)} must be a number from 0 to {largest:g}, such as "
            f"{USUAL_VALUES[name]:g}, not {value!r}."
        )


def _share_of_rows(name: str, value: Any) -> None:
    if not (isinstance(value, Real) and 0 <= float(value) <= 0.5):
        raise InputError(
            f"{spell(name)} must be a share of the rows from 0 to 0.5, such as 0.02, not "
            f"{value!r}. For a count of rows, divide it by their number."
        )


def _standard_deviations(name: str, value: Any) -> None:
    if not (isinstance(value, Real) and 2 <= float(value) < np.inf):
        raise InputError(f"{spell(name)} must be a number of at least 2, such as 6, not {value!r}.")


SWITCH = or_none(true_or_false)

N_COMPONENTS = partial(
    parameter,
    default=5,
    kind="int",
    description="The number of components. Fewer are returned, with a notice, if the data's "
    "rank is lower.",
    check=whole_number,
    kw_only=False,
)
NOISE_FLOOR = partial(
    parameter,
    default=None,
    kind="bool",
    description="Whether to repeat the fit on data without structure, so that `assessment_` can "
    'tell "structure" from "noise". By default only a robust sparse fit does.',
    check=SWITCH,
)
WEIGHT_KIND = partial(
    parameter,
    default=None,
    kind='{"sampling", "frequency"}',
    description="What `sample_weight` means to p-values and test values. A frequency weight counts "
    "identical rows. Sampling weights add no rows, so the tests use an effective size. "
    "By default, whole numbers are frequencies, with a notice.",
    check=or_none(among(WEIGHT_KINDS)),
)
TOL = partial(
    parameter,
    default=1e-10,
    kind="float",
    description="The largest residual of an eigenvector, relative to the first eigenvalue. The "
    "error of an eigenvalue is about its square. Small tables are solved directly.",
    check=tolerance,
)
MAX_ITER = partial(
    parameter,
    default=500,
    kind="int",
    description="The largest number of block Krylov iterations.",
    check=whole_number,
)
RANDOM_STATE = partial(
    parameter,
    default=0,
    kind="int, NumPy generator or None",
    description="The seed of the random numbers. The same seed gives the same result.",
)

# The columns of a table.
MISSING_LEVELS = partial(
    parameter,
    default="frequency",
    kind='{"frequency", "level", "impute", "error"}',
    description="A missing cell takes the observed level frequencies of its variable, is a "
    "level in itself, takes the shares that `MCAImputer` predicts from the rest of "
    "its row, or raises an error.",
    check=among(("frequency", "level", "impute", "error")),
)
IMPUTE_COMPONENTS = partial(
    parameter,
    default=None,
    kind="int",
    description='With missing="impute", the number of components that predict a missing cell. '
    'The default is `n_components`, or 2 if that is "auto".',
    check=or_none(partial(whole_number, minimum=0)),
)
MIN_FREQUENCY = partial(
    parameter,
    default=None,
    kind="float",
    description="Levels held by a smaller share of the rows than this are pooled. On a scale, a "
    "rare level joins its neighbour. In genotypes, a rare homozygote joins the "
    "heterozygote.",
    check=or_none(_share_of_rows),
)
PASSIVE_LEVELS = partial(
    parameter,
    default=None,
    kind="list of (variable, level), or mapping of a variable to levels",
    description="Levels that do not shape the axes, although their rows do. This is specific MCA. "
    'A variable can be a range such as "q1:q9", or a pattern such as "*".',
)
FUZZY = partial(
    parameter,
    default=False,
    kind="bool",
    description="Whether `X` is an indicator table, whose cells may be fractions. Its columns "
    'must be named by pairs (variable, level), or as "variable=level".',
)
UNSEEN = partial(
    parameter,
    default="missing",
    kind='{"missing", "error"}',
    description="In `transform`, a level that the fit never saw counts as missing, or raises an "
    "error.",
    check=among(("missing", "error")),
)
MOST_LEVELS = partial(
    parameter,
    default=MAX_LEVELS,
    kind="int",
    description="A variable with more levels than this raises an error, since it is probably an "
    "ID or a measurement.",
    check=partial(whole_number, minimum=2),
)
CATEGORICAL = partial(
    parameter,
    default=None,
    kind="list of column names",
    description="Columns of numbers to take as labels, such as codes.",
)
QUANTITATIVE = partial(
    parameter,
    default=None,
    kind="list of column names",
    description="Other columns to take as measurements, such as numbers that are stored as text.",
)

# The robust fit.
ROBUST = partial(
    parameter,
    default=False,
    kind="bool",
    description="Whether to keep rare levels, linkage, sex chromosomes, relatives and large row "
    "groups from dominating the components. It turns on each of the parts below "
    "that applies to the data.",
    check=SWITCH,
)
RIDGE = partial(
    parameter,
    default=None,
    kind="float",
    description="A level of frequency f is scaled by 1/√(f + ridge), so that rare levels count "
    "for less. In a PCA of genotypes it is added to each dosage's variance. With "
    "`robust` it is 0.2.",
    check=or_none(partial(_up_to, 100)),
)
LINKAGE_WEIGHTS = partial(
    parameter,
    default=None,
    kind="bool",
    description="Whether to divide each variant's weight by 1 plus its r² with the linked "
    "variants nearby, given ancestry, so that a block of them counts about once. The default "
    "follows `robust`.",
    check=SWITCH,
)
AUTOSOMES_ONLY = partial(
    parameter,
    default=None,
    kind="bool",
    description="Whether variants on sex chromosomes and in organelles get no weight. The "
    "default follows `robust`.",
    check=SWITCH,
)
MAX_KINSHIP = partial(
    parameter,
    default=None,
    kind="float",
    description="Samples are set aside until no two have a higher KING-robust kinship, and are "
    "then placed on the axes. If over a fifth would be, relatives share their "
    "weight instead. With `robust` it is 0.0884, the second degree. 0.5 "
    "keeps every sample.",
    check=or_none(partial(_up_to, IDENTICAL)),
)
OUTLIER_SD = partial(
    parameter,
    default=None,
    kind="float",
    description="Rows that lie more than this many standard deviations out on one of the first "
    "`n_components` classical axes are set aside, in up to five rounds, and are then "
    "placed on the axes. smartpca uses 6. `robust` does not turn it on.",
    check=or_none(_standard_deviations),
)
BALANCE_ROW_GROUPS = partial(
    parameter,
    default=None,
    kind="bool",
    description="Whether each of the `row_groups` weighs the root of its mass in `row_radius`, "
    "so that a group is not selected for its size. The default follows `robust`.",
    check=SWITCH,
)

ROW_RADIUS = partial(
    parameter,
    default=None,
    kind="float, or sequence with one value for each component",
    description="The largest sum of the norms of the rows, or of the row groups, in p. It is "
    "given like `column_radius`.",
)
