"""PLINK 2 file sets, through pgenlib: calls in .pgen, variants in .pvar, samples in .psam."""

import gzip
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from smca_accel import progress
from smca_accel.data.genotypes import DosageScale
from smca_accel.data.packing import pack
from smca_accel.data.partition import ranges
from smca_accel.errors import counted
from smca_accel.io.genotypes.parts import CALLS_AT_ONCE, Part, Sites
from smca_accel.io.genotypes.plink import beside, read_bim, read_samples
from smca_accel.io.genotypes.storage import CallCollector, DosageCollector, Storage
from smca_accel.io.read_options import ReadOptions, library_for
from smca_accel.io.text import damaged, read_bytes

SUFFIXES = (".pgen", ".pvar", ".pvar.zst", ".psam")
# From the .pgen specification: its storage modes, and the bits of a record's type for dosages.
_FIXED_DOSAGE_MODES, _VARIABLE_MODES = (0x03, 0x04), (0x10, 0x11)
_DOSAGE_BITS, _VARIANTS_IN_A_BLOCK, _HEADER_BYTES = 0x60, 1 << 16, 12


def read_pgen(path: Path, options: ReadOptions, storage: Storage) -> Part:
    """Read the dosages if there are any, or else the hard calls, as copies of the ALT allele."""
    pgenlib = library_for(path, "pgenlib", "pgen")
    read_bytes(path, count=1)
    psam, pvar = beside(path, ".psam", ".fam"), beside(path, ".pvar", ".bim")
    samples, listed = read_samples(psam, options.encoding), None
    if ".bim" in pvar.suffixes[-2:]:
        variants, notices = read_bim(pvar, options.encoding), []
        n_sites, wanted = len(variants), [(at, 1) for at in range(len(variants))]
    else:
        read_bytes(pvar, count=1)
        with _parsing(pvar):
            listed, sites = pgenlib.PvarReader(os.fsencode(pvar)), Sites(path, options)
            n_sites, failed = listed.get_variant_ct(), _failed_sites(pvar)
            wanted = [
                (at, allele)
                for at in range(n_sites)
                for allele in sites.add(*_site(listed, at), passed=at not in failed)
            ]
        variants, notices = sites.table(), sites.notices()

    expectation = (
        f" It must hold the {counted(len(samples), 'sample')} of {psam.name} and the "
        f"{counted(n_sites, 'variant')} of {pvar.name}"
    )
    sizes = {"variant_ct": n_sites} if listed is None else {"pvar": listed}
    with (
        _parsing(path, expectation),
        pgenlib.PgenReader(os.fsencode(path), raw_sample_ct=len(samples), **sizes) as reader,
        progress.task(f"Reading {path.name}", len(wanted)) as advance,
    ):

        def blocks(read: Any, dtype: type) -> Iterator[np.ndarray]:
            for first, stop in ranges(len(wanted), max(1, CALLS_AT_ONCE // len(samples))):
                block: np.ndarray = np.empty((stop - first, len(samples)), dtype=dtype)
                for row, (site, allele) in zip(block, wanted[first:stop], strict=True):
                    read(site, row, allele_idx=allele)
                yield block
                advance(stop - first)

        if options.dosages is not False and _has_dosages(path, n_sites):
            values = DosageCollector(storage, len(samples), DosageScale(2, is_whole=False))
            for block in blocks(reader.read_dosages, np.float32):
                values.add(np.where(block < 0, np.nan, block))
            packed, dosages = values.finish()
            return Part(path, packed, samples, variants, dosages, notices=notices)
        calls = CallCollector(storage, len(samples))
        for block in blocks(reader.read, np.int8):
            calls.add(pack(np.maximum(block, -1)))
    return Part(path, calls.finish(), samples, variants, notices=notices)


def _site(listed: Any, at: int) -> tuple[str, str, int, list[str]]:
    alleles = [
        listed.get_allele_code(at, number).decode() for number in range(listed.get_allele_ct(at))
    ]
    chromosome, name = listed.get_variant_chrom(at).decode(), listed.get_variant_id(at).decode()
    return chromosome, name, listed.get_variant_pos(at), alleles


def _failed_sites(pvar: Path) -> set[int]:
    """Return the sites whose FILTER is not PASS, which pgenlib does not read."""
    import zstandard

    opener: Any = {".zst": zstandard.open, ".gz": gzip.open}.get(pvar.suffix, open)
    with opener(pvar, "rt", encoding="latin-1") as file:
        header = next((line for line in file if not line.startswith("##")), "").split()
        if "FILTER" not in header:
            return set()
        at = header.index("FILTER")
        fields = (line.split(None, at + 1) for line in file if line.strip())
        return {
            site
            for site, line in enumerate(fields)
            if line[at : at + 1] not in (["PASS"], ["."], [])
        }


def _has_dosages(path: Path, n_sites: int) -> bool:
    """Look at the types of the records, which the header lists a block of variants at a time."""
    header = read_bytes(path, count=_HEADER_BYTES)
    if header[2] not in _VARIABLE_MODES:
        return header[2] in _FIXED_DOSAGE_MODES
    layout, blocks = header[11], ranges(n_sites, _VARIANTS_IN_A_BLOCK)
    if not 4 <= layout & 15 < 8:  # types of four bits, which have no room for dosages
        return False
    start = _HEADER_BYTES + 8 * len(blocks)
    for first, stop in blocks:
        count = stop - first
        if (np.frombuffer(read_bytes(path, start, count), np.uint8) & _DOSAGE_BITS).any():
            return True
        # The types, the lengths, any numbers of alleles, and any flags for a provisional REF.
        start += count * (2 + (layout & 3) + (layout >> 4 & 3)) + (layout >> 6 == 3) * -(
            -count // 8
        )
    return False


@contextmanager
def _parsing(path: Path, remark: str = "") -> Iterator[None]:
    try:
        yield
    except (RuntimeError, UnicodeError, MemoryError, OverflowError) as error:
        raise damaged(path, f"{str(error).strip().rstrip('.')}.{remark}") from error
