"""VCF and BCF files, through cyvcf2."""

import gzip
import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from itertools import islice
from math import inf
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smca_accel import progress
from smca_accel.data.dosages import MOST_COPIES
from smca_accel.errors import InputError, counted, name_some
from smca_accel.io.genotypes.parts import CALLS_AT_ONCE, Part
from smca_accel.io.genotypes.sites import Sites
from smca_accel.io.genotypes.storage import Storage
from smca_accel.io.genotypes.vcf_calls import ABSENT, DOSAGE_FIELDS, MISSING, VcfCalls
from smca_accel.io.read_options import ReadOptions, library_for
from smca_accel.io.text import GZIP_SIGNATURE, damaged, read_bytes
from smca_accel.limits import LINE

SUFFIXES = (".vcf", ".vcf.gz", ".vcf.bgz", ".bcf")
_SIGNATURES = (b"##fileformat=VCF", b"BCF\x02")
# The empty block that closes every file from bgzip.
_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_FIXED_FIELDS = 9
_CONTIG = re.compile(r"^##contig=<ID=([^,>]+)", re.MULTILINE)
_LEAST_SURVEYED, _MOST_SURVEYED = 20, 200
# A fragmented assembly can declare millions of contigs.
_MOST_OTHER_LINES = 30_000_000
_NO_HTSLIB_MESSAGES = 0


def looks_like(path: Path) -> bool:
    with suppress(InputError, zlib.error):
        start = read_bytes(path, count=4096)
        if start.startswith(GZIP_SIGNATURE):
            start = zlib.decompressobj(wbits=31).decompress(start, 64)
        return start.startswith(_SIGNATURES)
    return False


def read_vcf(path: Path, options: ReadOptions, storage: Storage) -> Part:
    """Read the calls or the dosages, as copies of the alternate allele."""
    _check_end(path)
    _check_start(path)
    with closing(_opened(path)) as reader:
        names, header = reader.samples, reader.raw_header
        if not names:
            raise InputError(
                f"{path.name} lists sites but no samples, so it has no genotypes. Give the file "
                "that has the sample columns."
            )
        ploidies, lacks_calls = _survey(reader, len(names), path)
    use_dosages = lacks_calls if options.dosages is None else options.dosages
    sites, calls = Sites(path, options), VcfCalls(path, options, storage, ploidies, use_dosages)

    def add(record: Any, fields: list[str]) -> None:
        alleles, passed = [record.REF, *record.ALT], record.FILTER is None
        # POS has only 32 bits.
        site = record.CHROM, record.ID or ".", record.start + 1
        if numbers := sites.add(*site, alleles, passed, record.end):
            calls.add(record, fields, alleles, numbers)
        advance(1)

    with closing(_opened(path)) as reader, progress.task(f"Reading {path.name}") as advance:
        _visit(reader, add, path)
    variants, (packed, dosages) = sites.table(), calls.finish()
    samples, contigs = pd.DataFrame({"individual": names}, dtype=object), _CONTIG.findall(header)
    notices = [*sites.notices(), *calls.notices(len(variants))]
    return Part(
        path, packed, samples, variants, dosages, "##source=PLINK" in header, contigs, notices
    )


def _opened(path: Path) -> Any:
    cyvcf2 = library_for(path, "cyvcf2", "vcf")
    with suppress(AttributeError):  # an older cyvcf2 only prints more
        cyvcf2.cyvcf2.set_htslib_log_level(_NO_HTSLIB_MESSAGES)
    try:
        # An absolute path, which htslib cannot take for a URL.
        reader = cyvcf2.VCF(str(path.absolute()))
        _ = reader.samples, reader.raw_header
    except Exception as error:  # cyvcf2 raises the base class
        if repeated := _repeated_samples(path):
            raise InputError(
                f"{path.name} names {counted(len(repeated), 'sample')} more than once: "
                f"{name_some(repeated)}. Give each a name of its own, with `bcftools reheader -s`."
            ) from error
        raise InputError(
            f"{path.name} has no valid VCF header. It must start with ##fileformat=VCF, and end "
            "with a #CHROM line separated by tabs."
        ) from error
    return reader


