"""Fitted models as .smca files. docs/developers/model-format.md describes the format."""

import os
import zlib
from os import PathLike
from pathlib import Path
from tokenize import TokenError
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np
import orjson

from smca_accel.data.memberships import Memberships
from smca_accel.data.numbers import Moments
from smca_accel.encoding.categorical import FuzzyCoding, GenotypeCoding
from smca_accel.encoding.coding import Blocks, Labels
from smca_accel.encoding.counts import CountCoding
from smca_accel.encoding.dataset import Screening
from smca_accel.encoding.incomplete import Imputation, LowRank
from smca_accel.encoding.levels import LevelCoding
from smca_accel.encoding.measurements import MeasurementCoding
from smca_accel.encoding.mixed import MixedCoding
from smca_accel.encoding.problem import Adjustment
from smca_accel.errors import InputError
from smca_accel.fit.solution import Baseline, RowRule, Solution, Weighting
from smca_accel.fit.spectrum import Rescaling
from smca_accel.fit.two_tables import TwoTables
from smca_accel.io.archive import Reader, Schema, Writer, from_json, to_json
from smca_accel.io.staging import file_path, staged
from smca_accel.io.text import unreadable
from smca_accel.limits import check_expansion, explaining_memory
from smca_accel.models.fitted import (
    FitRecord,
    Fitted,
    estimator_of,
    parameters_of,
    solution_of,
    with_solution,
)
from smca_accel.models.grouping.ancestry import Vertices
from smca_accel.models.grouping.clusters import ClusterCentres
from smca_accel.models.grouping.reference import Reference
from smca_accel.models.imputers.levels import LevelImputerModel
from smca_accel.models.imputers.measurements import PCAImputerModel
from smca_accel.models.panels.panel import Panel
from smca_accel.models.rotation import RotatedAxes
from smca_accel.operators.margins import Margins
from smca_accel.version import __version__

FORMAT, FORMAT_VERSION = "smca model", 3
_MANIFEST = "manifest.json"
_ZIP_SIGNATURE = b"PK\x03\x04"
# These tags and the stored names of the classes' fields are the format. A new field needs a
# default, and a new version so that older releases refuse it clearly. A renamed one needs an entry
# in `stored_names`, and any other change a migration.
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
    "call_coding": GenotypeCoding,
    "fuzzy_coding": FuzzyCoding,
    "count_coding": CountCoding,
    "measure_coding": MeasurementCoding,
    "imputation": Imputation,
    "low_rank": LowRank,
    "screening": Screening,
    "adjustment": Adjustment,
    "level_fill": LevelImputerModel,
    "measure_fill": PCAImputerModel,
    "panel": Panel,
    "mixed_coding": MixedCoding,
    "blocks": Blocks,
    "mixed_fill": LevelImputerModel,
    "cluster_centres": ClusterCentres,
    "reference": Reference,
    "vertices": Vertices,
    "rotated_axes": RotatedAxes,
    "two_tables": TwoTables,
}
_SCHEMA = Schema(_RECORDS, stored_names={"gradients": "pulls"})
_DAMAGE = (
    BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    RuntimeError,
    StopIteration,
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    ArithmeticError,
    SyntaxError,
    TokenError,
)


def save(model: Fitted, path: str | PathLike[str]) -> None:
    """Write a fitted model to one file, for `load`. A failure leaves an earlier file whole.

    The file holds the names and coordinates of the fitted rows, and for a CA the table's profiles.

    Parameters
    ----------
    model : fitted estimator
        Any analysis or imputer of this package.
    path : path
        The file to write, such as "model.smca".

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
        writer = Writer(archive, _SCHEMA)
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
    """Read a model that `save` or `smca fit` wrote. Loading runs no code from the file.

    Parameters
    ----------
    path : path
        The .smca file. `save` has an example.

    Returns
    -------
    estimator
        The fitted model.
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
        with explaining_memory(), ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            check_expansion(size, path.stat().st_size, path.name)
            manifest = _manifest(archive, path)
            parameters = {name: from_json(value) for name, value in manifest["parameters"].items()}
            solution = Reader(archive, _SCHEMA).value(manifest["solution"])
        _check_shapes(solution)
        return with_solution(ESTIMATORS[manifest["model"]](**parameters), solution)
    except (InputError, MemoryError):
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


def _check_shapes(record: FitRecord) -> None:
    """Refuse an edited file. Checksums catch only accidents, and kernels check no bounds."""
    if any(array.shape != shape for shape, arrays in record.expected_shapes() for array in arrays):
        raise ValueError("its tables do not fit together")
