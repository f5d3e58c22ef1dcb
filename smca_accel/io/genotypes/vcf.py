"""VCF and BCF files, through cyvcf2."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smca_accel import progress
from smca_accel.data.packing import pack
from smca_accel.errors import InputError, counted, notify
from smca_accel.io.genotypes.parts import CALLS_AT_ONCE, Part, Sites
from smca_accel.io.genotypes.storage import CallCollector, Packed, Storage
from smca_accel.io.read_options import ReadOptions, library_for
from smca_accel.io.text import GZIP_SIGNATURE, damaged, read_bytes

SUFFIXES = (".vcf", ".vcf.gz", ".vcf.bgz", ".bcf")
_SIGNATURES = (b"##fileformat=VCF", b"BCF\x02")
# The empty block that closes every file from bgzip.
_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_FIXED_FIELDS = 9
# How htslib marks an allele that is missing, and the place of one that a haploid call lacks.
_MISSING, _ABSENT = -1, -2
_NO_HTSLIB_MESSAGES = 0


def looks_like(path: Path) -> bool:
    with suppress(InputError, zlib.error):
        start = read_bytes(path, count=4096)
        if start.startswith(GZIP_SIGNATURE):
            start = zlib.decompressobj(wbits=31).decompress(start, 64)
        return start.startswith(_SIGNATURES)
    return False


def read_vcf(path: Path, options: ReadOptions, storage: Storage) -> Part:
    """Read the GT field, as copies of the alternate allele."""
    cyvcf2 = library_for(path, "cyvcf2", "vcf")
    _check_end(path)
    with suppress(AttributeError):  # an older cyvcf2 only prints more
        cyvcf2.cyvcf2.set_htslib_log_level(_NO_HTSLIB_MESSAGES)
    try:
        # An absolute path, which htslib cannot take for a URL.
        reader = cyvcf2.VCF(str(path.absolute()))
        names = reader.samples
    except Exception as error:  # cyvcf2 raises the base class
        raise InputError(
            f"{path.name} has no valid VCF header. It must start with ##fileformat=VCF, end with "
            "a #CHROM line separated by tabs, and name each sample once."
        ) from error
    sites, calls = Sites(path, options.split_multiallelic), _Calls(len(names), storage)
    with closing(reader), progress.task(f"Reading {path.name}") as advance:
        if not names:
            raise InputError(
                f"{path.name} lists sites but no samples, so it has no genotypes. Give the file "
                "that has the sample columns."
            )
        for site, alleles, pairs in _records(reader, len(names), path):
            for allele in sites.add(*site, alleles):
                calls.add(pairs, allele)
            advance(1)
    variants, packed = sites.table(), calls.finish(path)
    return Part(path, packed, pd.DataFrame({"individual": names}, dtype=object), variants)


def _records(
    reader: Any, n_samples: int, path: Path
) -> Iterator[tuple[tuple[str, str, int], list[str], np.ndarray | None]]:
    """Each site, its alleles, and its calls' allele numbers, (n_samples, 1 or 2), if it has any."""
    number, place = 1, ""
    try:
        for record in reader:
            # This comes first: on a line that stops before its alleles, cyvcf2's REF crashes.
            if not (fields := record.FORMAT):
                raise ValueError("it has no sample columns")
            site, pairs = (record.CHROM, record.ID or ".", record.POS), None
            alleles = [record.REF, *record.ALT]
            if "GT" in fields:
                pairs = record.genotype.array()[:, :-1]
                if len(pairs) != n_samples or pairs.max() >= len(alleles):
                    raise ValueError("a call names an allele that the site does not list")
                if pairs.shape[1] > 2:
                    raise InputError(
                        f"{path.name} has a call with more than two alleles at {site[0]}:"
                        f"{site[2]}. Only haploid and diploid calls can be read: drop that site."
                    )
            yield site, alleles, pairs
            number, place = number + 1, f", after {site[0]}:{site[2]},"
    except InputError:
        raise
    except Exception as error:
        cause = error if type(error) is ValueError else "it has too few fields, or an invalid one"
        raise damaged(path, f"record {number:,}{place} cannot be read, as {cause}") from error


class _Calls:
    """Collects variants' calls, and packs them a block at a time."""

    def __init__(self, n_samples: int, storage: Storage) -> None:
        self._block = np.empty((2, max(1, CALLS_AT_ONCE // max(1, n_samples)), n_samples), np.int16)
        self._alleles: list[int] = []
        self._sink = CallCollector(storage, n_samples)
        self._n_half = self._n_haploid = self._n_without_field = 0

    def add(self, pairs: np.ndarray | None, allele: int) -> None:
        slot = self._block[:, len(self._alleles)]
        if pairs is None:
            slot[:] = _MISSING
            self._n_without_field += 1
        else:
            slot[0], slot[1] = pairs[:, 0], pairs[:, 1] if pairs.shape[1] > 1 else _ABSENT
        self._alleles.append(allele)
        if len(self._alleles) == self._block.shape[1]:
            self._pack()

    def finish(self, path: Path) -> Packed:
        self._pack()
        packed = self._sink.finish()
        if self._n_without_field == packed.shape[0]:
            raise InputError(
                f"{path.name} has no genotypes: no site has a GT field. For dosages, make hard "
                "calls with `plink2 --vcf FILE dosage=DS --make-pgen`."
            )
        for count, noun, treatment in (
            (self._n_without_field, "variant", "without a GT field as missing"),
            (self._n_half, "half-missing call", "(such as 0/.) as missing"),
            (self._n_haploid, "haploid call", "as homozygous"),
        ):
            if count:
                notify(f"Read {counted(count, noun)} of {path.name} {treatment}.")
        return packed

    def _pack(self) -> None:
        first, second = self._block[:, : len(self._alleles)]
        haploid = second == _ABSENT
        np.copyto(second, first, where=haploid)
        alleles = np.array(self._alleles, dtype=np.int16)[:, None]
        counts = (first == alleles).view(np.int8) + (second == alleles).view(np.int8)
        first_missing, second_missing = first < 0, second < 0
        counts[first_missing | second_missing] = -1
        self._n_half += int(np.count_nonzero(first_missing != second_missing))
        self._n_haploid += int(np.count_nonzero(haploid & ~first_missing))
        self._sink.add(pack(counts))
        self._alleles.clear()


def _check_end(path: Path) -> None:
    """Refuse a file that is cut short. htslib would read what there is of it without an error."""
    start = read_bytes(path, count=16)
    if start.startswith(GZIP_SIGNATURE) and start[12:14] == b"BC":
        if read_bytes(path, -len(_BGZF_END)) != _BGZF_END:
            raise damaged(path, "it lacks bgzip's end-of-file marker")
    elif start.startswith(GZIP_SIGNATURE):
        try:
            with gzip.open(path) as file:
                while file.read(1 << 24):
                    pass
        except (OSError, EOFError, zlib.error) as error:
            raise damaged(path, error) from error
    elif start.startswith(b"##") and read_bytes(path, -1) != b"\n":
        fields = read_bytes(path, -(1 << 24)).rpartition(b"\n")[2].split(b"\t")
        last = fields[-1].split(b":")
        # Only a diploid call with all its fields shows that nothing was cut from it.
        alleles = last[0].replace(b"|", b"/").split(b"/")
        whole = len(fields) > _FIXED_FIELDS and len(alleles) == 2 and all(alleles)
        if not (whole and len(last) > fields[_FIXED_FIELDS - 1].count(b":")):
            raise damaged(path, "its last line stops short, without a line end")
