"""VCF and BCF files, through cyvcf2."""

import gzip
import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smca_accel import progress
from smca_accel.data.genotypes import MOST_COPIES, Dosages, DosageScale
from smca_accel.data.numbers import ratio
from smca_accel.data.packing import pack
from smca_accel.errors import InputError, counted, name_some, spell
from smca_accel.io.genotypes import likelihoods
from smca_accel.io.genotypes.parts import CALLS_AT_ONCE, UNSEEN_ALLELES, FileNotice, Part, Sites
from smca_accel.io.genotypes.storage import CallCollector, DosageCollector, Packed, Storage
from smca_accel.io.genotypes.vcf_checks import FIXED_FIELDS, check_vcf
from smca_accel.io.read_options import ReadOptions, library_for
from smca_accel.io.text import GZIP_SIGNATURE, damaged, glimpse, read_bytes

# How htslib marks an allele that is missing, and the place of one that a shorter call lacks.
MISSING, ABSENT = -1, -2
DOSAGE_FIELDS, LIKELIHOOD_FIELDS = frozenset(["DS", "HDS", "GP"]), frozenset(["PL", "GL"])
_PREFERRED = "DS", "HDS", "GP", "GL", "PL"
_ROUNDING = 0.01
# Depths are slow to read, so without a filter only the first records and then a few are examined.
_FIRST_EXAMINED, _THEN_ONE_IN = 500, 200
_NOTICEABLE_SHARE, _LEAST_CALLS_TO_JUDGE = 0.005, 200
SUFFIXES = (".vcf", ".vcf.gz", ".vcf.bgz", ".bcf")
_SIGNATURES = ("##fileformat=VCF", "BCF\x02")
_CONTIG = re.compile(r"^##contig=<ID=([^,>]+)", re.MULTILINE)
_PHASE_PREFIX = re.compile(r"\t[|/][\d.]")
_LEAST_SURVEYED, _MOST_SURVEYED = 20, 200
_NO_HTSLIB_MESSAGES = 0


class _OnFullScaleError(InputError):
    """A haploid DS is over 1, so earlier ones should not have been doubled."""