def _repeated_samples(path: Path) -> list[str]:
    opener: Any = gzip.open if read_bytes(path, count=2) == GZIP_SIGNATURE else open
    with suppress(OSError, EOFError, zlib.error), opener(path, "rt", errors="replace") as file:
        line = next((line for line in file if not line.startswith("##")), "")
        counts = Counter(line.rstrip("\r\n").split("\t")[_FIXED_FIELDS:])
        return [name for name, count in counts.items() if count > 1]
    return []


def _visit(records: Iterable[Any], action: Callable[[Any, list[str]], None], path: Path) -> None:
    """Call `action` with each record and the names of its fields, and name one that is damaged."""
    number, last = 1, None
    try:
        for record in records:
            # This comes first: on a line that stops before its alleles, cyvcf2's REF crashes.
            if not (fields := record.FORMAT):
                raise ValueError("it has no sample columns")
            action(record, fields)
            number, last = number + 1, record
    except InputError:
        raise
    except Exception as error:
        cause = error if type(error) is ValueError else "it has too few fields, or an invalid one"
        place = "" if last is None else f", after {last.CHROM}:{last.start + 1},"
        raise damaged(path, f"record {number:,}{place} cannot be read, as {cause}") from error


def _survey(reader: Any, n_samples: int, path: Path) -> tuple[np.ndarray, bool]:
    """From the first records, find each sample's ploidy, and whether only dosages are complete."""
    tallies, lacking = np.zeros((n_samples, MOST_COPIES + 2), dtype=int), []

    def look(record: Any, fields: list[str]) -> None:
        has_dosages = not DOSAGE_FIELDS.isdisjoint(fields)
        if "GT" not in fields:
            return lacking.append(has_dosages)
        if len(calls := record.genotype.array()[:, :-1]) == n_samples:
            lengths, called = (calls != ABSENT).sum(axis=1), (calls != MISSING).all(axis=1)
            tallies[called, np.minimum(lengths[called], MOST_COPIES + 1)] += 1
            if has_dosages and not called.all() and "DS" in fields:
                lacking.append(str(record.format("DS")[~called].ravel()[0]) not in ("nan", "."))

    _visit(
        islice(reader, max(_LEAST_SURVEYED, min(_MOST_SURVEYED, CALLS_AT_ONCE // n_samples))),
        look,
        path,
    )
    # A sample with few calls to judge by has the ploidy of most.
    tallies = tallies[:, 2:]
    usual = tallies.sum(axis=0).argmax()
    ploidies = 2 + np.where(tallies.max(axis=1) > 2, tallies.argmax(axis=1), usual)
    if ploidies.max() > MOST_COPIES:
        raise InputError(
            f"{path.name} has calls of over {MOST_COPIES} alleles, as pooled samples do. Give the "
            "allele frequencies as a table, for a PCA."
        )
    return ploidies, any(lacking)


def _check_end(path: Path) -> None:
    """Refuse a file that is cut short. htslib would read what there is of it without an error."""
    start = read_bytes(path, count=16)
    if start.startswith(GZIP_SIGNATURE) and start[12:14] == b"BC":
        if read_bytes(path, -len(_BGZF_END)) != _BGZF_END:
            raise damaged(path, "it lacks bgzip's end-of-file marker")
    elif start.startswith(GZIP_SIGNATURE):
        try:
            with gzip.open(path) as file:
                _check_lines(file, path)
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


def _check_start(path: Path) -> None:
    """Refuse an enormous line in the header or the first records. htslib would hold all of it."""
    opener: Any = gzip.open if read_bytes(path, count=2) == GZIP_SIGNATURE else open
    with suppress(OSError, EOFError, zlib.error), opener(path, "rb") as file:
        if not file.read(3).startswith(b"BCF"):
            _check_lines(file, path, _LEAST_SURVEYED)


def _check_lines(file: Any, path: Path, n_records: float = inf) -> None:
    limit, n_others = LINE.value, 0
    while n_records > 0 and (line := file.readline(limit + 1)):
        if len(line) > limit:
            raise LINE.refusal(f"{path.name} has a line that is")
        if b"\t" in line:
            n_records -= 1
        elif (n_others := n_others + 1) > _MOST_OTHER_LINES:
            raise damaged(path, f"it has over {_MOST_OTHER_LINES:,} lines that are no records")
