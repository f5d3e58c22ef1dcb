"""From the files that `smca fit` was given to the arguments of an estimator's `fit`."""

from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from smca_accel.cli.column_groups import grouped
from smca_accel.cli.filtering import filtered
from smca_accel.cli.inputs import Data, Source
from smca_accel.cli.request import Request
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.intake import columns_of, rows_of
from smca_accel.data.labels import PLAIN_NUMBER
from smca_accel.data.memberships import Memberships, Nested
from smca_accel.errors import InputError, name_some
from smca_accel.io.group_files import read_variable_weights
from smca_accel.io.reading import read_data
from smca_accel.io.tables import Hints
from smca_accel.models.posing.study import weights_of

_MOST_COLOURS = 40


class Loaded(NamedTuple):
    data: Data
    row_groups: pd.Series | None
    arguments: dict[str, Any]
    # What results are summed by, and what the report can colour rows by.
    sums: dict[str, Memberships]
    colourings: dict[str, pd.Series]


def load(request: Request, sparse: bool) -> Loaded:
    named = {name for text in request.per_row for name in (text, *text.split(","))}
    named |= {name.rpartition("=")[0] or name for text in request.bins for name in text.split(",")}
    hints, encoding = Hints(named, numeric=request.method != "mca"), request.reading.encoding
    read = read_data(request.sources, request.reading, hints)
    source = Source(filtered(read, request.filters, encoding), encoding)
    row_groups = source.per_row("--row-groups", request.row_groups, "group")
    subgroups = source.per_row("--row-subgroups", request.row_subgroups, "group")
    weights = source.per_row("--weights", request.weights, "weight")
    if request.supplementary_rows:
        placed = source.marked_rows("--supplementary-rows", request.supplementary_rows)
        weights = weights_of(weights, rows_of(source.data)) * ~placed
    supplementary = _supplementary(request, source)
    arguments: dict[str, Any] = {"sample_weight": weights, **supplementary}
    source.ignore(request.ignore)
    source.bin(request.bins)

    data, column_groups, sums = grouped(source.rest(), request.groups, encoding)
    if sparse:
        arguments["row_groups"] = row_groups if subgroups is None else Nested(row_groups, subgroups)
        arguments["column_groups"] = column_groups
    if (path := request.variable_weights) is not None:
        arguments["variable_weights"] = read_variable_weights(
            Path(path), columns_of(data), encoding
        )
    given = [own for own in (row_groups, subgroups) if own is not None]
    given += [own for table in supplementary.values() for _, own in table.items()]
    if isinstance(data, Genotypes):
        fields = (data.samples.get(name) for name in ("phenotype", "family", "sex"))
        given += [own for own in fields if own is not None and 1 < own.nunique() <= _MOST_COLOURS]
    return Loaded(data, row_groups, arguments, sums, {str(own.name): own for own in given})


def _supplementary(request: Request, source: Source) -> dict[str, pd.DataFrame]:
    kinds = {
        "categorical": source.per_row_table(
            "--supplementary-categorical", request.supplementary_categorical
        ),
        "quantitative": source.per_row_table(
            "--supplementary-quantitative", request.supplementary_quantitative
        ),
        "columns": [],
    }
    own_kind = {"mca": "categorical", "pca": "quantitative", "ca": "columns"}[request.method]
    for column in source.per_row_table("--supplementary", request.supplementary):
        numeric = column.dtype.kind in "iuf" or all(map(PLAIN_NUMBER.fullmatch, column.dropna()))
        kinds[own_kind if numeric else "categorical"].append(column)
    return {f"supplementary_{kind}": pd.concat(own, axis=1) for kind, own in kinds.items() if own}


def level_of(text: str, variables: pd.Index) -> tuple[str, str]:
    """From VARIABLE=LEVEL, either of which may hold an equals sign."""
    for position, character in enumerate(text):
        if character == "=" and text[:position] in variables:
            return text[:position], text[position + 1 :]
    raise InputError(
        f"--passive-levels takes VARIABLE=LEVEL, not {text!r}. The variables are "
        f"{name_some(variables, 20)}."
    )
