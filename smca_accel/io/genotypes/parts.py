"""The calls of one genotype file, and how those of one or several files become a cohort."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from smca_accel.data.chromosomes import (
    AUTOSOME_COUNT,
    HUMAN_AUTOSOMES,
    factorized,
    has_places,
    likely_autosome_count,
)
from smca_accel.data.genotypes import Dosages, DosageScale, Genotypes, map_counts
from smca_accel.data.labels import make_unique
from smca_accel.data.packing import take_packed_samples
from smca_accel.data.stored_calls import StoredCalls
from smca_accel.errors import InputError, Rank, counted, name_some, notify, spell
from smca_accel.io.genotypes.storage import CallCollector, Packed, Storage
from smca_accel.io.read_options import ReadOptions
from smca_accel.qc.autosomes import with_autosomes_checked

BIM_FIELDS = ["chromosome", "id", "centimorgans", "position", "allele1", "allele2"]
BIM_NUMBERS = {"centimorgans": np.float64, "position": np.int64}
CALLS_AT_ONCE = 1 << 21
# In a gVCF these stand for any allele that was not seen.
UNSEEN_ALLELES = frozenset(["<NON_REF>", "<*>", "<X>"])


class FileNotice(NamedTuple):
    """Something that a reader found. Files whose notices have the same text share one notice."""

    # A template with any of {files}, {count}, {names} and {share}.
    text: str
    # How many `noun`s it applies to, which ones, and out of how many.
    number: int = 0
    noun: str = ""
    names: Sequence[str] = ()
    total: int = 1


def notify_once(notices_of_files: Iterable[tuple[Path, Iterable[FileNotice]]]) -> None:
    """Give each kind of notice once, with the sum of its counts over the files."""
    kinds = defaultdict(list)
    for path, notices in notices_of_files:
        for notice in notices:
            kinds[notice.text].append((path.name, notice))
    for text, found in kinds.items():
        files, alike = zip(*found, strict=True)
        count = sum(notice.number for notice in alike)
        notify(
            text.format(
                files=f"{len(files)} files ({name_some(files, 2)})" if files[1:] else files[0],
                count=counted(count, alike[0].noun),
                names=name_some([name for notice in alike for name in notice.names]),
                share=f"{count / sum(notice.total for notice in alike):.0%}",
            )
        )


class Part(NamedTuple):
    """The calls of one file. Its samples and variants get their unique names in `joined`."""

    path: Path
    packed: Packed
    samples: pd.DataFrame
    variants: pd.DataFrame
    dosages: Dosages | None = None
    # Whether the numbers after the last autosome can stand for X, Y, XY and MT.
    has_plink_codes: bool = True
    # Those that the file declares, whether it has variants on them or not.
    chromosomes: Sequence[str] = ()
    notices: Sequence[FileNotice] = ()


def joined(parts: list[Part], storage: Storage, n_autosomes: int | None = None) -> Genotypes:
    """Join the variants of the parts in order, with the samples in the order of the first."""
    notify_once((part.path, part.notices) for part in parts)
    first = parts[0]
    if len({"id" in part.variants for part in parts}) > 1:
        raise InputError("A file without variant IDs cannot be joined to other formats.")
    variants, orders = first.variants, [None, *(_order_of(first, part) for part in parts[1:])]
    if parts[1:]:
        variants = pd.concat([part.variants for part in parts], ignore_index=True)
        if "end" in variants:
            variants["end"] = variants["end"].fillna(variants["position"]).astype(np.int64)
    variants = _with_autosome_count(_named_variants(variants), parts, n_autosomes)
    scale, dosages, n_samples = _common_scale(parts), None, len(first.samples)
    if scale is not None:
        digits = [_digits(part, scale, storage) for part in parts]
        dosages = Dosages(scale, _stacked(digits, orders, storage, n_samples))
    packed = _stacked([part.packed for part in parts], orders, storage, n_samples)
    cohort = _without_excluded(Genotypes(packed, _named_samples(first), variants, dosages))
    return with_autosomes_checked(cohort) if n_autosomes is None else cohort


def _stacked(
    parts: list[Packed], orders: list[np.ndarray | None], storage: Storage, n_samples: int
) -> np.ndarray | StoredCalls:
    if storage.has_room:
        pairs = zip(map(_in_memory, parts), orders, strict=True)
        held = [
            calls if order is None else take_packed_samples(calls, order) for calls, order in pairs
        ]
        return np.concatenate(held) if parts[1:] else held[0]
    files = zip(map(storage.file_of, parts), orders, strict=True)
    return storage.stored(
        [f if order is None else f.take_samples(order) for f, order in files], n_samples
    )


def _in_memory(packed: Packed) -> np.ndarray:
    return packed if isinstance(packed, np.ndarray) else packed.mapped()


def _common_scale(parts: list[Part]) -> DosageScale | None:
    scales = [part.dosages.scale for part in parts if part.dosages]
    if not scales:
        return None
    ploidies = {part.dosages.scale.ploidy if part.dosages else 2: part.path.name for part in parts}
    if len(ploidies) > 1:
        found = ", ".join(f"{ploidy} in {name}" for ploidy, name in ploidies.items())
        raise InputError(f"The files differ in their ploidy: {found}. Join only those that agree.")
    return DosageScale(scales[0].ploidy, all(scale.is_whole for scale in scales))


def _digits(part: Part, scale: DosageScale, storage: Storage) -> Packed:
    """Return a part's dosages on the scale of the whole cohort."""
    if part.dosages and part.dosages.scale == scale:
        return part.dosages.digits
    dosages = part.dosages and replace(part.dosages, digits=_in_memory(part.dosages.digits))
    cohort = Genotypes(_in_memory(part.packed), part.samples, part.variants, dosages)
    sink = CallCollector(storage, len(part.samples))
    for digits in map_counts(lambda _, values: scale.digits(values), cohort):
        sink.add(digits)
    return sink.finish()


