"""From the files and columns that a command's options name to the arguments of `fit`."""

import os
import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from smca_accel.cli.conditions import columns_in, rows_where
from smca_accel.cli.fit_options import ColumnGroups, Filters, FitOptions
from smca_accel.cli.options import without_none
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.labels import PLAIN_NUMBER, chosen_columns, make_unique, matching_columns
from smca_accel.data.memberships import Memberships, Nested
from smca_accel.data.tables import columns_of, rows_of, take_columns, widened
from smca_accel.encoding.dataset import weights_of
from smca_accel.errors import InputError, Rank, counted, name_some, notify, spell
from smca_accel.io.annotations import (
    Groups,
    is_interval_file,
    read_groups,
    read_lines,
    read_names,
    read_regions,
    read_row_groups,
    read_row_table,
    read_sample_names,
    read_variable_weights,
)
from smca_accel.io.plink_files import typed_traits
from smca_accel.io.read_options import Hints, ReadOptions
from smca_accel.io.reading import read_data
from smca_accel.qc.filters import filter_genotypes

Data: TypeAlias = Genotypes | pd.DataFrame

_PLINK_MISSING = ["-9", "NA", "nan"]
# These are PLINK's and ADMIXTURE's marks.
_UNLABELLED = ["-9", "-", "?"]
_USUAL_BINS = "4"
_MOST_COLOURS, _MOST_COVARIATES_SHOWN = 40, 5
_FILTERS_BY_CALLS = "min_call_rate", "min_maf", "min_hwe_p", "ld_r2", "ld_window"


class Source:
    """An input file, from which options take columns out."""

    def __init__(self, data: Data, encoding: str | None) -> None:
        self.data = data
        if isinstance(data, pd.DataFrame) and isinstance(data.index, pd.RangeIndex):
            data.index += 1  # people count rows from 1
        self._fields = self.data.samples if isinstance(self.data, Genotypes) else self.data
        self._encoding = encoding
        self._taken: set[str] = set()
        self.unpruned: Genotypes | None = None

    def groups(self, flag: str, name: str | None) -> pd.Series | None:
        """Return each row's group. A missing phenotype is a group like any other."""
        return self.per_row(flag, name, "group", keep_missing_codes=True)

    def reference_groups(self, name: str | None) -> pd.Series | None:
        """Return the group of each reference row, and a missing value for the others."""
        if name is not None and name not in self._fields.columns and is_file(name):
            groups = read_row_groups(Path(name), self.data, self._encoding, whole=False)
        elif (groups := self.per_row("--reference-groups", name)) is None:
            return None
        return groups.mask(groups.isin(_UNLABELLED)).rename("reference group")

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

    def traits(self, names: list[str]) -> pd.DataFrame:
        """Return the traits in some columns or files, and keep only the rows that have any."""
        is_cohort, parts = isinstance(self.data, Genotypes), []
        for name in self._per_row_sources(names):
            if name not in self._fields.columns and is_file(name):
                texts = read_row_table(Path(name), self.data, self._encoding, whole=False)
                parts.append(typed_traits(texts, is_cohort))
            else:
                column = pd.DataFrame(self.per_row("--traits", name))
                parts.append(typed_traits(column, True) if is_cohort else column)
        table = pd.concat(parts, axis=1)
        table = table.set_axis(make_unique(table.columns, "trait name"), axis=1)
        if len(kept := np.flatnonzero(table.notna().any(axis=1))) < len(table):
            self._take_rows(kept)
        return table.iloc[kept]

    def where(self, conditions: list[str] | None) -> None:
        """Keep the rows that meet every condition. A column that is then constant is left out."""
        if not conditions:
            return
        names, marks = zip(*(rows_where(text, self._fields) for text in conditions), strict=True)
        if len(kept := np.flatnonzero(np.all(marks, axis=0))) < 2:
            raise InputError(f"--where leaves {counted(len(kept), 'row')}. Loosen the conditions.")
        notify(f"--where keeps {len(kept):,} of {len(self._fields):,} rows.", rank=Rank.ROUTINE)
        self._take_rows(kept)
        if not isinstance(self.data, Genotypes):
            self._taken.update(name for name in names if self._fields[name].nunique() == 1)

    def _take_rows(self, kept: np.ndarray) -> None:
        if isinstance(self.data, Genotypes):
            self.data = self.data.take_samples(kept)
            self._fields = self.data.samples
            return
        self.data = self._fields = self.data.iloc[kept].copy()
        for name in self.data.select_dtypes("category"):
            self.data[name] = self.data[name].cat.remove_unused_categories()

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


class Loaded(NamedTuple):
    data: Data
    row_groups: pd.Series | None
    arguments: dict[str, Any]
    # The groups that results are summed by, and what the report can colour the rows by.
    sums: dict[str, Memberships]
    colourings: dict[str, pd.Series]
    # The data with the variants that were pruned for linkage.
    unpruned: Data
    reference_groups: pd.Series | None


