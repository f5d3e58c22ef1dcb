"""PLINK 2 file sets, through pgenlib: calls in .pgen, variants in .pvar, samples in .psam."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smca_accel import progress
from smca_accel.data.packing import pack
from smca_accel.data.ranges import ranges
from smca_accel.errors import InputError, counted
from smca_accel.io.genotypes.parts import CALLS_AT_ONCE, Part, Sites
from smca_accel.io.genotypes.plink import FAM_FIELDS, read_fields
from smca_accel.io.genotypes.storage import CallCollector, Storage
from smca_accel.io.read_options import ReadOptions, library_for
from smca_accel.io.text import damaged, read_bytes, read_text

SUFFIXES = (".pgen", ".pvar", ".pvar.zst", ".psam")
_PSAM_FIELDS = dict(zip(["FID", "IID", "PAT", "MAT", "SEX", "PHENO1"], FAM_FIELDS, strict=True))


def read_pgen(path: Path, options: ReadOptions, storage: Storage) -> Part:
    """Read the hard calls, as copies of the alternate allele."""
    pgenlib = library_for(path, "pgenlib", "pgen")
    read_bytes(path, count=1)
    psam, pvar = path.with_suffix(".psam"), path.with_suffix(".pvar")
    if not pvar.exists() and (compressed := path.with_suffix(".pvar.zst")).exists():
        pvar = compressed
    samples, sites = _read_samples(psam, options.encoding), Sites(path, options.split_multiallelic)
    read_bytes(pvar, count=1)
    with _parsing(pvar):
        listed = pgenlib.PvarReader(os.fsencode(pvar))
        wanted = [
            (at, allele)
            for at in range(listed.get_variant_ct())
            for allele in _add(sites, listed, at)
        ]
    variants = sites.table()

    sink = CallCollector(storage, len(samples))
    expectation = (
        f" It must hold the {counted(len(samples), 'sample')} of {psam.name} and the "
        f"{counted(listed.get_variant_ct(), 'variant')} of {pvar.name}"
    )
    with (
        _parsing(path, expectation),
        pgenlib.PgenReader(os.fsencode(path), raw_sample_ct=len(samples), pvar=listed) as reader,
        progress.task(f"Reading {path.name}", len(wanted)) as advance,
    ):
        for first, stop in ranges(len(wanted), max(1, CALLS_AT_ONCE // len(samples))):
            counts = np.empty((stop - first, len(samples)), dtype=np.int8)
            for row, (site, allele) in zip(counts, wanted[first:stop], strict=True):
                reader.read(site, row, allele_idx=allele)
            sink.add(pack(np.maximum(counts, -1)))
            advance(stop - first)
    return Part(path, sink.finish(), samples, variants)


def _add(sites: Sites, listed: Any, at: int) -> range:
    alleles = [
        listed.get_allele_code(at, number).decode() for number in range(listed.get_allele_ct(at))
    ]
    chromosome, name = listed.get_variant_chrom(at).decode(), listed.get_variant_id(at).decode()
    return sites.add(chromosome, name, listed.get_variant_pos(at), alleles)


@contextmanager
def _parsing(path: Path, remark: str = "") -> Iterator[None]:
    try:
        yield
    except (RuntimeError, UnicodeError, MemoryError, OverflowError) as error:
        raise damaged(path, f"{str(error).strip().rstrip('.')}.{remark}") from error


def _read_samples(psam: Path, encoding: str | None) -> pd.DataFrame:
    """Read every column that the header names or, with no header, the fields of a .fam file."""
    lines, fields = read_text(psam, encoding).split("\n"), FAM_FIELDS
    for number, line in enumerate(lines):
        if line.startswith(("#FID", "#IID")):
            fields = [_PSAM_FIELDS.get(name, name) for name in line[1:].split()]
        elif line.strip() and not line.startswith("#"):
            break
        lines[number] = ""
    if "individual" not in fields or len(set(fields)) < len(fields):
        raise InputError(f"The header of {psam.name} needs IID, and each name once. Correct it.")
    return read_fields("\n".join(lines), psam, fields, {})
