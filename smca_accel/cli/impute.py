"""One run of `smca impute`."""

import re
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smca_accel import progress
from smca_accel.cli.command_options import ImputeOptions
from smca_accel.cli.inputs import Source, protect_inputs
from smca_accel.cli.options import without_none
from smca_accel.data.tables import TICK_BOXES
from smca_accel.encoding.levels import is_measurement, many_levels
from smca_accel.errors import InputError, counted, name_some, notify, one_of
from smca_accel.io.read_options import Hints
from smca_accel.io.reading import is_genotype_file
from smca_accel.io.staging import refuse_to_replace, staged
from smca_accel.io.tables.filled import delimiter_for, is_completed, write_completed
from smca_accel.io.tables.parsing import parse_table
from smca_accel.models.imputers.levels import FAMDImputer, MCAImputer
from smca_accel.models.imputers.measurements import PCAImputer
from smca_accel.threads import thread_limit

_IMPUTERS = {"mca": MCAImputer, "pca": PCAImputer, "famd": FAMDImputer}
_OPEN_QUESTION = re.compile(r"(?<![a-z])(other|specify|text|comments?)(?![a-z])", re.IGNORECASE)
# A column with one value is a tick box, unless this share of the rows have it.
_MOSTLY = 0.9
_HIDDEN_CELLS, _ROUGH_TOLERANCE, _CELLS_FOR_THREADS = 5_000, 3e-3, 10**5


class FilledTable(NamedTuple):
    text: str
    curve: pd.DataFrame | None


def fill_table(options: ImputeOptions) -> FilledTable | None:
    """Write the filled table. Say what the imputer did, if there was anything to fill."""
    path = options.source
    output = options.output
    reading = options.reading
    weights = options.weights
    method, count = options.method.lower(), options.components
    parameters = without_none({"tol": options.tol, "max_iter": options.max_iter})
    parameters |= {
        "n_components": int(count) if count.isdecimal() else count,
        "random_state": options.seed,
    }
    one_of("--method", method, ("auto", *_IMPUTERS))
    delimiter_for(output)
    protect_inputs([path, weights], output.parent, [output.name])
    if is_genotype_file(path, reading.header):
        raise InputError(
            "smca impute takes tables. For genotypes, add --missing impute to smca fit, or use "
            "MCAImputer in Python."
        )
    with staged(output.parent) as scratch:
        with progress.task("Reading"):
            hints = Hints({weights} if weights else (), numeric=method != "mca", every_row=True)
            table = parse_table(path, reading.options(), hints)
        if not (options.force or is_completed(output, table)):
            refuse_to_replace(output.parent, [output.name], ours=[])
        source = Source(table.frame, reading.encoding)
        row_weights = source.per_row("--weights", weights, "weight")
        source.ignore(options.ignore)
        data = source.rest()
        assert isinstance(data, pd.DataFrame)
        if method in ("auto", "famd"):
            data = _without_open_answers(data)
        measured = [name for name, column in data.items() if is_measurement(column)]
        if method == "auto":
            method = "pca" if len(measured) == data.shape[1] else "famd" if measured else "mca"
        measured = {"mca": [], "pca": list(data.columns)}.get(method, measured)
        if method != "mca":
            parameters["bounds"] = options.bounds
        if method == "famd":
            parameters["categorical"] = list(data.columns.difference(measured))
        # The tick boxes help to predict the other cells.
        ticks = data.columns.intersection(data.attrs.get(TICK_BOXES, ()))
        filled, outcome = data, None
        if len(ticks):
            notify(f"Copied as they are, because an empty tick box means no: {name_some(ticks)}.")
        if n_gaps := int(data.drop(columns=ticks).isna().to_numpy().sum()):
            # The products of a small table are too short to share out.
            with thread_limit(1) if data.size < _CELLS_FOR_THREADS else nullcontext():
                curve = None
                if count == "auto":
                    curve = _curve(_IMPUTERS[method], parameters, data, row_weights)
                    parameters["n_components"] = int(curve["error"].argmin())
                model = _IMPUTERS[method](**parameters)
                filled = model.fit_transform(data, sample_weight=row_weights).drop(columns=ticks)
            text = (
                f"Filled {counted(n_gaps - int(filled.isna().to_numpy().sum()), 'cell')} by "
                f"regularised iterative {method.upper()} with "
                f"{counted(model.n_components_, 'component')}, among "
                f"{counted(filled.shape[1], 'column')}: {name_some(filled.columns)}"
            )
            outcome = FilledTable(text, curve)
        is_measured = filled.columns.isin(measured)
        write_completed(
            table, filled.loc[:, ~is_measured], filled.loc[:, is_measured], scratch / output.name
        )
    return outcome


def _curve(kind: Any, parameters: dict[str, Any], data: pd.DataFrame, weights: Any) -> pd.DataFrame:
    """Cross-validate only as finely as the choice needs. All counts get the same cells."""
    rough = {"tol": _ROUGH_TOLERANCE} if data.size > _HIDDEN_CELLS else {}
    return kind(**rough | parameters).cross_validate(
        data, max_cells=_HIDDEN_CELLS, sample_weight=weights
    )


def _without_open_answers(frame: pd.DataFrame) -> pd.DataFrame:
    """Leave out the columns in which an empty cell is an answer, or no value can be predicted."""
    given, distinct = frame.count(), frame.nunique()
    labels = ~np.array([is_measurement(column) for _, column in frame.items()], dtype=bool)
    is_text = np.array([dtype.kind not in "iuf" for dtype in frame.dtypes], dtype=bool)
    seldom_given = (given > 0) & (2 * given < len(frame))
    seldom_alike = (2 * distinct > given) & (distinct > 2)
    asks_for_text = np.array(
        [bool(_OPEN_QUESTION.search(str(name))) for name in frame.columns], dtype=bool
    )
    free_text = (labels & (distinct > many_levels(len(frame)))) | (
        is_text & seldom_given & (seldom_alike | asks_for_text)
    )
    lone_boxes = ~free_text & (distinct == 1) & (given < _MOSTLY * len(frame))
    lone_boxes &= ~frame.columns.isin(frame.attrs.get(TICK_BOXES, ()))
    for marks, kind in (free_text, "IDs or free text"), (lone_boxes, "tick boxes"):
        if marks.any():
            notify(
                f"Copied as they are, because their values look like {kind}: "
                f"{name_some(frame.columns[marks])}. To impute them, give --method mca."
            )
    return frame.loc[:, ~(free_text | lone_boxes)]
