"""One entry point for every kind of input file."""

import glob
import re
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.genotypes import Genotypes
from smca_accel.docstrings import documented_by
from smca_accel.errors import InputError, name_some, notify
from smca_accel.io.genotypes import pgen, plink, vcf
from smca_accel.io.genotypes.parts import Part, joined
from smca_accel.io.genotypes.storage import Storage
from smca_accel.io.read_options import ReadOptions
from smca_accel.io.tables.parsing import Hints, parse_table
from smca_accel.io.text import damaged, read_bytes

# What a prefix is completed by, in order of preference.
_GENOTYPE_SUFFIXES = (".bed", ".pgen", *vcf.SUFFIXES, ".npy")
_MAIN_MEMBERS = dict.fromkeys(plink.SUFFIXES, ".bed") | dict.fromkeys(pgen.SUFFIXES, ".pgen")
# Formats that would otherwise be mistaken for text tables, and how to convert each.
_CONVERSIONS = {
    (".ped", ".map"): "Convert it with `plink --file PREFIX --make-bed`.",
    (".bgen", ".gen"): "Convert it with `plink2 --bgen FILE ref-first --make-pgen` (or --gen).",
    (".tbi", ".csi"): "It is an index: give the file that it belongs to.",
    (".sav", ".dta", ".sas7bdat", ".rds", ".rda", ".rdata"): "Export it as CSV.",
    (".zip", ".zst", ".bz2", ".xz", ".bed.gz"): "Decompress it first.",
}


@documented_by()
def read(
    path: Any,
    *,
    row_names: str | bool | None = None,
    missing_values: Any = None,
    keep_na: bool = False,
    keep_case: bool = False,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    split_multiallelic: bool = False,
    memory_limit: int | str | None = None,
    client: Any = None,
    scratch_dir: str | PathLike[str] | None = None,
) -> Genotypes | pd.DataFrame:
    """Read genotype files as `Genotypes`, or a table as a DataFrame.

    Parameters
    ----------
    path : path, list of paths, or array
        A CSV, TSV, Excel or Parquet table, or genotypes. Genotypes are a VCF, BCF or .npy file, the
        prefix or any member of a PLINK 1 or 2 set, or an array for `Genotypes.from_array`. Several
        genotype files with the same samples are given as a list, or as a pattern like "chr*.bed".
    row_names : str or bool
        The column of a table that names its rows. True takes the first, and False none. By default
        the first does if it differs in every row and holds no fractions.
    missing_values : list
        The values that mean missing in a table, besides an empty cell and NA.
    keep_na : bool
        Whether NA is a real answer, and not a missing one.
    keep_case : bool
        Whether to keep apart levels that differ only in letter case.
    decimal : {".", ","}
        The decimal mark. The other mark separates thousands. By default the file's numbers show it.
    sheet : str
        The sheet of a workbook. The default is the first.
    encoding : str
        The encoding of text that is neither Unicode nor Windows-1252, such as "cp1251".
    split_multiallelic : bool
        Whether to make each alternate allele of a site a variant, instead of skipping the site.
    memory_limit : str or int
        The most memory for a cohort's calls, such as "2GB". Calls that take over half of it are
        streamed from disk. By default the limit is the memory that is available.
    client : dask.distributed.Client
        A cluster whose workers read and hold the calls, with a range of variants each.
    scratch_dir : path
        The folder where formats other than .bed are packed, for streaming or for a cluster. The
        default is the system's temporary folder.

    Returns
    -------
    Genotypes or DataFrame
        The cohort or the table.

    Examples
    --------
    >>> import smca_accel as smca
    >>> _ = smca.simulate("cohort", n_samples=50, n_variants=440)
    >>> smca.read("cohort.bed")
    Genotypes(50 samples x 440 variants)
    """
    options = ReadOptions(
        *(encoding, row_names, missing_values, keep_na, keep_case, decimal, sheet),
        *(split_multiallelic, memory_limit, client, scratch_dir),
    )
    if isinstance(path, np.ndarray) and path.ndim == 2:
        storage = Storage(options)
        return joined([_array_part(Path(), path, storage)], storage)
    paths = [path] if isinstance(path, str) or not isinstance(path, Iterable) else list(path)
    if not paths or not all(isinstance(item, str | PathLike) for item in paths):
        raise InputError(
            f"read takes a path, a list of paths or a 2-D array of calls, not {path!r:.60}."
        )
    return read_data(list(map(Path, paths)), options, Hints())


def read_data(paths: list[Path], options: ReadOptions, hints: Hints) -> Genotypes | pd.DataFrame:
    files = list(dict.fromkeys(_main_file(match) for path in paths for match in _matches(path)))
    for file in files:
        for suffixes, advice in _CONVERSIONS.items():
            if file.name.lower().endswith(suffixes):
                raise InputError(f"{file.name} is not in a format that can be read. {advice}")
    if all(map(is_genotype_file, files)):
        storage = Storage(options)
        return joined([_read_part(file, options, storage) for file in files], storage)
    if len(files) > 1:
        raise InputError(
            "Only genotypes can come in several files, and these are something else: "
            f"{name_some([file.name for file in files if not is_genotype_file(file)])}."
        )
    frame = parse_table(files[0], options, hints).frame
    if options.memory_limit is not None or options.client is not None:
        notify(f"Only genotypes are streamed or distributed. {files[0].name} is held in memory.")
    return frame


def is_genotype_file(path: Path) -> bool:
    return path.name.lower().endswith((*_GENOTYPE_SUFFIXES, *_MAIN_MEMBERS)) or vcf.looks_like(path)


def _matches(path: Path) -> list[Path]:
    """List the files that match a pattern, with chr2 before chr10."""
    path = path.expanduser()
    paths = [] if path.exists() else glob.glob(str(path))  # noqa: PTH207
    paths.sort(key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
    return list(map(Path, paths)) or [path]


def _main_file(path: Path) -> Path:
    """Return the file that holds the calls, for a prefix or another member of a set."""
    for suffix, main in _MAIN_MEMBERS.items():
        if path.name.endswith(suffix):
            return path.with_name(path.name.removesuffix(suffix) + main)
    if path.is_file():
        return path
    candidates = [
        candidate
        for suffix in _GENOTYPE_SUFFIXES
        if (candidate := Path(f"{path}{suffix}")).is_file()
    ]
    if len(candidates) > 1:
        notify(f"Of {name_some([candidate.name for candidate in candidates])}, the first is read.")
    return candidates[0] if candidates else path


def _read_part(path: Path, options: ReadOptions, storage: Storage) -> Part:
    match path.suffix.lower():
        case ".bed":
            return plink.read_plink(path, options.encoding, storage)
        case ".pgen":
            return pgen.read_pgen(path, options, storage)
        case ".npy":
            return _array_part(path, _read_npy(path), storage)
    return vcf.read_vcf(path, options, storage)


def _read_npy(path: Path) -> np.ndarray:
    read_bytes(path, count=1)
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except Exception as error:  # its header is parsed as Python, with many kinds of failure
        raise damaged(path, error) from error


def _array_part(path: Path, calls: np.ndarray, storage: Storage) -> Part:
    cohort = Genotypes.from_array(calls)
    storage.count(cohort.packed.nbytes)
    return Part(path, cohort.packed[:], cohort.samples, cohort.variants)
