"""The files and columns that a command's options name."""

import os
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from smca_accel.data.column_names import chosen_columns, matching_columns
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.labels import make_unique
from smca_accel.data.tables import columns_of, rows_of, take_columns
from smca_accel.errors import InputError, name_some
from smca_accel.io.annotations.group_files import read_row_groups, read_row_table
from smca_accel.io.annotations.name_lists import read_lines, read_sample_names

Data: TypeAlias = Genotypes | pd.DataFrame

_PLINK_MISSING = ["-9", "NA", "nan"]
_USUAL_BINS = "4"


class Source:
    """An input file, from which options take columns out."""

    def __init__(self, data: Data, encoding: str | None) -> None:
        self.data = data
        if isinstance(data, pd.DataFrame) and isinstance(data.index, pd.RangeIndex):
            data.index += 1  # people count rows from 1
        self._fields = self.data.samples if isinstance(self.data, Genotypes) else self.data
        self._encoding = encoding
        self._taken: set[str] = set()

    def groups(self, flag: str, name: str | None) -> pd.Series | None:
        """Return each row's group. A missing phenotype is a group like any other."""
        return self.per_row(flag, name, "group", keep_missing_codes=True)

    def per_row(
        self, flag: str, name: str | None, noun: str = "value", keep_missing_codes: bool = False
    ) -> pd.Series | None:
        """Return a column, which is then not analysed, a .fam field, or the values in a file."""
        if name is None:
            return None
        data, fields = self.data, self._fields
        if name in fields.columns:
            if not isinstance(data, Genotypes):
                self._taken.add(name)
            elif name == "phenotype" and not keep_missing_codes:
                return fields[name].mask(fields[name].isin(_PLINK_MISSING))
            return fields[name]
        if not is_file(name):
            raise InputError(
                f"{flag} {name!r} is neither a file nor a column. The columns are "
                f"{name_some(fields.columns, 20)}."
            )
        return read_row_groups(Path(name), data, self._encoding, noun).rename(Path(name).stem)

    def per_row_table(self, flag: str, names: list[str] | None) -> list[pd.Series]:
        return [self.per_row(flag, name) for name in self._per_row_sources(names)]

    def covariates(self, names: list[str] | None) -> pd.DataFrame | None:
        """Return the named columns or .fam fields, and every column of the named files."""
        parts = [
            read_row_table(Path(name), self.data, self._encoding)
            if name not in self._fields.columns and is_file(name)
            else self.per_row("--covariates", name)
            for name in self._per_row_sources(names)
        ]
        if not parts:
            return None
        table = pd.concat(parts, axis=1)
        return table.set_axis(make_unique(table.columns, "covariate name"), axis=1)

    def ignore(self, names: list[str] | None) -> None:
        columns, index = columns_of(self.data), rows_of(self.data).name
        texts = [name for name in self._listed(names, columns) if name != index]
        self._taken.update(columns[chosen_columns("ignore", texts, columns)])

    def keep(self, names: list[str] | None) -> None:
        if names is not None:
            columns = columns_of(self.data)
            self._taken.update(
                columns[~chosen_columns("columns", self._listed(names, columns), columns)]
            )

    def _listed(self, values: list[str] | None, known: Collection[str]) -> list[str]:
        return listed_names(values, known, self._encoding)

    def _per_row_sources(self, names: list[str] | None) -> list[str]:
        """Expand ranges, patterns and files of names. A file of IDs and values stays."""
        columns, sources = self._fields.columns, []
        for text in listed(names, columns):
            if text not in columns and is_file(text):
                lines = read_lines(Path(text), self._encoding)
                sources += lines if lines and columns.isin(lines[:1]).any() else [text]
            else:
                sources += list(columns[matching_columns(text, columns)]) or [text]
        return list(dict.fromkeys(sources))

    def bin(self, texts: list[str] | None) -> None:
        """Cut columns at their quantiles. The outer bins are open, so they hold any new row."""
        columns = columns_of(self.data)
        for text in self._listed(texts, columns):
            whole = text in columns or "=" not in text
            name, count = (text, _USUAL_BINS) if whole else text.rsplit("=", 1)
            numbers = [] if isinstance(self.data, Genotypes) else self.data.select_dtypes("number")
            if name not in numbers or not count.isdecimal() or not 2 <= int(count) <= 1000:
                raise InputError(
                    f"--bin takes a column of numbers, and after = a count from 2 to 1000; not "
                    f"{text!r}. Those columns are: {name_some(list(numbers), 20) or 'none'}."
                )
            assert isinstance(self.data, pd.DataFrame)
            values = self.data[name].astype(float)
            cuts = values.quantile(np.arange(1, int(count)) / int(count), "lower").unique()
            edges = [-np.inf, *cuts[cuts < values.max()], np.inf]
            self.data[name] = pd.cut(values, pd.IntervalIndex.from_breaks(edges))

    def marked_rows(self, flag: str, names: list[str]) -> np.ndarray:
        rows = rows_of(self.data).astype(str)
        if isinstance(cohort := self.data, Genotypes):
            lists = (
                read_sample_names(Path(t), cohort, self._encoding)
                if t not in rows and is_file(t)
                else [t]
                for t in listed(names, rows)
            )
            names = [name for texts in lists for name in texts]
        else:
            names = self._listed(names, rows)
        if unknown := [name for name in names if name not in rows]:
            raise InputError(
                f"{flag} names {name_some(unknown)}, but the rows are {name_some(rows)}."
            )
        return rows.isin(names)

    def rest(self) -> Data:
        """Return the data without the columns that options have taken."""
        if not self._taken:
            return self.data
        return take_columns(self.data, np.flatnonzero(~columns_of(self.data).isin(self._taken)))


def protect_inputs(paths: Iterable[str | Path | None], output: Path, names: Iterable[str]) -> None:
    """Refuse to replace an input, even with --force. A text can list several, with commas."""
    targets = [output / name for name in names if is_file(str(output / name))]
    for text in map(str, filter(None, paths)):
        for path in filter(is_file, map(os.path.expanduser, {text, *text.split(",")})):
            if any(target.samefile(path) for target in targets):
                raise InputError(f"The results would replace the input {path}. Choose another -o.")


def is_file(text: str) -> bool:
    """Test for a file. Unlike `Path.is_file`, this accepts a text too long to be a path."""
    return os.path.isfile(text)  # noqa: PTH113


def listed(values: list[str] | None, known: Collection[str]) -> list[str]:
    """Collect the names of an option that is repeated, or that lists them with commas.

    A text with a comma is one name if it is in `known`, or is a file.
    """
    whole = (([v] if v in known or is_file(v) else v.split(",")) for v in values or [])
    return list(dict.fromkeys(name for names in whole for name in names))


def listed_names(
    values: list[str] | None, known: Collection[str], encoding: str | None = None
) -> list[str]:
    """Collect names as `listed` does, and read those of a file, which has one on each line."""
    lists = (
        read_lines(Path(v), encoding) if v not in known and is_file(v) else [v]
        for v in listed(values, known)
    )
    return [name for names in lists for name in names]
