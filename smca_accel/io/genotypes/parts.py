"""The calls of one genotype file, and how those of one or several files become a cohort."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from smca_accel.data.genotypes import Genotypes
from smca_accel.data.labels import make_unique
from smca_accel.data.packing import take_packed_samples
from smca_accel.errors import InputError, Rank, counted, name_some, notify, spell
from smca_accel.io.genotypes.storage import Packed, Storage

BIM_FIELDS = ["chromosome", "id", "centimorgans", "position", "allele1", "allele2"]
BIM_NUMBERS = {"centimorgans": np.float64, "position": np.int64}
CALLS_AT_ONCE = 1 << 21


class Part(NamedTuple):
    """The calls of one file. Its samples and variants get their unique names in `joined`."""

    path: Path
    packed: Packed
    samples: pd.DataFrame
    variants: pd.DataFrame


class Sites:
    """The variants of a file whose sites have a reference allele and any number of others."""

    def __init__(self, path: Path, split: bool) -> None:
        self._path, self._split = path, split
        self._variants: list[tuple[str, str, float, int, str, str]] = []
        self._multiallelic: list[str] = []

    def add(self, chromosome: str, name: str, position: int, alleles: list[str]) -> range:
        """Add a site. Return the numbers of the `alleles` that get a variant, where 0 is REF."""
        reference, *others = alleles
        if len(others) > 1:
            self._multiallelic.append(f"{chromosome}:{position}" if name == "." else name)
            if not self._split:
                return range(0)
        for allele in others or ["."]:
            variant_id = f"{name}:{allele}" if len(others) > 1 and name != "." else name
            self._variants.append((chromosome, variant_id, 0.0, position, allele, reference))
        return range(1, max(2, len(alleles)))

    def table(self) -> pd.DataFrame:
        sites = (
            f"{counted(len(self._multiallelic), 'site')} of {self._path.name} with several "
            f"alternate alleles: {name_some(self._multiallelic)}."
        )
        advice = f"To make each allele a variant, give {spell('split_multiallelic=True')}."
        if not self._variants:
            cause = (
                f"There are only {sites} {advice}" if self._multiallelic else "Check the export."
            )
            raise InputError(f"{self._path.name} has no variant to analyse. {cause}")
        if self._multiallelic:
            notify(f"Split {sites}" if self._split else f"Skipped {sites} {advice}")
        return pd.DataFrame(self._variants, columns=BIM_FIELDS, dtype=object).astype(BIM_NUMBERS)


def joined(parts: list[Part], storage: Storage) -> Genotypes:
    """Join the variants of the parts in order, with the samples in the order of the first."""
    first = parts[0]
    if len({"id" in part.variants for part in parts}) > 1:
        raise InputError("A .npy file has no IDs, so it cannot be joined to other formats.")
    variants, orders = first.variants, [None, *(_order_of(first, part) for part in parts[1:])]
    if parts[1:]:
        variants = pd.concat([part.variants for part in parts], ignore_index=True)
    names = _named_samples(first), _named_variants(variants)
    if storage.has_room:
        held = [p.packed if isinstance(p.packed, np.ndarray) else p.packed.mapped() for p in parts]
        pairs = zip(held, orders, strict=True)
        held = [
            calls if order is None else take_packed_samples(calls, order) for calls, order in pairs
        ]
        return Genotypes(np.concatenate(held) if parts[1:] else held[0], *names)
    files = [storage.file_of(part.packed) for part in parts]
    files = [
        file if order is None else file.take_samples(order)
        for file, order in zip(files, orders, strict=True)
    ]
    return Genotypes(storage.stored(files, len(first.samples)), *names)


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


def _sample_keys(samples: pd.DataFrame) -> pd.Index:
    if "individual" not in samples:
        return samples.index
    names = samples["individual"]
    if not names.is_unique and "family" in samples:
        names = samples["family"] + ":" + names
    return pd.Index(names, name="sample")


def _named_samples(part: Part) -> pd.DataFrame:
    samples = part.samples
    if "family" in samples and not samples["individual"].is_unique:
        notify(
            f"Individual IDs repeat in {part.path.stem}, so samples are named family:individual."
        )
    return samples.set_axis(make_unique(_sample_keys(samples), "sample name"))


def _named_variants(variants: pd.DataFrame) -> pd.DataFrame:
    if "id" not in variants:
        return variants
    names = variants["id"].copy()
    if (unnamed := names.to_numpy() == ".").any():
        parts = variants.loc[unnamed, ["position", "allele1", "allele2"]].astype(str)
        names[unnamed] = variants.loc[unnamed, "chromosome"].str.cat(parts, sep=":")
        notify(
            f"Named {counted(int(unnamed.sum()), 'variant')} without an ID as "
            "chromosome:position:allele1:allele2.",
            rank=Rank.ROUTINE,
        )
    return variants.set_axis(make_unique(pd.Index(names, name="variant"), "variant ID"))
