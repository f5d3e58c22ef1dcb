"""Fitted models as .smca files. docs/model-files.md describes the format."""

import os
import zlib
from os import PathLike
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np
import orjson

from smca_accel import __version__
from smca_accel.data.memberships import Memberships
from smca_accel.data.moments import Moments
from smca_accel.errors import InputError
from smca_accel.io.archive import Reader, Writer
from smca_accel.io.label_codec import from_json, to_json
from smca_accel.io.staging import file_path, staged
from smca_accel.io.text import unreadable
from smca_accel.models.corrections import Rescaling
from smca_accel.models.fitted import Fitted, estimator_of, parameters_of, solution_of, with_solution
from smca_accel.models.imputing.completion import Imputation
from smca_accel.models.imputing.filling import LowRank
from smca_accel.models.imputing.level_fill import LevelFill
from smca_accel.models.imputing.measure_fill import MeasureFill
from smca_accel.models.posing.calls import CallCoding
from smca_accel.models.posing.counts import CountCoding
from smca_accel.models.posing.fuzzy import FuzzyCoding
from smca_accel.models.posing.levels import LevelCoding
from smca_accel.models.posing.measures import MeasureCoding
from smca_accel.models.posing.problem import Labels
from smca_accel.models.row_rule import RowRule
from smca_accel.models.solution import Baseline, Solution, Weighting
from smca_accel.operators.margins import Margins

FORMAT, FORMAT_VERSION = "smca model", 1
_MANIFEST = "manifest.json"
_ZIP_SIGNATURE = b"PK\x03\x04"
# These tags and the names of the classes' fields are the format. A new field needs a default, and
# any other change a migration and a new version.
_RECORDS: dict[str, type] = {
    "solution": Solution,
    "labels": Labels,
    "margins": Margins,
    "weighting": Weighting,
    "row_rule": RowRule,
    "baseline": Baseline,
    "memberships": Memberships,
    "rescaling": Rescaling,
    "moments": Moments,
    "level_coding": LevelCoding,
    "call_coding": CallCoding,
    "fuzzy_coding": FuzzyCoding,
    "count_coding": CountCoding,
    "measure_coding": MeasureCoding,
    "imputation": Imputation,
    "low_rank": LowRank,
    "level_fill": LevelFill,
    "measure_fill": MeasureFill,
}
_DAMAGE = (
    *(BadZipFile, zlib.error, EOFError, OSError, MemoryError, RuntimeError, StopIteration),
    *(ValueError, LookupError, TypeError, AttributeError, ArithmeticError),
)


def save(model: Fitted, path: str | PathLike[str]) -> None:
    """Write a fitted model to one file, for `load`. A failure leaves an earlier file whole.

    The file holds the fitted rows' names and coordinates, and for CA the table's profiles.

    Examples
    --------
    >>> import smca_accel as smca
    >>> model = smca.PCA(2).fit([[1, 2, 0], [2, 1, 1], [3, 4, 1], [4, 3, 0]])
    >>> smca.save(model, "model.smca")
    >>> smca.load("model.smca")
    PCA(n_components=2)
    """
    if not isinstance(model, Fitted) or not model.__sklearn_is_fitted__():
        raise InputError(
            f"save takes a fitted model of this package, then a path. This {type(model).__name__} "
            "is not one; call fit first."
        )
    path = file_path(path, "model.smca").resolve()
    with staged(path.parent) as scratch:
        write_model(model, scratch / path.name)
        with (scratch / path.name).open("rb+") as file:
            os.fsync(file.fileno())


def write_model(model: Fitted, path: Path) -> None:
    parameters = parameters_of(model)
    if isinstance(parameters["random_state"], np.random.RandomState | np.random.Generator):
        parameters["random_state"] = None
    with ZipFile(path, "w") as archive:
        writer = Writer(archive, _RECORDS)
        manifest = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "written_by": __version__,
            "model": estimator_of(model).__name__,
            "parameters": {name: to_json(value) for name, value in parameters.items()},
            "solution": writer.node(solution_of(model), "solution"),
        }
        writer.write(_MANIFEST, orjson.dumps(manifest))