class VcfCalls:
    """Collects variants' calls, and packs them a block at a time.

    `ploidies` has each sample's. One that is below the cohort's has its counts scaled up. Its DS
    is scaled too, unless the file has that `on_full_scale` already. `sources` are the fields that
    take the place of GT.
    """

    def __init__(
        self,
        path: Path,
        options: ReadOptions,
        storage: Storage,
        ploidies: np.ndarray,
        sources: frozenset[str],
        on_full_scale: bool,
    ) -> None:
        self._sources, self._on_full_scale, use_dosages = sources, on_full_scale, bool(sources)
        # For the block's variants: whether the dosages are a DS, and any likelihoods by variant.
        self._from_ds: list[bool] = []
        self._likelihoods: dict[int, np.ndarray] = {}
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
        self._tally["with dosages"] += not DOSAGE_FIELDS.isdisjoint(fields)
        source = next((name for name in _PREFERRED if name in self._sources and name in fields), "")
        for allele in numbers:
            slot = self._block[:, len(self._alleles)]
            if calls is None:
                slot[:] = MISSING
                self._tally["empty"] += not source
            elif calls.shape[1] == self._ploidy:
                slot[:] = calls.T
            else:
                slot[: calls.shape[1]], slot[calls.shape[1] :] = calls.T, ABSENT
            if self._dosages is not None:
                values = self._dosages[len(self._alleles)]
                values[:] = self._dosages_of(record, source, allele)
                values[poor if poor is not None else []] = np.nan
                self._from_ds.append(source == "DS")
            self._alleles.append(allele)
            if len(self._alleles) == self._block.shape[1]:
                self._pack()

    def finish(self) -> tuple[Packed, Dosages | None]:
        self._pack()
        packed, dosages = self._values.finish() if self._values else (self._calls.finish(), None)
        if self._tally["empty"] == packed.shape[0]:
            cause = ", or DS, GP, PL or GL."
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

    def _dosages_of(self, record: Any, field: str, allele: int) -> np.ndarray | float:
        """Return a DS as it is, or another dosage on the cohort's scale. Likelihoods give 0."""
        if not field or allele > len(record.ALT):
            return np.nan
        values, n_alleles = _numbers(record, field), len(record.ALT) + 1
        if field in LIKELIHOOD_FIELDS:
            logs = values if field == "GL" else np.where(values >= 0, values / -10, np.nan)
            chances = 10.0 ** (logs - np.fmax.reduce(logs, axis=1, keepdims=True))
            self._likelihoods[len(self._alleles)] = _by_copies(
                chances, allele, n_alleles, self._ploidy
            )
            return 0.0
        if field == "DS":
            values = values[:, allele - 1] if allele <= values.shape[1] else np.nan * values[:, 0]
        elif field == "HDS":  # one value for each haplotype
            if n_alleles > 2:
                return np.nan
            values = (
                self._ploidy * ratio(np.nansum(values, axis=1), (~np.isnan(values)).sum(axis=1))
                + 0 * values[:, 0]
            )
        else:
            values = self._ploidy * _expected_share(values, allele, n_alleles, self._ploidy)
        if (np.abs(values - self._ploidy / 2) > self._ploidy / 2 + _ROUNDING).any():
            raise InputError(
                f"{self._path.name} has a dosage outside 0 to {self._ploidy} at {record.CHROM}:"
                f"{record.start + 1}. Correct it, or give {spell('dosages=False')}."
            )
        return values

    def _with_dosages(self, counts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Replace a block's `counts`, which are on the cohort's scale, wherever it has dosages."""
        assert self._dosages is not None
        dosages = self._dosages[: len(counts)]
        if rows := list(self._likelihoods):
            dosages[rows] += likelihoods.expected_dosages(
                np.stack([*self._likelihoods.values()], 1)
            )
            # A call that its own likelihoods do not support is none.
            counts[rows] = np.nan
            self._tally["with likelihoods"] += len(rows)
        short = (
            np.array(self._from_ds, dtype=bool)[:, None] & (lengths < self._ploidy) & (dosages > 0)
        )
        # Some files give a haploid call its dosage on the diploid scale already.
        if not self._on_full_scale and (short & (dosages > lengths + _ROUNDING)).any():
            if self._tally["scaled"]:
                raise _OnFullScaleError
            self._on_full_scale = True
        if not self._on_full_scale:
            self._tally["scaled"] += int(np.count_nonzero(short))
            dosages = np.where(short, dosages * (self._ploidy / lengths), dosages)
        self._from_ds.clear()
        self._likelihoods.clear()
        return np.where(np.isnan(dosages), counts, dosages)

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
            values = np.where(missing, np.nan, counts * (self._ploidy / lengths))
            if self._dosages is not None:
                values = self._with_dosages(values, lengths)
            self._values.add(np.clip(values, 0, self._ploidy))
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
        if tally["with likelihoods"]:
            yield likelihoods.NOTICE
        elif self._options.likelihoods:
            yield FileNotice(
                f"{spell('likelihoods=True')} had no effect on {{files}}, with no PL or GL field."
            )
        if self._options.dosages and not (tally["with dosages"] or tally["with likelihoods"]):
            yield FileNotice(
                f"{spell('dosages=True')} had no effect on {{files}}, with no DS, HDS or GP field."
            )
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


def _expected_share(
    probabilities: np.ndarray, allele: int, n_alleles: int, ploidy: int
) -> np.ndarray:
    """Return the share of each call's copies that are one allele, from the field GP."""
    if np.nanmax(probabilities, initial=0) > 1 + _ROUNDING:  # on the Phred scale, as in VCF 4.2
        probabilities = 10 ** (-probabilities / 10)
    shares = _shares_of_genotypes(probabilities, allele, n_alleles, ploidy)
    totals = np.nansum(probabilities, axis=1)
    return np.nansum(probabilities * shares, axis=1) / np.where(totals > 0, totals, np.nan)


def _by_copies(chances: np.ndarray, allele: int, n_alleles: int, ploidy: int) -> np.ndarray:
    """Return the likelihoods of 0, 1 and 2 copies of one allele. Each is its best genotype's."""
    if ploidy != 2 or chances.shape[1] > n_alleles * (n_alleles + 1) // 2:
        raise InputError(
            "Genotype likelihoods are read only for haploid and diploid calls. Give a file with GT "
            "or DS, and read those."
        )
    shares = _shares_of_genotypes(chances, allele, n_alleles, ploidy)
    return np.array(
        [
            np.fmax.reduce(np.where(shares == share, chances, np.nan), axis=1)
            for share in (0, 0.5, 1)
        ]
    )


def _shares_of_genotypes(
    values: np.ndarray, allele: int, n_alleles: int, ploidy: int
) -> np.ndarray:
    """Return the allele's share of the genotype that each value is for, in VCF's order.

    A sample's number of values shows its ploidy.
    """
    n_values, places = (~np.isnan(values)).sum(axis=1, keepdims=True), np.arange(values.shape[1])
    if n_alleles == 2:
        return places / np.maximum(n_values - 1, 1)
    diploid = (np.array(np.tril_indices(n_alleles)) == allele).mean(axis=0)
    if ploidy != 2 or not np.isin(n_values, (0, n_alleles, len(diploid))).all():
        raise ValueError("a field does not have one value for each haploid or diploid genotype")
    return np.where(n_values == n_alleles, places == allele, np.resize(diploid, len(places)))


def looks_like(path: Path) -> bool:
    return glimpse(path).startswith(_SIGNATURES)


def read_vcf(path: Path, options: ReadOptions, storage: Storage) -> Part:
    """Read the calls or the dosages, as copies of the alternate allele."""
    check_vcf(path)
    with closing(_opened(path)) as reader:
        names, header = reader.samples, reader.raw_header
        if not names:
            raise InputError(
                f"{path.name} lists sites but no samples, so it has no genotypes. Give the file "
                "that has the sample columns."
            )
        ploidies, sources = _survey(reader, len(names), path)
    if options.likelihoods:
        sources = LIKELIHOOD_FIELDS
    elif options.dosages is not None:
        sources = (sources or DOSAGE_FIELDS) if options.dosages else frozenset()
    collector = partial(VcfCalls, path, options, storage, ploidies, sources)
    try:
        variants, packed, dosages, notices = _read_records(path, options, collector(False))
    except _OnFullScaleError:
        variants, packed, dosages, notices = _read_records(path, options, collector(True))
    samples, contigs = pd.DataFrame({"individual": names}, dtype=object), _CONTIG.findall(header)
    return Part(
        path, packed, samples, variants, dosages, "##source=PLINK" in header, contigs, notices
    )


def _read_records(
    path: Path, options: ReadOptions, calls: VcfCalls
) -> tuple[pd.DataFrame, Packed, Dosages | None, list[FileNotice]]:
    sites = Sites(path, options)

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
    return variants, packed, dosages, [*sites.notices(), *calls.notices(len(variants))]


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
        counts = Counter(line.rstrip("\r\n").split("\t")[FIXED_FIELDS:])
        return [name for name, count in counts.items() if count > 1]
    return []


def _visit(records: Iterable[Any], action: Callable[[Any, list[str]], None], path: Path) -> None:
    """Call `action` with each record and the names of its fields, and name one that is damaged."""
    number, last = 1, None
    try:
        for record in records:
            # This comes first: on a line that stops before its alleles, cyvcf2's REF crashes.
            if not (fields := record.FORMAT) and not _has_empty_samples(record):
                raise ValueError("it has no sample columns")
            action(record, fields)
            number, last = number + 1, record
    except InputError:
        raise
    except Exception as error:
        if _PHASE_PREFIX.search(start := glimpse(path, 1 << 22)) and start[12:20] >= "=VCFv4.4":
            raise InputError(
                f"{path.name} puts | or / before a call's first allele, as VCF 4.4 allows for "
                "phasing, and this htslib cannot read that. Remove the marks, with "
                "`sed -E '/^#/!s,\\t[|/],\\t,g'`."
            ) from error
        cause = error if type(error) is ValueError else "it has too few fields, or an invalid one"
        place = "" if last is None else f", after {last.CHROM}:{last.start + 1},"
        raise damaged(path, f"record {number:,}{place} cannot be read, as {cause}") from error


def _has_empty_samples(record: Any) -> bool:
    """Return whether a record without fields has the FORMAT ".", and is not cut short."""
    return str(record).count("\t") >= FIXED_FIELDS


def _survey(reader: Any, n_samples: int, path: Path) -> tuple[np.ndarray, frozenset[str]]:
    """From the first records, find each sample's ploidy, and the fields to read besides GT."""
    tallies, lacking = np.zeros((n_samples, MOST_COPIES + 2), dtype=int), []
    seen: set[str] = set()

    def look(record: Any, fields: list[str]) -> None:
        seen.update(fields)
        dosage = next((name for name in _PREFERRED[:3] if name in fields), None)
        if "GT" not in fields:
            return lacking.append(dosage is not None)
        if len(calls := record.genotype.array()[:, :-1]) == n_samples:
            lengths, called = (calls != ABSENT).sum(axis=1), (calls != MISSING).all(axis=1)
            tallies[called, np.minimum(lengths[called], MOST_COPIES + 1)] += 1
            if dosage and not called.all():
                values = _numbers(record, dosage)[~called]
                # Equal probabilities are what some programs write for no call.
                says = np.fmax.reduce(values, axis=1) > (
                    np.fmin.reduce(values, axis=1) + _ROUNDING if dosage == "GP" else -1
                )
                lacking.append(says.any())

    _visit(
        islice(reader, max(_LEAST_SURVEYED, min(_MOST_SURVEYED, CALLS_AT_ONCE // n_samples))),
        look,
        path,
    )
    sources = DOSAGE_FIELDS if any(lacking) else frozenset()
    if not (sources or tallies.any()) and seen & LIKELIHOOD_FIELDS:
        sources = LIKELIHOOD_FIELDS
    # A sample with few calls to judge by has the ploidy of most.
    tallies = tallies[:, 2:]
    usual = tallies.sum(axis=0).argmax()
    ploidies = 2 + np.where(tallies.max(axis=1) > 2, tallies.argmax(axis=1), usual)
    if ploidies.max() > MOST_COPIES:
        raise InputError(
            f"{path.name} has calls of over {MOST_COPIES} alleles, as pooled samples do. Give the "
            "allele frequencies as a table, for a PCA."
        )
    return ploidies, sources