def load_inputs(options: FitOptions, reading: ReadOptions) -> Loaded:
    named = names_in([*options.per_row, *(options.columns or [])]) | columns_in(options.where)
    named |= {name.rpartition("=")[0] or name for name in names_in(options.bins or [])}
    numeric, mixed = options.method in ("ca", "pca"), options.method in ("famd", "mfa")
    hints = Hints(
        named,
        numeric=numeric,
        mixed=mixed,
        categorical=True,
        counts_alleles=options.method == "pca",
    )
    read, encoding = read_data(options.sources, reading, hints), reading.encoding
    if options.method == "ca" and not (options.per_row or options.ignore or options.columns):
        read = widened(read)
    source, row_groups, weights = weighted_rows(read, options, encoding, options.supplementary_rows)
    subgroups = source.groups("--row-subgroups", options.row_subgroups)
    supplementary = _supplementary(options, source)
    reference = source.reference_groups(options.reference_groups)
    arguments: dict[str, Any] = {"sample_weight": weights, **supplementary}
    if (covariates := source.covariates(options.covariates)) is not None:
        arguments["covariates"] = covariates
    source.keep(options.columns)
    source.ignore(options.ignore)
    source.bin(options.bins)

    data, column_groups, sums = grouped(source.rest(), options.groups, encoding)
    if options.limits_columns or options.limits_rows:
        arguments["row_groups"] = row_groups if subgroups is None else Nested(row_groups, subgroups)
        arguments["column_groups"] = column_groups
    if options.blocks:
        arguments["blocks"] = _blocks(options.blocks, data, encoding)
    if (path := options.variable_weights) is not None:
        arguments["variable_weights"] = read_variable_weights(
            Path(path), columns_of(data), encoding
        )
    colours = [row_groups, subgroups, reference]
    tables = [
        *supplementary.values(),
        *([] if covariates is None else [covariates.iloc[:, :_MOST_COVARIATES_SHOWN]]),
    ]
    colours += [column for table in tables for _, column in table.items()]
    return Loaded(
        data,
        row_groups,
        arguments,
        sums,
        colourings_of(data, colours),
        source.unpruned or data,
        reference,
    )


def names_in(texts: Iterable[str | None]) -> set[str]:
    """Return every name that some options can mean, with or without their commas."""
    return {name for text in filter(None, texts) for name in (text, *text.split(","))}


def weighted_rows(
    data: Data,
    options: Any,
    encoding: str | None,
    placed: list[str] | None = None,
) -> tuple[Source, pd.Series | None, Any]:
    """Filter the data, and take out the rows' groups and weights. The `placed` rows weigh 0."""
    # The filters of the variants count only the rows with weight, and so have to wait for those.
    by_calls = {name: getattr(options.filters, name) for name in _FILTERS_BY_CALLS}
    others = replace(options.filters, **dict.fromkeys(by_calls))
    source = Source(filtered(data, others, encoding), encoding)
    source.where(options.where)
    groups = source.groups("--row-groups", options.row_groups)
    weights = source.per_row("--weights", options.weights, "weight")
    if placed:
        is_placed = source.marked_rows("--supplementary-rows", placed)
        weights = weights_of(weights, rows_of(source.data)) * ~is_placed
    pruning = Filters(ld_r2=by_calls.pop("ld_r2"), ld_window=by_calls.pop("ld_window"))
    whole = filtered(source.data, Filters(**by_calls), encoding, weights)
    source.data = filtered(whole, pruning, encoding, weights)
    if isinstance(whole, Genotypes) and pruning.ld_r2 is not None:
        source.unpruned = whole
    return source, groups, weights


def colourings_of(data: Data, named: list[pd.Series | None]) -> dict[str, pd.Series]:
    """Return what a report can colour the rows by: `named`, and some fields of a cohort."""
    columns = [column for column in named if column is not None]
    if isinstance(data, Genotypes):
        fields = data.samples.filter(items=["phenotype", "population", "family", "sex"])
        columns += [column for _, column in fields.items() if 1 < column.nunique() <= _MOST_COLOURS]
    return {str(column.name): column for column in columns}


def _supplementary(options: FitOptions, source: Source) -> dict[str, pd.DataFrame]:
    kinds = {
        "categorical": source.per_row_table(
            "--supplementary-categorical", options.supplementary_categorical
        ),
        "quantitative": source.per_row_table(
            "--supplementary-quantitative", options.supplementary_quantitative
        ),
        "columns": [],
    }
    kind_of_numbers = {"mca": "categorical", "ca": "columns"}.get(options.method, "quantitative")
    for column in source.per_row_table("--supplementary", options.supplementary):
        numeric = column.dtype.kind in "iuf" or all(map(PLAIN_NUMBER.fullmatch, column.dropna()))
        kinds[kind_of_numbers if numeric else "categorical"].append(column)
    return {
        f"supplementary_{kind}": pd.concat(columns, axis=1)
        for kind, columns in kinds.items()
        if columns
    }


