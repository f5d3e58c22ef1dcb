"""One entry point for every kind of input file."""

from os import PathLike
from pathlib import Path

import pandas as pd

from smca_accel.data.genotypes import Genotypes
from smca_accel.errors import InputError
from smca_accel.io import plink
from smca_accel.io.tables import Hints, read_table

# Formats that would otherwise be mistaken for text tables, and how to convert each.
_CONVERSIONS = {
    (".vcf", ".vcf.gz", ".bcf"): "Convert it with `plink2 --vcf FILE --make-bed` (or --bcf).",
    (".pgen", ".pvar", ".psam"): "Convert it with `plink2 --pfile PREFIX --make-bed`.",
    (".ped", ".map"): "Convert it with `plink --file PREFIX --make-bed`.",
    (".xls", ".xlsx", ".ods", ".parquet"): "Save it as CSV.",
    (".gz", ".zip", ".zst"): "Decompress it first.",
}


def read(
    path: str | PathLike[str], *, encoding: str | None = None, row_names: str | bool | None = None
) -> Genotypes | pd.DataFrame:
    """Read a PLINK file set as `Genotypes`, or a CSV or TSV table as a DataFrame.

    Parameters
    ----------
    path : path
        A table, or the prefix or any member of a .bed/.bim/.fam set.
    encoding : str, optional
        For text that is neither UTF-8 nor marked as Unicode, such as "cp1252".
    row_names : str or bool, optional
        The column of a table that names its rows; True for the first, and False for none. By
        default the first does if it differs in every row and holds no fractions.
    """
    return read_data(Path(path), encoding, row_names, Hints())


def read_data(
    path: Path, encoding: str | None, row_names: str | bool | None, hints: Hints
) -> Genotypes | pd.DataFrame:
    path = path.expanduser()
    if path.suffix in plink.SUFFIXES:
        return plink.read_plink(path.with_suffix(""), encoding)
    if not path.is_file() and Path(f"{path}.bed").is_file():
        return plink.read_plink(path, encoding)
    for suffixes, advice in _CONVERSIONS.items():
        if path.name.lower().endswith(suffixes):
            raise InputError(f"{path.name} is neither a PLINK .bed file nor a CSV table. {advice}")
    return read_table(path, encoding, row_names, hints)