def _with_autosome_count(
    variants: pd.DataFrame, parts: list[Part], count: int | None
) -> pd.DataFrame:
    """Record the number of autosomes, unless it is the human one and the names show that."""
    if "chromosome" not in variants:
        return variants
    names = factorized(variants["chromosome"])[1]
    if count is None:
        declared = (name for part in parts for name in part.chromosomes)
        count = likely_autosome_count([*names, *declared], any(p.has_plink_codes for p in parts))
    is_plain = count == HUMAN_AUTOSOMES == likely_autosome_count(names)
    return variants if is_plain else variants.assign(**{AUTOSOME_COUNT: count})


def _without_excluded(cohort: Genotypes) -> Genotypes:
    """Leave out the variants with a negative position, which is how PLINK files exclude one."""
    if (
        not has_places(cohort.variants)
        or not (negative := cohort.variants["position"].to_numpy() < 0).any()
    ):
        return cohort
    if negative.all():
        raise InputError("Every variant has a negative position, which excludes it. Correct them.")
    names = cohort.variants.index[negative]
    notify(
        f"Left out {counted(len(names), 'variant')} with a negative position, as PLINK does: "
        f"{name_some(names)}."
    )
    return cohort.take_variants(~negative)


def _order_of(first: Part, part: Part) -> np.ndarray | None:
    """Return where `part` has each sample of `first`, or None if the order is the same."""
    ours, theirs = _sample_keys(first.samples), _sample_keys(part.samples)
    if ours.equals(theirs):
        return None
    odd = ours.symmetric_difference(theirs)
    odd = odd.union(ours[ours.duplicated()]).union(theirs[theirs.duplicated()])
    if len(odd):
        raise InputError(
            f"{first.path.name} has {counted(len(ours), 'sample')} and {part.path.name} has "
            f"{len(theirs):,}, and these are not once in each: {name_some(odd)}. Files are "
            "joined by variants, so all need the same samples."
        )
    return theirs.get_indexer(ours)


def _naming_fields(samples: pd.DataFrame) -> list[str]:
    """Return the fewest of the fields that tell the samples apart, or else all of them."""
    choices = [
        ["individual"],
        ["individual", "SID"],
        ["family", "individual"],
        ["family", "individual", "SID"],
    ]
    possible = [fields for fields in choices if set(fields) <= set(samples.columns)]
    return next((f for f in possible if not samples.duplicated(f).any()), possible[-1])


def _sample_keys(samples: pd.DataFrame) -> pd.Index:
    if "individual" not in samples:
        return samples.index
    first, *others = _naming_fields(samples)
    names = samples[first]
    for field in others:
        names = names + ":" + samples[field]
    return pd.Index(names, name="sample")


