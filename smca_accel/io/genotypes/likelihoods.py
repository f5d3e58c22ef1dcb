"""Genotype likelihoods as expected dosages, and Beagle's files of them."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from smca_accel.data.genotypes import DosageScale
from smca_accel.data.partition import ranges
from smca_accel.errors import InputError
from smca_accel.io.genotypes.parts import CALLS_AT_ONCE, FileNotice, Part
from smca_accel.io.genotypes.storage import DosageCollector, Storage
from smca_accel.io.read_options import ReadOptions
from smca_accel.io.text import glimpse, read_text

NOTICE = FileNotice(
    "Read the genotype likelihoods of {files} as expected dosages, under estimated allele "
    "frequencies. That draws samples with few reads towards the origin."
)
_TOLERANCE, _MOST_STEPS = 1e-5, 100
# Likelihoods that differ by less than this share say nothing. ANGSD rounds a third to six digits.
_FLAT = 1e-4
_BEAGLE_HEADER = re.compile(r"marker\s+allele[1A]\s+allele[2B]\s", re.IGNORECASE)
# ANGSD numbers the bases, and names a marker by its chromosome and position.
_BASES = dict(zip("0123", "ACGT", strict=True))
_PLACE = r"^(.+)[_:](\d{1,12})$"


def expected_dosages(likelihoods: np.ndarray) -> np.ndarray:
    """Return the posterior mean copies of an allele, or NaN where the likelihoods say nothing.

    `likelihoods` is (3, n_variants, n_samples), for 0, 1 and 2 copies. A haploid call has NaN for 1
    copy. The prior is Hardy-Weinberg at each variant's most likely frequency, which EM finds (Kim
    et al. 2011).
    """
    diploid = ~np.isnan(likelihoods[1])
    highest = np.fmax.reduce(likelihoods)
    known = highest - np.fmin.reduce(likelihoods) > _FLAT * highest
    none, one, two = np.where(known, np.nan_to_num(likelihoods), 1.0)
    n_copies = known * (1.0 + diploid)
    frequency, dosages = np.full((len(known), 1), 0.25), np.zeros(known.shape)
    moving = np.arange(len(known))
    for _ in range(_MOST_STEPS):
        f, has_two = frequency[moving], diploid[moving]
        low = none[moving] * (1 - f) * np.where(has_two, 1 - f, 1)
        middle = one[moving] * 2 * f * (1 - f)
        high = two[moving] * f * np.where(has_two, f, 1)
        dosages[moving] = means = (middle + 2 * high) / (low + middle + high)
        copies = n_copies[moving]
        shares = (means * copies).sum(axis=1) / np.maximum(2 * copies.sum(axis=1), 1)
        frequency[moving, 0] = np.clip(shares, _TOLERANCE, 1 - _TOLERANCE)
        if not len(moving := moving[np.abs(frequency[moving] - f)[:, 0] > _TOLERANCE]):
            break
    # Under half a copy of an allele is none. Scaled by its tiny spread, it would dominate a PCA.
    n_rare = np.minimum(frequency, 1 - frequency) * n_copies.sum(axis=1, keepdims=True)
    return np.where(known, np.where(n_rare < 0.5, 2 * np.rint(frequency), dosages), np.nan)


def is_beagle(path: Path) -> bool:
    return bool(_BEAGLE_HEADER.match(glimpse(path)))


def read_beagle(path: Path, options: ReadOptions, storage: Storage) -> Part:
    """Read the expected copies of each marker's second allele."""
    header, *lines = filter(str.strip, read_text(path, options.encoding).split("\n"))
    names = header.split()[3:]
    if not (names and lines) or len(names) % 3:
        raise InputError(
            f"The Beagle file {path.name} needs three columns of likelihoods for each sample, and "
            "a line for each marker. Export it again."
        )
    n_samples, markers = len(names) // 3, []
    sink = DosageCollector(storage, n_samples, DosageScale(2, is_whole=False))
    for first, stop in ranges(len(lines), max(1, CALLS_AT_ONCE // len(names))):
        rows = [line.split() for line in lines[first:stop]]
        markers += [row[:3] for row in rows]
        block = np.array([_likelihoods(row, len(names), path) for row in rows])
        sink.add(expected_dosages(block.reshape(len(rows), -1, 3).transpose(2, 0, 1)))
    variants = pd.DataFrame(markers, columns=["id", "allele2", "allele1"], dtype=object)
    for field in "allele1", "allele2":
        variants[field] = [_BASES.get(allele, allele) for allele in variants[field]]
    if (places := variants["id"].str.extract(_PLACE)).notna().all(axis=None):
        variants = variants.assign(chromosome=places[0], position=places[1].astype(np.int64))
    packed, dosages = sink.finish()
    samples = pd.DataFrame({"individual": names[::3]}, dtype=object)
    return Part(path, packed, samples, variants, dosages, has_plink_codes=False, notices=[NOTICE])


def _likelihoods(row: list[str], count: int, path: Path) -> np.ndarray:
    try:
        values = np.array(row[3:], dtype=float)
    except ValueError:
        values = np.zeros(0)
    if len(values) != count or not ((values >= 0) & np.isfinite(values)).all():
        raise InputError(
            f"Marker {row[0]} of {path.name} needs {count:,} likelihoods, which are numbers of 0 "
            "or more and not logarithms. Correct it."
        )
    return values