def load(path: str | PathLike[str]) -> Any:
    """The estimator that `save` or `smca fit` wrote, fitted. Loading runs no code from the file.

    `save` has an example.
    """
    from smca_accel.models.estimators import ESTIMATORS

    path = Path(path).expanduser()
    try:
        with path.open("rb") as file:
            signature = file.read(len(_ZIP_SIGNATURE))
    except OSError as error:
        raise unreadable(path, error) from error
    if signature != _ZIP_SIGNATURE:
        raise _not_a_model(path)
    try:
        with ZipFile(path) as archive:
            manifest = _manifest(archive, path)
            parameters = {name: from_json(value) for name, value in manifest["parameters"].items()}
            solution = Reader(archive, _RECORDS).value(manifest["solution"])
        _check_shapes(solution)
        return with_solution(ESTIMATORS[manifest["model"]](**parameters), solution)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{path.name} is damaged or cut short ({type(error).__name__}: {error}). Copy it "
            "again, or fit and save the model again."
        ) from error


def _manifest(archive: ZipFile, path: Path) -> dict[str, Any]:
    manifest = orjson.loads(archive.read(_MANIFEST)) if _MANIFEST in archive.namelist() else {}
    if manifest.get("format") != FORMAT:
        raise _not_a_model(path)
    if manifest["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path.name} is in format version {manifest['format_version']}, from a newer "
            f"smca_accel ({manifest.get('written_by')}). This one, {__version__}, reads up to "
            f"version {FORMAT_VERSION}: upgrade it."
        )
    return manifest


def _not_a_model(path: Path) -> InputError:
    return InputError(
        f"{path.name} is not a model file, or is damaged. Give the model.smca that `smca fit` "
        "wrote, or a file from smca_accel.save."
    )


def _check_shapes(record: Solution | LevelFill | MeasureFill) -> None:
    """Checksums catch accidents. The kernels check no bounds, so catch edits too."""
    expected: list[tuple[tuple[int, ...], list[np.ndarray]]]
    if isinstance(record, MeasureFill):
        expected = [(record.inputs.shape, [record.scales, record.known, *record.axes])]
    else:
        expected, labels = [], record.labels
        if isinstance(record, Solution):
            expected += _shapes_of_margins(record.margins, labels) + _shapes_of_solution(record)
        if (own := record.imputation) is not None:
            vectors = [own.shifts, own.factors, own.model.shifts, own.model.factors]
            expected += [(own.margins.centres.shape, [*vectors, *own.model.axes])]
            expected += _shapes_of_margins(own.margins, labels)
    if any(array.shape != shape for shape, arrays in expected for array in arrays):
        raise ValueError("its tables do not fit together")


def _shapes_of_margins(margins: Margins, labels: Labels) -> list[Any]:
    owners = margins.variable_of_column
    if owners[[0, -1]].tolist() != [0, len(labels.variables) - 1]:
        raise ValueError("its tables do not fit together")
    return [
        (margins.centres.shape, [owners, margins.column_masses, margins.column_inertias]),
        (labels.variables.shape, [margins.variable_weights]),
        (labels.columns.shape, [labels.positions]),
    ]


def _shapes_of_solution(solution: Solution) -> list[Any]:
    count, n_rows = len(solution.diagnostics), len(solution.labels.rows)
    pulls = solution.q if solution.pulls is None else solution.pulls
    return [
        ((count,), [solution.values]),
        ((count, n_rows), [solution.p, solution.row_coordinates, solution.row_projections]),
        ((count, len(solution.margins.centres)), [solution.q, pulls]),
        ((n_rows,), [solution.margins.row_masses, solution.squared_distances]),
    ]