def _named_samples(part: Part) -> pd.DataFrame:
    samples = part.samples
    if "individual" in samples and len(fields := _naming_fields(samples)) > 1:
        notify(
            f"Individual IDs repeat in {part.path.stem}, so samples are named {':'.join(fields)}."
        )
    return samples.set_axis(make_unique(_sample_keys(samples), "sample name"))


def _named_variants(variants: pd.DataFrame) -> pd.DataFrame:
    if "id" not in variants:
        return variants
    names = variants["id"].copy()
    if has_places(variants) and (unnamed := names.to_numpy() == ".").any():
        parts = variants.loc[unnamed, ["position", "allele1", "allele2"]].astype(str)
        names[unnamed] = variants.loc[unnamed, "chromosome"].str.cat(parts, sep=":")
        notify(
            f"Named {counted(int(unnamed.sum()), 'variant')} without an ID as "
            "chromosome:position:allele1:allele2.",
            rank=Rank.ROUTINE,
        )
    return variants.set_axis(make_unique(pd.Index(names, name="variant"), "variant ID"))


class Sites:
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path, self._split, self._pass_only = (
            path,
            options.split_multiallelic,
            options.pass_only,
        )
        self._variants: list[tuple[str, str, float, int, str, str]] = []
        self._multiallelic: list[str] = []
        self._failed: list[str] = []
        # The last position of each block of reference calls, by the block's number as a variant.
        self._ends: dict[int, int] = {}
        # The file's ID of each variant that was split from a site, by its number.
        self._site_ids: dict[int, str] = {}

    def add(
        self,
        chromosome: str,
        name: str,
        position: int,
        alleles: list[str],
        passed: bool = True,
        end: int = 0,
    ) -> list[int]:
        """Add a site. Return the numbers of the `alleles` that get a variant, where 0 is REF."""
        if passed and len(alleles) == 2 and alleles[1] not in UNSEEN_ALLELES:  # nearly every site
            self._variants.append((chromosome, name, 0.0, position, alleles[1], alleles[0]))
            return [1]
        shown = f"{chromosome}:{position}" if name == "." else name
        if not passed:
            self._failed.append(shown)
            if self._pass_only:
                return []
        numbers = [n for n in range(1, len(alleles)) if alleles[n] not in UNSEEN_ALLELES]
        if len(numbers) > 1:
            self._multiallelic.append(shown)
            if not self._split:
                return []
        if not numbers and end > position:
            self._ends[len(self._variants)] = end
        for allele in [alleles[number] for number in numbers] or ["."]:
            variant_id = f"{name}:{allele}" if len(numbers) > 1 and name != "." else name
            if variant_id != name:
                self._site_ids[len(self._variants)] = name
            self._variants.append((chromosome, variant_id, 0.0, position, allele, alleles[0]))
        return numbers or [len(alleles)]

    def notices(self) -> list[FileNotice]:
        sites = "{count} of {files} with several alternate alleles: {names}."
        failed = "{count} of {files} whose FILTER is not PASS: {names}."
        sites = f"Split {sites}" if self._split else f"Skipped {sites} {_how_to_split()}"
        how_to_skip = f"To skip them, give {spell('pass_only=True')}."
        failed = f"Skipped {failed}" if self._pass_only else f"Kept {failed} {how_to_skip}"
        return [
            FileNotice(text, len(names), "site", names)
            for text, names in ((sites, self._multiallelic), (failed, self._failed))
            if names
        ]

    def table(self) -> pd.DataFrame:
        if not self._variants:
            raise InputError(f"{self._path.name} has no variant to analyse. {self._why_empty()}")
        table = pd.DataFrame(self._variants, columns=BIM_FIELDS, dtype=object).astype(BIM_NUMBERS)
        if self._site_ids:
            table["site_id"] = pd.Series(self._site_ids, dtype=object)
        if not self._ends:
            return table
        ends = table["position"].to_numpy(np.int64, copy=True)
        ends[list(self._ends)] = list(self._ends.values())
        return table.assign(end=ends)

    def _why_empty(self) -> str:
        def only(names: list[str], kind: str) -> str:
            return f"There are only {counted(len(names), 'site')} {kind}: {name_some(names)}."

        if self._multiallelic:
            return f"{only(self._multiallelic, 'with several alternate alleles')} {_how_to_split()}"
        if self._failed:
            return only(self._failed, "whose FILTER is not PASS")
        return "Check the export."


def _how_to_split() -> str:
    return f"To make each allele a variant, give {spell('split_multiallelic=True')}."
