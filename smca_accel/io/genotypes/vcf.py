"""VCF and BCF files, through cyvcf2."""

import gzip
import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from itertools import islice
from math import inf
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smca_accel import progress
from smca_accel.data.genotypes import MOST_COPIES, Dosages, DosageScale
from smca_accel.data.packing import pack
from smca_accel.errors import InputError, counted, name_some, spell
from smca_accel.io.genotypes.parts import CALLS_AT_ONCE, UNSEEN_ALLELES, FileNotice, Part, Sites
from smca_accel.io.genotypes.storage import CallCollector, DosageCollector, Packed, Storage
from smca_accel.io.read_options import ReadOptions, library_for
from smca_accel.io.text import GZIP_SIGNATURE, damaged, read_bytes
from smca_accel.limits import LINE

# How htslib marks an allele that is missing, and the place of one that a shorter call lacks.
MISSING, ABSENT = -1, -2
DOSAGE_FIELDS = frozenset(["DS", "GP"])
_ROUNDING = 0.01
# Depths are slow to read, so without a filter only the first records and then a few are examined.
_FIRST_EXAMINED, _THEN_ONE_IN = 500, 200
_NOTICEABLE_SHARE, _LEAST_CALLS_TO_JUDGE = 0.005, 200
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


class VcfCalls:
    """Collects variants' calls, and packs them a block at a time.

    `ploidies` has each sample's. One that is below the cohort's has its counts scaled up.
    """

    def __init__(
        self,
        path: Path,
        options: ReadOptions,
        storage: Storage,
        ploidies: np.ndarray,
        use_dosages: bool,
    ) -> None:
        self._path, self._options, self._ploidies = path, options, ploidies
        self._ploidy, n_samples = int(ploidies.max()), len(ploidies)
        shape = max(1, CALLS_AT_ONCE // n_samples), n_samples
        self._block = np.empty((self._ploidy, *shape), np.int16)
        self._dosages = np.empty(shape, np.float32) if use_dosages else None
        self._alleles: list[int] = []
        self._tally: Counter[str] = Counter()
        limits = {"DP": options.min_depth, "GQ": options.min_genotype_quality}
        self._limits = {field: least for field, least in limits.items() if least is not None}
        self._calls, self._values = CallCollector(storage, n_samples), None
        if use_dosages or self._ploidy > 2:
            is_whole = not (use_dosages or (self._ploidy % ploidies).any())
            self._values = DosageCollector(storage, n_samples, DosageScale(self._ploidy, is_whole))

    def add(self, record: Any, fields: list[str], alleles: list[str], numbers: list[int]) -> None:
        """Add a variant for each allele in `numbers`. A call of an unseen allele is missing."""
        calls = self._checked_calls(record, len(alleles)) if "GT" in fields else None
        poor = self._poor(record, fields) if self._limits else None
        if calls is not None and not UNSEEN_ALLELES.isdisjoint(alleles):
            unseen = [number for number, allele in enumerate(alleles) if allele in UNSEEN_ALLELES]
            calls[np.isin(calls, unseen).any(axis=1)] = MISSING
        if poor is not None and calls is not None:
            calls[poor] = MISSING
        elif calls is not None and "DP" in fields:
            self._examine_depths(record, calls)
        if has_dosages := not DOSAGE_FIELDS.isdisjoint(fields):
            self._tally["with dosages"] += 1
        for allele in numbers:
            slot = self._block[:, len(self._alleles)]
            if calls is None:
                slot[:] = MISSING
                self._tally["empty"] += not (has_dosages and self._dosages is not None)
            elif calls.shape[1] == self._ploidy:
                slot[:] = calls.T
            else:
                slot[: calls.shape[1]], slot[calls.shape[1] :] = calls.T, ABSENT
            if self._dosages is not None:
                values = self._dosages[len(self._alleles)]
                values[:] = self._dosages_of(record, fields, allele) if has_dosages else np.nan
                values[poor if poor is not None else []] = np.nan
            self._alleles.append(allele)
            if len(self._alleles) == self._block.shape[1]:
                self._pack()

    def finish(self) -> tuple[Packed, Dosages | None]:
        self._pack()
        packed, dosages = self._values.finish() if self._values else (self._calls.finish(), None)
        if self._tally["empty"] == packed.shape[0]:
            cause = ", or DS or GP."
            if self._tally["with dosages"]:
                cause = f", and {spell('dosages=False')} was given."
            raise InputError(f"{self._path.name} has no genotypes: no site has a GT field{cause}")
        return packed, dosages

    def _checked_calls(self, record: Any, n_alleles: int) -> np.ndarray:
        """Return the calls' allele numbers, as (n_samples, at most the ploidy)."""
        calls = record.genotype.array()[:, :-1]
        if len(calls) != len(self._ploidies) or calls.max() >= n_alleles:
            raise ValueError("a call names an allele that the site does not list")
        if calls.shape[1] > self._ploidy:
            too_long = calls[:, self._ploidy] != ABSENT
            self._tally["stray"] += int(np.count_nonzero(too_long & (calls.max(axis=1) >= 0)))
            calls[too_long] = MISSING
            return calls[:, : self._ploidy]
        return calls

    def _poor(self, record: Any, fields: list[str]) -> np.ndarray | None:
        """Mark the calls below the least depth or quality. One without the figure passes."""
        poor = None
        for field, least in self._limits.items():
            if field in fields:
                values = _numbers(record, field)[:, 0]
                low = (values >= 0) & (values < least)
                self._tally[f"with {field}"] += 1
                self._tally[f"low {field}"] += int(np.count_nonzero(low))
                poor = low if poor is None else poor | low
        return poor

    def _examine_depths(self, record: Any, calls: np.ndarray) -> None:
        self._tally["with depths"] += 1
        if (number := self._tally["with depths"]) < _FIRST_EXAMINED or number % _THEN_ONE_IN == 0:
            reference = calls.max(axis=1) == 0
            self._tally["examined"] += int(np.count_nonzero(reference))
            self._tally["unread"] += int(
                np.count_nonzero(_numbers(record, "DP")[reference, 0] == 0)
            )

    def _dosages_of(self, record: Any, fields: list[str], allele: int) -> np.ndarray | float:
        if allele > len(record.ALT):
            return np.nan
        if "DS" in fields:
            values = _numbers(record, "DS")
            values = values[:, allele - 1] if allele <= values.shape[1] else np.nan * values[:, 0]
        else:
            values = _expected_copies(
                _numbers(record, "GP"), allele, len(record.ALT) + 1, self._ploidy
            )
        if (np.abs(values - self._ploidy / 2) > self._ploidy / 2 + _ROUNDING).any():
            raise InputError(
                f"{self._path.name} has a dosage outside 0 to {self._ploidy} at {record.CHROM}:"
                f"{record.start + 1}. Correct it, or give {spell('dosages=False')}."
            )
        return values

    def _pack(self) -> None:
        block, alleles = self._block[:, : len(self._alleles)], np.array(self._alleles, np.int16)
        counts, lengths, n_missing = (np.zeros(block.shape[1:], np.int8) for _ in range(3))
        for slot in block:
            counts += (slot == alleles[:, None]).view(np.int8)
            lengths += (slot != ABSENT).view(np.int8)
            n_missing += (slot == MISSING).view(np.int8)
        missing, haploid = n_missing > 0, lengths == 1
        stray = ~(missing | haploid | (lengths == self._ploidies))
        self._tally["half"] += int(np.count_nonzero(missing & (n_missing < lengths)))
        self._tally["haploid"] += int(np.count_nonzero(haploid & ~missing))
        self._tally["stray"] += int(np.count_nonzero(stray))
        missing |= stray
        self._tally["missing"] += int(np.count_nonzero(missing))
        self._tally["reference"] += int(np.count_nonzero((counts == 0) & ~missing))
        if self._values is None:
            counts <<= haploid.view(np.int8)
            counts[missing] = -1
            self._calls.add(pack(counts))
        else:
            lengths = np.where(missing, self._ploidies, lengths)
            values = np.where(missing, np.nan, counts)
            if self._dosages is not None:
                dosages = self._dosages[: len(alleles)]
                values = np.where(np.isnan(dosages), values, dosages)
                # Some files give a haploid call its dosage on the diploid scale already.
                on_full_scale = (values > lengths + _ROUNDING).any(axis=1, keepdims=True)
                lengths = np.where(on_full_scale & ~np.isnan(dosages), self._ploidy, lengths)
            self._values.add(np.clip(values * (self._ploidy / lengths), 0, self._ploidy))
        self._alleles.clear()

    def notices(self, n_variants: int) -> Iterator[FileNotice]:
        tally = self._tally
        for count, noun, treatment in (
            (tally["empty"], "variant", "without a GT field as missing"),
            (tally["half"], "half-missing call", "(such as 0/.) as missing"),
            (tally["haploid"], "haploid call", "as homozygous"),
            (tally["stray"], "call", "with an unusual number of alleles as missing"),
        ):
            if count:
                yield FileNotice(f"Read {{count}} of {{files}} {treatment}.", count, noun)
        if n_lower := int(np.count_nonzero(self._ploidies < self._ploidy)):
            # Every file has the same samples, so their number is not summed.
            yield FileNotice(
                f"Read {counted(n_lower, 'sample')} of {{files}} of lower ploidy as if they had "
                f"{self._ploidy} copies."
            )
        for field, option in ("DP", "min_depth"), ("GQ", "min_genotype_quality"):
            if field in self._limits:
                effect = "made {count} of {files} missing"
                if not tally[f"with {field}"]:
                    effect = f"had no effect on {{files}}, with no {field} field"
                yield FileNotice(f"{spell(option)} {effect}.", tally[f"low {field}"], "call")
        if self._dosages is not None:
            return
        if tally["with dosages"] and self._options.dosages is None:
            yield FileNotice(
                "Read the hard calls of {files}. To use the dosages instead, give "
                f"{spell('dosages=True')}."
            )
        if tally["unread"] > _NOTICEABLE_SHARE * tally["examined"]:
            yield FileNotice(
                "About {share} of the reference calls of {files} have no reads (DP is 0), so "
                "components may show sequencing depth. To make them missing, give "
                f"{spell('min_depth')}, such as 1.",
                tally["unread"],
                total=tally["examined"],
            )
        n_calls = n_variants * len(self._ploidies)
        if (
            not tally["reference"]
            and tally["missing"] > 0.02 * n_calls
            and n_calls >= _LEAST_CALLS_TO_JUDGE
        ):
            yield FileNotice(
                "There is no reference call (0/0) at all in {files}, and {share} of the calls are "
                "missing. Merging files that each list one sample's variants does that, and the "
                "gaps are then mostly reference calls. Call the samples jointly, or merge them "
                "with `bcftools merge --missing-to-ref`.",
                tally["missing"],
                total=n_calls,
            )


def _numbers(record: Any, field: str) -> np.ndarray:
    """Return a field as (n_samples, n_values). One that the header does not declare is text."""
    values = record.format(field)
    if values.dtype.kind == "f":  # htslib's gaps are signalling NaNs, which upset NumPy
        return np.where(np.isnan(values), np.nan, values)
    if values.dtype.kind in "iu":
        return values
    cells = [
        ["nan" if part in (".", "") else part for part in cell.split(",")]
        for cell in values.astype(str)
    ]
    width = max(map(len, cells))
    return np.array([cell + ["nan"] * (width - len(cell)) for cell in cells], dtype=np.float32)


def _expected_copies(
    probabilities: np.ndarray, allele: int, n_alleles: int, ploidy: int
) -> np.ndarray:
    """Return the dosages of one allele, from the genotypes' probabilities in VCF's order."""
    if np.nanmax(probabilities, initial=0) > 1 + _ROUNDING:  # on the Phred scale, as in VCF 4.2
        probabilities = 10 ** (-probabilities / 10)
    if n_alleles == 2:
        copies = np.arange(probabilities.shape[1])
    elif ploidy == 2 and probabilities.shape[1] == n_alleles * (n_alleles + 1) // 2:
        copies = (np.array(np.tril_indices(n_alleles)) == allele).sum(axis=0)
    else:
        raise ValueError("its GP field does not have one value for each diploid genotype")
    probabilities = np.nan_to_num(probabilities)
    totals = probabilities.sum(axis=1)
    return probabilities @ copies / np.where(totals > 0, totals, np.nan)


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
