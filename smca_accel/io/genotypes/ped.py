"""PLINK's text formats with allele letters: .ped with .map, and .tped with .tfam."""

from pathlib import Path

import numpy as np
import pandas as pd

from smca_accel.data.packing import pack
from smca_accel.errors import InputError, counted, name_some
from smca_accel.io.genotypes.file_notices import FileNotice
from smca_accel.io.genotypes.parts import BIM_FIELDS, BIM_NUMBERS, Part
from smca_accel.io.genotypes.plink import FAM_FIELDS, beside, read_bim, read_fields, read_samples
from smca_accel.io.genotypes.storage import Storage
from smca_accel.io.read_options import ReadOptions
from smca_accel.io.text import read_text

_MAP_FIELDS = BIM_FIELDS[:4]
_NO_ALLELE = "0", ".", "N"


def read_ped(path: Path, options: ReadOptions, storage: Storage) -> Part:
    listing = beside(path, ".map")
    variants = read_bim(listing, options.encoding, _MAP_FIELDS)
    starts, alleles, letters = _read_lines(
        path, options, len(FAM_FIELDS), len(variants), f"variants of {listing.name}"
    )
    samples = read_fields(starts, path, FAM_FIELDS, {})
    return _part(path, alleles.swapaxes(0, 1), letters, samples, variants, storage)


def read_tped(path: Path, options: ReadOptions, storage: Storage) -> Part:
    listing = beside(path, ".tfam")
    samples = read_samples(listing, options.encoding)
    starts, alleles, letters = _read_lines(
        path, options, len(_MAP_FIELDS), len(samples), f"samples of {listing.name}"
    )
    return _part(
        path,
        alleles,
        letters,
        samples,
        read_fields(starts, path, _MAP_FIELDS, BIM_NUMBERS),
        storage,
    )


def _read_lines(
    path: Path, options: ReadOptions, n_leading: int, n_calls: int, subject: str
) -> tuple[str, np.ndarray, np.ndarray]:
    """Return the lines' first fields, their alleles as (lines, calls, 2), and what those spell."""
    numbers, starts, rows = dict.fromkeys(_NO_ALLELE, 0), [], []
    letters = ["."]
    for number, line in enumerate(read_text(path, options.encoding).split("\n"), 1):
        fields = [] if line.startswith("#") else line.split()
        starts.append(" ".join(fields[:n_leading]))
        if not fields:
            continue
        alleles = fields[n_leading:]
        if len(alleles) == n_calls and set(map(len, alleles)) == {2}:  # written as AG
            alleles = list("".join(alleles))
        if len(alleles) != 2 * n_calls:
            raise InputError(
                f"Line {number:,} of {path.name} has {counted(len(fields), 'field')}, but needs "
                f"{n_leading} and then two for each of the {n_calls:,} {subject}. Correct it."
            )
        for letter in sorted(set(alleles) - numbers.keys()):
            numbers[letter] = len(letters)
            letters.append(letter)
        rows.append(
            np.fromiter(map(numbers.__getitem__, alleles), np.min_scalar_type(len(letters)))
        )
    if not rows:
        raise InputError(f"{path.name} is empty. Export it again.")
    return (
        "\n".join(starts),
        np.array(rows).reshape(len(rows), -1, 2),
        np.array(letters, dtype=object),
    )


def _part(
    path: Path,
    alleles: np.ndarray,
    letters: np.ndarray,
    samples: pd.DataFrame,
    variants: pd.DataFrame,
    storage: Storage,
) -> Part:
    """Count each variant's rarer allele, as PLINK does. `alleles` is (variants, samples, 2)."""
    known = alleles > 0
    last = alleles.max(axis=(1, 2))
    first = alleles.min(axis=(1, 2), where=known, initial=len(letters) - 1) * (last > 0)
    n_first, n_last = (
        (alleles == one[:, None, None]).sum(axis=(1, 2), where=known) for one in (first, last)
    )
    minor, major = np.where(n_first < n_last, [first, last], [last, first])
    minor[first == last] = 0
    biallelic = (first == last) | (n_first + n_last == known.sum(axis=(1, 2)))
    counts = (alleles == minor[:, None, None]).sum(axis=2, dtype=np.int8)
    counts[~known.all(axis=2)] = -1
    notices = []
    if n_half := int(np.count_nonzero(known[:, :, 0] != known[:, :, 1])):
        notices.append(
            FileNotice(
                "Read {count} of {files} (such as A 0) as missing.", n_half, "half-missing call"
            )
        )
    if names := variants["id"][~biallelic].tolist():
        if not biallelic.any():
            raise InputError(
                f"There are only {counted(len(names), 'variant')} of {path.name} with over two "
                f"alleles: {name_some(names)}. Analyse them as a table of labels."
            )
        text = "Skipped {count} of {files} with over two alleles: {names}."
        notices.append(FileNotice(text, len(names), "variant", names))
    storage.count((packed := pack(counts[biallelic])).nbytes)
    variants = variants.assign(allele1=letters[minor], allele2=letters[major])
    return Part(path, packed, samples, variants[biallelic], notices=notices)
