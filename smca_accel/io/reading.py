"""One entry point for every kind of input file."""

import glob
import re
from collections.abc import Callable, Iterable
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.genotypes import Genotypes
from smca_accel.data.labels import as_list, chosen_columns
from smca_accel.data.tables import columns_of, take_columns
from smca_accel.docstrings import documented_by
from smca_accel.errors import InputError, name_some, notify, spell
from smca_accel.io.genotypes import (
    bgen,
    eigenstrat,
    letters,
    likelihoods,
    pgen,
    plink,
    text_formats,
    vcf,
)
from smca_accel.io.genotypes.parts import Part, joined
from smca_accel.io.genotypes.storage import Storage
from smca_accel.io.read_options import Hints, ReadOptions
from smca_accel.io.tables.codebook import Codebook
from smca_accel.io.tables.markers import STRUCTURE_SUFFIXES, is_genepop, with_markers
from smca_accel.io.tables.parsing import parse_table
from smca_accel.io.tables.several_answers import split_answers
from smca_accel.io.text import damaged, read_bytes
from smca_accel.limits import explaining_memory

GenotypeReader = Callable[[Path, ReadOptions, Storage], Part]

# What a prefix is completed by, in order of preference.
_GENOTYPE_SUFFIXES = (
    ".bed",
    ".pgen",
    *vcf.SUFFIXES,
    ".npy",
    ".bgen",
    ".ped",
    ".tped",
    ".geno",
    ".geno.gz",
    ".012",
)
_MAIN_MEMBERS = {
    **dict.fromkeys((*plink.SUFFIXES, ".bim.zst"), (".bed", ".pgen")),
    **dict.fromkeys(pgen.SUFFIXES, (".pgen",)),
    ".bed": (".bed",),
}
# These endings are common enough that a file is taken for a member only if its set is there.
_POSSIBLE_MEMBERS = {
    ".map": ".ped",
    ".tfam": ".tped",
    ".sample": ".bgen",
    ".snp": ".geno",
    ".ind": ".geno",
    ".indv": "",
    ".pos": "",
}
_READERS = {
    ".pgen": pgen.read_pgen,
    ".bgen": bgen.read_bgen,
    ".ped": letters.read_ped,
    ".tped": letters.read_tped,
    ".geno": eigenstrat.read_eigenstrat,
    ".012": text_formats.read_headless,
}
_BY_CONTENT: list[tuple[Callable[[Path], bool], GenotypeReader]] = [
    (letters.is_hapmap, letters.read_hapmap),
    (letters.is_consumer_test, letters.read_consumer_test),
    (likelihoods.is_beagle, likelihoods.read_beagle),
]
# Formats that would otherwise be mistaken for text tables, and how to convert each.
_CONVERSIONS = {
    (
        ".gen",
        ".gen.gz",
    ): (
        "It is no Genepop file. If it is Oxford's, convert it with "
        "`plink2 --gen FILE ref-first --make-pgen`."
    ),
    (".map",): "It lists variants only: give the .ped file that it belongs to.",
    (".tbi", ".csi", ".bgi"): "It is an index: give the file that it belongs to.",
    (".rds", ".rda", ".rdata"): "Export it as CSV.",
    (".zip", ".bz2", ".xz", ".bed.gz", ".vcf.zst"): "Decompress it first.",
}
# The options that only some formats can honour.
_FOR_VCF = "min_depth", "min_genotype_quality", "likelihoods"
_FOR_GENOTYPES = (
    *_FOR_VCF,
    "dosages",
    "pass_only",
    "n_autosomes",
    "split_multiallelic",
    "sample_file",
)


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
    worker_timeout: float = 300,
    columns: Any = None,
    ignore: Any = None,
    header: bool | None = None,
    tick_boxes: bool = True,
    split: Any = None,
    keep_bookkeeping: bool = False,
    value_labels: bool | None = None,
    dosages: bool | None = None,
    pass_only: bool = False,
    min_depth: int | None = None,
    min_genotype_quality: int | None = None,
    n_autosomes: int | None = None,
    likelihoods: bool = False,
    sample_file: str | PathLike[str] | None = None,
    check_hashes: bool = True,
    allele_pairs: Any = None,
    allele_counts: bool = False,
    keep_allele_order: bool = False,
    skipped_blocks: str = "no",
    codebook: str | PathLike[str] | None = None,
) -> Genotypes | pd.DataFrame:
    """Read genotype files as `Genotypes`, or a table as a DataFrame.

    Parameters
    ----------
    path : path, list of paths, or array
        A CSV, TSV, Excel, Parquet, SPSS, Stata, SAS, STRUCTURE or Genepop table, or genotypes.
        Genotypes are a VCF, BCF, BGEN, HapMap, Beagle, .raw, .012 or .npy file, the raw data of a
        consumer DNA test, the prefix or any member of a PLINK or EIGENSTRAT set, or an array for
        `Genotypes.from_array`. Several genotype files with the same samples are given as a list,
        or as a pattern like "chr*.bed".
    row_names : str or bool
        The column of a table that names its rows. True takes the first, and False none. By default
        the first does if it differs in every row and holds no fractions.
    missing_values : list or mapping
        The values that mean missing in a table, besides an empty cell and NA. A labelled value
        goes by its code or its label. A mapping gives them
        by column, as in {"q1:q9": [9], "age": -99}.
    keep_na : bool
        Whether NA is a real answer, and so are NaN, n/a and #DIV/0! among numbers.
    keep_case : bool
        Whether to keep apart levels that differ only in letter case.
    decimal : {".", ","}
        The decimal mark. The other mark separates thousands. By default the file's numbers show it.
    sheet : str
        The sheet of a workbook. The default is the first that holds a table.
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
    worker_timeout : float
        The seconds to wait while a cluster has no workers, before the work fails.
    columns : list of str
        The only columns to keep: names, ranges such as "q1:q9", and patterns such as "q*".
    ignore : list of str
        Columns to leave out, given like `columns`.
    header : bool
        Whether the first line of a table names the columns. By default it does, unless it looks
        like the other lines.
    tick_boxes : bool
        Whether adjacent columns that each hold one text or nothing are yes-or-no variables.
    split : list of str
        The columns, given like `columns`, whose cells list several answers. Each answer becomes a
        yes-or-no variable.
    keep_bookkeeping : bool
        Whether to keep the IDs, times, addresses and free text of a survey tool's export.
    value_labels : bool
        Whether an SPSS or Stata file gives its labels, as it does by default, or their codes.
        By default a measurement with few labelled values stays numbers.
    dosages : bool
        Whether to read dosages instead of hard calls. By default they are read, except from a VCF
        file that has hard calls for all of them too.
    pass_only : bool
        Whether to skip the sites of a VCF or .pvar file whose FILTER is neither PASS nor empty.
    min_depth : int
        A call of a VCF file with fewer reads (DP) than this is missing.
    min_genotype_quality : int
        A call of a VCF file with a lower genotype quality (GQ) than this is missing.
    n_autosomes : int
        The species' number of autosomes. The next four numbers stand for X, Y, XY and MT, as in
        PLINK. By default 23 to 26 do, in a PLINK file that neither names X nor counts higher.
    likelihoods : bool
        Whether to read a VCF file's genotype likelihoods (PL or GL) as expected dosages, in place
        of its calls. A file that has only likelihoods is always read so.
    sample_file : path
        The .sample file of BGEN files. By default it is the one with the same name.
    check_hashes : bool
        Whether to refuse a packed EIGENSTRAT set whose lists of names changed after it was packed.
    allele_pairs : list of str
        The columns, given like `columns`, of which each two hold the alleles of one marker.
    allele_counts : bool
        Whether a column of genotypes such as 230/232 becomes a column of counts for each allele,
        as a PCA needs.
    keep_allele_order : bool
        Whether A/G and G/A, or 230/232 and 232/230, are different levels.
    skipped_blocks : {"no", "missing"}
        What a question's tick boxes, or its `split` answers, are for a person who chose none.
    codebook : path
        A file with the labels of questions, the names and order of their levels, and their missing
        codes. `smca codebook` writes one to edit.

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
    arguments = locals()
    options = ReadOptions(**{field.name: arguments[field.name] for field in fields(ReadOptions)})
    if isinstance(path, np.ndarray) and path.ndim == 2:
        storage = Storage(options)
        return joined([_array_part(Path(), path, storage)], storage)
    paths = [path] if isinstance(path, str) or not isinstance(path, Iterable) else list(path)
    if not paths or not all(isinstance(item, str | PathLike) for item in paths):
        raise InputError(
            f"read takes a path, a list of paths or a 2-D array of calls, not {path!r:.60}."
        )
    with explaining_memory():
        data = read_data(list(map(Path, paths)), options, Hints(as_list(columns)))
    names = columns_of(data)
    kept = ~chosen_columns("ignore", ignore, names)
    if columns is not None:
        kept &= chosen_columns("columns", columns, names)
    return take_columns(data, np.flatnonzero(kept))


def read_data(paths: list[Path], options: ReadOptions, hints: Hints) -> Genotypes | pd.DataFrame:
    files = list(dict.fromkeys(_main_file(match) for path in paths for match in _matches(path)))
    for file in files:
        for suffixes, advice in _CONVERSIONS.items():
            if file.name.lower().endswith(suffixes) and not is_genepop(file):
                raise InputError(f"{file.name} is not in a format that can be read. {advice}")
    readers = [_reader_of(file, options.header) for file in files]
    _report_idle_options(options, readers, files[0])
    if all(readers):
        storage = Storage(options)
        parts = [
            reader(file, options, storage)
            for reader, file in zip(filter(None, readers), files, strict=True)
        ]
        return joined(parts, storage, options.n_autosomes)
    if len(files) > 1:
        raise InputError(
            "Only genotypes can come in several files, and these are something else: "
            f"{name_some([file.name for file in files if not is_genotype_file(file)])}."
        )
    book = options.codebook and Codebook(Path(options.codebook).expanduser(), options.encoding)
    frame = parse_table(
        files[0], book.with_missing_codes(options) if book else options, hints
    ).frame
    if options.memory_limit is not None or options.client is not None:
        notify(f"Only genotypes are streamed or distributed. {files[0].name} is held in memory.")
    frame = with_markers(book.applied_to(frame, hints) if book else frame, options, hints)
    return frame if options.split is None else split_answers(frame, options, hints)


def is_genotype_file(path: Path, header: bool | None = None) -> bool:
    return _reader_of(_main_file(path), header) is not None


def _reader_of(path: Path, header: bool | None) -> GenotypeReader | None:
    """Return the function that reads a file of genotypes, or None for any other file."""
    name = path.name.lower()
    if name.endswith(".bed"):
        return plink.read_plink
    if name.endswith(".npy"):
        return lambda path, _, storage: _array_part(path, _read_npy(path), storage)
    suffix = Path(name.removesuffix(".gz")).suffix
    if suffix in _READERS:
        return _READERS[suffix]
    if name.endswith(vcf.SUFFIXES) or vcf.looks_like(path):
        return vcf.read_vcf
    for recognises, reader in _BY_CONTENT:
        if recognises(path):
            return reader
    if suffix == ".raw" and text_formats.is_raw(path):
        return text_formats.read_raw
    if suffix in STRUCTURE_SUFFIXES:
        return None
    return text_formats.read_headless if header is None and text_formats.is_headless(path) else None


def _report_idle_options(
    options: ReadOptions, readers: list[GenotypeReader | None], path: Path
) -> None:
    names: tuple[str, ...] = _FOR_GENOTYPES
    if all(readers):
        names = ("missing_values", "split", "sheet", "allele_pairs", "codebook")
        names += _FOR_VCF * (vcf.read_vcf not in readers)
        names += ("sample_file",) * (bgen.read_bgen not in readers)
        names += ("pass_only",) * {vcf.read_vcf, pgen.read_pgen}.isdisjoint(readers)
    if idle := [spell(name) for name in names if getattr(options, name)]:
        notify(f"{name_some(idle)} had no effect on a file such as {path.name}.")


def _matches(path: Path) -> list[Path]:
    """List the files that match a pattern, with chr2 before chr10."""
    path = path.expanduser()
    paths = [] if path.exists() else glob.glob(str(path))  # noqa: PTH207
    paths.sort(key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
    return list(map(Path, paths)) or [path]


def _main_file(path: Path) -> Path:
    """Return the file that holds the calls, for a prefix or another member of a set."""
    for suffix, mains in _MAIN_MEMBERS.items():
        if path.name.endswith(suffix):
            options = [path.with_name(path.name.removesuffix(suffix) + main) for main in mains]
            return next((option for option in options if option.exists()), options[0])
    if path.suffix in _POSSIBLE_MEMBERS:
        main = path.with_suffix(_POSSIBLE_MEMBERS[path.suffix])
        for candidate in main, Path(f"{main}.gz"):
            if main.suffix in _READERS and candidate.is_file():
                return candidate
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