def _blocks(texts: list[str], data: Data, encoding: str | None) -> Groups:
    blocks: Groups = {}
    columns = columns_of(data)
    for text in texts:
        name, _, listed = text.partition("=")
        if is_file(text):
            given = read_groups(text, data, encoding=encoding)
        elif name and listed:
            names = listed_names([listed], columns, encoding)
            given = {name: list(columns[chosen_columns("blocks", names, columns)])}
        else:
            raise InputError(
                f"--blocks takes a file, or NAME=COLUMNS as in habits=q1:q9. It got {text!r}."
            )
        for block, members in given.items():
            blocks[block] = [*blocks.get(block, ()), *members]
    return blocks


def level_of(text: str, variables: pd.Index) -> tuple[str, str]:
    """Split COLUMNS=LEVEL, either of which may hold an equals sign. A bare level is for all."""
    splits = [(text[: sign.start()], text[sign.end() :]) for sign in re.finditer("=", text)]
    exact = [split for split in splits if split[0] in variables]
    found = exact or [split for split in splits if len(matching_columns(split[0], variables))]
    return found[0] if found else ("*", text)


def filtered(data: Data, filters: Filters, encoding: str | None, weights: Any = None) -> Data:
    filter_values = without_none(asdict(filters))
    if not filter_values:
        return data
    if not isinstance(data, Genotypes):
        raise InputError(
            f"{spell(next(iter(filter_values)))} applies to genotypes, and this is a table. Leave "
            "it out."
        )
    samples = rows_of(data), partial(read_sample_names, cohort=data, encoding=encoding)
    variants = columns_of(data), partial(read_names, encoding=encoding)
    lists = {
        "keep_samples": samples,
        "drop_samples": samples,
        "keep_variants": variants,
        "drop_variants": variants,
    }
    for option in filter_values.keys() & lists.keys():
        filter_values[option] = [
            name for text in filter_values[option] for name in _names(option, text, *lists[option])
        ]
    if "exclude_regions" in filter_values:
        filter_values["exclude_regions"] = [
            region
            for text in filter_values["exclude_regions"]
            for region in _regions(text, encoding)
        ]
    if "chromosomes" in filter_values:
        filter_values["chromosomes"] = listed_names(filter_values["chromosomes"], (), encoding)
    return filter_genotypes(data, **filter_values, sample_weight=weights)


def _names(
    option: str, text: str, known: pd.Index, read_list: Callable[[Path], list[str]]
) -> list[str]:
    """Read the names in the file that `text` names, or else split `text` at its commas."""
    if is_file(text):
        return read_list(Path(text))
    if not known.astype(str).isin(names := text.split(",")).any():
        raise InputError(f"{spell(option)} {text!r} is neither a file nor a name in the data.")
    return names


def _regions(text: str, encoding: str | None) -> list[Any]:
    if is_file(text):
        return read_regions(Path(text), encoding)
    # A comma can also separate thousands.
    return re.split(r",(?=[^,]*:)", text)


class Grouped(NamedTuple):
    data: Data
    # The value of `column_groups` for the estimator's `fit`.
    column_groups: Any
    # The groups to sum results by, keyed by their kind, such as "gene".
    sums: dict[str, Memberships]


def grouped(data: Data, options: ColumnGroups, encoding: str | None) -> Grouped:
    """Read the files of groups, and drop the variables in no group if that is asked for."""
    paths = [path for path in (options.genes, options.gene_sets, options.selection_file) if path]
    with_intervals = [path for path in paths if is_interval_file(Path(path), encoding)]
    if options.window and not with_intervals:
        raise InputError("--window needs gene intervals, in --genes or --column-groups.")
    if (options.within_groups is not None or options.drop_ungrouped) and not options.selection_file:
        raise InputError("--within-groups and --drop-ungrouped need a file in --column-groups.")

    def read(path: str | None, genes: Groups | None = None) -> Groups:
        window = options.window if path in with_intervals else 0
        return (
            read_groups(path, data, window=window, genes=genes, encoding=encoding) if path else {}
        )

    genes = read(options.genes)
    summed = {"gene": genes, "gene set": read(options.gene_sets, genes)}
    selecting: Any = read(options.selection_file, genes) or options.column_groups
    if options.drop_ungrouped:
        in_group = columns_of(data).isin([name for names in selecting.values() for name in names])
        notify(
            f"--drop-ungrouped removed {(~in_group).sum():,} of "
            f"{counted(len(in_group), 'variable')}."
        )
        data = take_columns(data, np.flatnonzero(in_group))
        summed = {noun: _among(groups, set(columns_of(data))) for noun, groups in summed.items()}
    if options.within_groups is not None:
        selecting = Nested(selecting, share=options.within_groups)
    variables = columns_of(data)
    sums = {
        noun: Memberships.of(groups, variables, noun) for noun, groups in summed.items() if groups
    }
    return Grouped(data, selecting, sums)


def _among(groups: Groups, variables: set[Any]) -> Groups:
    within = {
        group: [name for name in members if name in variables] for group, members in groups.items()
    }
    return {group: members for group, members in within.items() if members}
