"""PLINK 1 file sets: calls in .bed, variants in .bim, samples in .fam."""

import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd

from smca_accel.data.genotypes import Genotypes, bytes_per_variant
from smca_accel.data.labels import make_unique
from smca_accel.errors import InputError, counted, notify
from smca_accel.io.text import read_text, unreadable

SUFFIXES = (".bed", ".bim", ".fam")
BED_HEADER = b"\x6c\x1b\x01"
FAM_FIELDS = ["family", "individual", "father", "mother", "sex", "phenotype"]
BIM_FIELDS = ["chromosome", "id", "centimorgans", "position", "allele1", "allele2"]
_NUMBERS = {"centimorgans": np.float64, "position": np.int64}


def read_plink(prefix: Path, encoding: str | None = None) -> Genotypes:
    """Read `prefix`.bed, .bim and .fam. The calls are memory-mapped, not loaded."""
    bed, bim, fam = (prefix.with_name(prefix.name + suffix) for suffix in SUFFIXES)
    size = _checked_size(bed)
    samples, variants = _read_samples(fam, encoding), _read_variants(bim, encoding)
    shape = len(variants), bytes_per_variant(len(samples))
    expected = len(BED_HEADER) + shape[0] * shape[1]
    if size != expected:
        raise InputError(
            f"{bed.name} has {size:,} bytes, but the {counted(len(samples), 'sample')} of "
            f"{fam.name} and the {counted(len(variants), 'variant')} of {bim.name} call for "
            f"{expected:,}. One of the three is cut short or belongs to another set: copy them "
            "again, or remake them with `plink2 --make-bed`."
        )
    # Copy-on-write never touches the file, and spares PyTorch a copy of read-only memory.
    packed = np.memmap(bed, dtype=np.uint8, mode="c", offset=len(BED_HEADER), shape=shape)
    return Genotypes(np.asarray(packed), samples, variants)


def _checked_size(bed: Path) -> int:
    try:
        with bed.open("rb") as file:
            header = file.read(len(BED_HEADER))
        size = bed.stat().st_size
    except OSError as error:
        raise unreadable(bed, error) from error
    if header == BED_HEADER[:2] + b"\0":
        raise InputError(
            f"{bed.name} starts with the bytes 6c 1b 00, so it is stored sample by sample, as "
            "early PLINK did. Convert it with `plink2 --make-bed`."
        )
    if header != BED_HEADER:
        raise InputError(
            f"{bed.name} is not a PLINK genotype file: its header is "
            f"{header.hex(' ') or 'missing'}, not {BED_HEADER.hex(' ')}. It may be compressed, or "
            "a BED file of intervals. Make one with `plink2 --make-bed`."
        )
    return size


def _read_samples(fam: Path, encoding: str | None) -> pd.DataFrame:
    samples = _read_fields(fam, FAM_FIELDS, encoding)
    names = samples["individual"]
    if not names.is_unique:
        names = samples["family"] + ":" + names
        notify(f"Individual IDs repeat in {fam.name}, so samples are named family:individual.")
    return samples.set_axis(make_unique(pd.Index(names, name="sample"), "sample name"))


def _read_variants(bim: Path, encoding: str | None) -> pd.DataFrame:
    variants = _read_fields(bim, BIM_FIELDS, encoding)
    names = variants["id"].copy()
    if (unnamed := names.to_numpy() == ".").any():
        parts = variants.loc[unnamed, ["position", "allele1", "allele2"]].astype(str)
        names[unnamed] = variants.loc[unnamed, "chromosome"].str.cat(parts, sep=":")
        notify(
            f"Named {counted(int(unnamed.sum()), 'variant')} without an ID as "
            "chromosome:position:allele1:allele2."
        )
    for field, dtype in _NUMBERS.items():
        if variants[field].dtype != dtype:
            variants[field] = _numbers(variants[field], dtype, bim)
    return variants.set_axis(make_unique(pd.Index(names, name="variant"), "variant ID"))


def _numbers(column: pd.Series, dtype: type, path: Path) -> np.ndarray:
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float)
    whole = dtype is np.int64
    bad = ~(np.abs(numbers) < 2**53) | (whole & (numbers != np.floor(numbers)))
    if bad.any():
        raise InputError(
            f"Variant {bad.argmax() + 1:,} of {path.name} has {column.iloc[bad.argmax()]!r} as its "
            f"{column.name}, which is not a {'whole ' * whole}number. The fields are "
            f"{', '.join(BIM_FIELDS)}, with no header."
        )
    return numbers.astype(dtype)


def _read_fields(path: Path, fields: list[str], encoding: str | None) -> pd.DataFrame:
    """Whitespace-separated fields. `007` and `NA` are names. Numbers stay text if one is bad."""
    text = read_text(path, encoding)
    for dtypes in ({at: _NUMBERS.get(name, object) for at, name in enumerate(fields)}, object):
        try:
            with np.errstate(invalid="raise"):
                table = pd.read_csv(
                    io.BytesIO(text.encode()),
                    sep=r"\s+",
                    header=None,
                    dtype=dtypes,
                    na_filter=False,
                    quoting=csv.QUOTE_NONE,
                )
        except (ValueError, ArithmeticError):
            continue  # the scan below, or `_numbers`, finds the line
        if table.shape[1] == len(fields) and table.iloc[:, -1].to_numpy().all():
            return table.set_axis(fields, axis=1)
    for number, line in enumerate(text.split("\n"), 1):
        if (found := len(line.split())) not in (0, len(fields)):
            raise InputError(
                f"Line {number:,} of {path.name} has {counted(found, 'field')} instead of "
                f"{len(fields)} ({', '.join(fields)}). Correct it; names cannot hold spaces."
            )
    raise InputError(f"{path.name} lists nothing. Remake the set with `plink2 --make-bed`.")
