"""What a user can say about how to read a file, and what a command knows of it beforehand."""

from collections.abc import Container, Mapping, Set
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from numbers import Real
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

from smca_accel.data.labels import as_list
from smca_accel.errors import InputError, one_of, spell, whole_number


@dataclass(frozen=True)
class ReadOptions:
    """The options of `reading.read`, which describes them."""

    encoding: str | None = None
    row_names: str | bool | None = None
    missing_values: Any = None
    keep_na: bool = False
    keep_case: bool = False
    decimal: str | None = None
    sheet: str | None = None
    split_multiallelic: bool = False
    memory_limit: Any = None
    client: Any = None
    scratch_dir: Any = None
    worker_timeout: float = 300
    header: bool | None = None
    tick_boxes: bool = True
    keep_bookkeeping: bool = False
    value_labels: bool | None = None
    split: Any = None
    dosages: bool | None = None
    pass_only: bool = False
    min_depth: int | None = None
    min_genotype_quality: int | None = None
    n_autosomes: int | None = None
    likelihoods: bool = False
    sample_file: Any = None
    check_hashes: bool = True
    allele_pairs: Any = None
    allele_counts: bool = False
    keep_allele_order: bool = False
    skipped_blocks: str = "no"
    codebook: Any = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            one_of("decimal", self.decimal, (".", ","))
        one_of("skipped_blocks", self.skipped_blocks, ("no", "missing"))
        if not (isinstance(self.worker_timeout, Real) and self.worker_timeout >= 0):
            raise InputError(
                f"{spell('worker_timeout')} must be a number of seconds, not "
                f"{self.worker_timeout!r}."
            )
        for name, least in ("min_depth", 0), ("min_genotype_quality", 0), ("n_autosomes", 1):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), least)

    @cached_property
    def missing_codes(self) -> list[tuple[Any, str]]:
        """Each of `missing_values` with the columns that it is for, or None if it is for all."""
        values = self.missing_values
        by_column = values.items() if isinstance(values, Mapping) else [(None, values)]
        return [(key, str(code).strip()) for key, codes in by_column for code in as_list(codes)]

    @cached_property
    def missing_texts(self) -> frozenset[str]:
        """The texts that mean missing in every column."""
        given = (code for columns, code in self.missing_codes if columns is None)
        return frozenset(["", *["NA"] * (not self.keep_na), *given])


def library_for(path: Path, module: str, extra: str) -> Any:
    """Import an optional library that reading `path` needs, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("_", "-")
        raise InputError(
            f"Reading {path.name} needs {package}, which cannot be imported ({error}). Install it "
            f"with: pip install {package}   (or this package's extra, smca-accel[{extra}])"
        ) from error


class Hints(NamedTuple):
    # The names of columns that are known to be data.
    columns: Container[str] = ()
    # Whether `columns` lists every column that is data.
    complete: bool = False
    # Whether the data is numbers, so that a column of distinct numbers need not be names.
    numeric: bool = False
    # Whether it is numbers and labels.
    mixed: bool = False
    # Whether an empty row between others is always a row, and never spacing.
    every_row: bool = False
    # Whether labels may come as categoricals, which are quicker to make and to analyse.
    categorical: bool = False
    # The columns that are tick boxes, if a fitted model says which.
    yes_or_no: Container[str] | None = None
    # The levels that a fitted model has for each column. A column that holds only these is read
    # as it is written, since an earlier release may have fitted it so.
    levels: Mapping[str, Set[Any]] = MappingProxyType({})
    # Whether several alleles are wanted as their counts, as in a PCA.
    counts_alleles: bool = False
