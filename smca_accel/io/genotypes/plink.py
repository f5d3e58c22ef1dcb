"""PLINK 1 file sets: calls in .bed, variants in .bim, samples in .fam."""

import csv
import io
import re
from contextlib import suppress
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.packing import bytes_per_variant
from smca_accel.data.partition import Range
from smca_accel.data.stored_calls import CallFile
from smca_accel.errors import InputError, counted
from smca_accel.io.genotypes.parts import BIM_FIELDS, BIM_NUMBERS, Part
from smca_accel.io.genotypes.storage import Storage
from smca_accel.io.read_options import ReadOptions
from smca_accel.io.text import read_text, unreadable
from smca_accel.threads import map_in_order

SUFFIXES = (".bed", ".bim", ".fam")
BED_HEADER = b"\x6c\x1b\x01"
FAM_FIELDS = ["family", "individual", "father", "mother", "sex", "phenotype"]
_PSAM_FIELDS = dict(zip(["FID", "IID", "PAT", "MAT", "SEX", "PHENO1"], FAM_FIELDS, strict=True))
_LARGEST = 2**39
_GLIMPSE, _CHARACTERS_AT_ONCE = 4096, 1 << 20


def read_plink(bed: Path, options: ReadOptions, storage: Storage) -> Part:
    """Read the samples and the variants. The calls stay in their file."""
    bim, fam, size = beside(bed, ".bim"), beside(bed, ".fam", ".psam"), _checked_size(bed)
    samples, variants = read_samples(fam, options.encoding), read_bim(bim, options.encoding)
    shape = len(variants), bytes_per_variant(len(samples))
    expected = len(BED_HEADER) + shape[0] * shape[1]
    if size != expected:
        raise InputError(
            f"{bed.name} has {size:,} bytes, but the {counted(len(samples), 'sample')} of "
            f"{fam.name} and the {counted(len(variants), 'variant')} of {bim.name} call for "
            f"{expected:,}. One of the three is cut short or belongs to another set: copy them "
            "again, or remake them with `plink2 --make-bed`."
        )
    storage.count(size)
    return Part(bed, CallFile.at(bed, len(BED_HEADER), shape), samples, variants)


def beside(path: Path, *suffixes: str) -> Path:
    """Return the first member of the set that exists, compressed or not, or else the first."""
    path = path.with_suffix("") if path.suffix == ".gz" else path
    candidates = [
        path.with_suffix(suffix + ending) for suffix in suffixes for ending in ("", ".zst", ".gz")
    ]
    return next((candidate for candidate in candidates if candidate.exists()), candidates[0])


def read_bim(path: Path, encoding: str | None, fields: list[str] = BIM_FIELDS) -> pd.DataFrame:
    """Read a .bim file, or with `fields` a .map file. Either may lack the centimorgans."""
    text = read_text(path, encoding)
    if (width := _width(text)) == len(fields) - 1:
        present = [name for name in fields if name != "centimorgans"]
        return read_fields(text, path, present, BIM_NUMBERS).assign(centimorgans=0.0)[fields]
    extras = [f"field{number + 1}" for number in range(len(fields), width)]
    return read_fields(text, path, fields + extras, BIM_NUMBERS)[fields]


def read_samples(path: Path, encoding: str | None) -> pd.DataFrame:
    """Read the columns that a .psam header names or, with no header, the fields of a .fam file."""
    lines, header = read_text(path, encoding).split("\n"), []
    for number, line in enumerate(lines):
        if line.startswith(("#FID", "#IID")):
            header = line[1:].split()
        elif line.strip() and not (line.startswith("#") and (header or ".psam" in path.suffixes)):
            break
        lines[number] = ""
    if header and ("IID" not in header or len(set(header)) < len(header)):
        raise InputError(f"The header of {path.name} needs IID, and each name once. Correct it.")
    # A phenotype can have the name that we give to a standard field.
    named = [_PSAM_FIELDS[name] for name in header if name in _PSAM_FIELDS]
    fields = [
        _PSAM_FIELDS.get(name, f"{name}_phenotype" if name in (*named, *FAM_FIELDS[:2]) else name)
        for name in header
    ] or FAM_FIELDS
    text = "\n".join(lines)
    extras = [f"field{number + 1}" for number in range(len(fields), _width(text))]
    return read_fields(text, path, fields + extras, {})


def _width(text: str) -> int:
    """Return the usual number of fields in the first lines."""
    lines = filter(str.strip, text[:_GLIMPSE].split("\n")[:-1] or [text])
    widths = [len(re.findall(r"[^ \t]+", line)) for line in lines]
    return max(widths, key=widths.count, default=0)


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


def read_fields(text: str, path: Path, fields: list[str], numbers: dict[str, Any]) -> pd.DataFrame:
    """Read fields separated by white space. Only `numbers` are converted, so `007` stays a name."""
    parse = partial(_parsed, text, [numbers.get(name, object) for name in fields])
    with suppress(ValueError, ArithmeticError):
        if tables := [t for t in map_in_order(parse, _pieces_of(text)) if t is not None]:
            return pd.concat(tables, ignore_index=True).set_axis(fields, axis=1)
    for number, line in enumerate(text.split("\n"), 1):
        if fault := _fault(re.findall(r"[^ \t]+", line), fields, numbers):
            raise InputError(f"Line {number:,} of {path.name} has {fault}")
    cause = "cannot be read" if text.strip() else "lists nothing"
    raise InputError(f"{path.name} {cause}. Remake the set with plink2.")


def _pieces_of(text: str) -> list[Range]:
    """Cut a text at line ends. Threads share the pieces, and each needs little memory."""
    ends = [0]
    while ends[-1] < len(text):
        ends.append(text.find("\n", ends[-1] + _CHARACTERS_AT_ONCE) + 1 or len(text))
    return list(pairwise(ends))


def _parsed(text: str, kinds: list[Any], piece: Range) -> pd.DataFrame | None:
    """Parse some lines, or return None if they are blank. A fault raises a ValueError."""
    lines = text[slice(*piece)]
    if not lines.strip(" \t\n"):
        return None
    # Single tabs are parsed in two thirds of the time. Any other tab leaves a field empty.
    for separator in ["\t"] * (" " not in lines) + [r"\s+"]:
        with suppress(ValueError), np.errstate(invalid="raise"):
            table = pd.read_csv(
                io.BytesIO(lines.encode()),
                sep=separator,
                header=None,
                dtype=dict(enumerate(kinds)),
                na_filter=False,
                quoting=csv.QUOTE_NONE,
            )
            columns = (column.to_numpy() for _, column in table.items())
            if table.shape[1] == len(kinds) and all(map(_is_complete, columns)):
                return table
    raise ValueError("a field is absent, or is not a number")


def _is_complete(column: np.ndarray) -> bool:
    return all(column.tolist()) if column.dtype == object else bool((abs(column) < _LARGEST).all())


def _fault(values: list[str], fields: list[str], numbers: dict[str, Any]) -> str | None:
    if len(values) not in (0, len(fields)):
        return (
            f"{counted(len(values), 'field')} instead of {len(fields)} ({', '.join(fields)}). "
            "Correct it; names cannot hold spaces."
        )
    for name, value in zip(fields, values, strict=False):
        if name in numbers:
            whole, size = numbers[name] is np.int64, np.inf
            with suppress(ValueError):
                size = abs(float(value))
            if not size < _LARGEST or (whole and size % 1):
                return (
                    f"{value!r} as its {name}, which is not a {'whole ' * whole}number. The "
                    f"fields are {', '.join(fields)}, with no header."
                )
    return None
