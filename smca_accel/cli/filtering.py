"""The filters of `smca fit`, whose lists can be in files."""

import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

from smca_accel.cli.flags import FLAGS
from smca_accel.cli.inputs import Data, is_file
from smca_accel.cli.options import Filters
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.intake import columns_of, rows_of
from smca_accel.errors import InputError
from smca_accel.io.name_lists import read_names, read_regions, read_sample_names
from smca_accel.models.filters import filter_genotypes


def filtered(data: Data, filters: Filters, encoding: str | None) -> Data:
    given = {name: value for name, value in asdict(filters).items() if value is not None}
    if not given:
        return data
    if not isinstance(data, Genotypes):
        flag = FLAGS.get(name := next(iter(given)), f"--{name}")
        raise InputError(f"{flag} applies to genotypes, and this is a table. Leave it out.")
    for name in given.keys() & {"keep_samples", "drop_samples", "keep_variants", "drop_variants"}:
        given[name] = [own for text in given[name] for own in _names(name, text, data, encoding)]
    if "exclude_regions" in given:
        given["exclude_regions"] = [
            region for text in given["exclude_regions"] for region in _regions(text, encoding)
        ]
    return filter_genotypes(data, **given)


def _names(option: str, text: str, cohort: Genotypes, encoding: str | None) -> list[str]:
    of_samples = option.endswith("samples")
    if is_file(text):
        path = Path(text)
        return (
            read_sample_names(path, cohort, encoding) if of_samples else read_names(path, encoding)
        )
    known, names = (rows_of if of_samples else columns_of)(cohort).astype(str), text.split(",")
    if not known.isin(names).any():
        raise InputError(f"{option} {text!r} is neither a file nor a name in the data.")
    return names


def _regions(text: str, encoding: str | None) -> list[Any]:
    if is_file(text):
        return read_regions(Path(text), encoding)
    # A comma can also separate thousands.
    return re.split(r",(?=[^,]*:)", text)
