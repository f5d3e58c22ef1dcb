"""Quality control of genotypes before a fit: the filters, and notices about missing calls."""

import re
from collections.abc import Iterable
from functools import partial
from math import lgamma
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.chromosomes import (
    AUTOSOME,
    autosome_count,
    chromosome_codes,
    chromosome_key,
    chromosome_kinds,
    has_places,
)
from smca_accel.data.genotypes import Genotypes, ambiguous_variants
from smca_accel.data.labels import aligned
from smca_accel.data.packing import CODE_OF_COUNT, MISSING_CODE, take_packed_samples, unpack_codes
from smca_accel.data.partition import evenly_spaced, ranges
from smca_accel.errors import InputError, Rank, counted, name_some, notify, spell, whole_number
from smca_accel.operators.calls import Calls
from smca_accel.operators.dosage import dosage_moments
from smca_accel.qc.linkage import unlinked

# Outcomes that are as likely as the observed one count, whatever their rounding.
_TIES = 1 + 1e-7
_LD_WINDOW = 50
_REGION = re.compile(r"(.+):(\d[\d,_]*)-(\d[\d,_]*)")
_CHROMOSOME_RANGE = re.compile(r"(?:chr)?(\d{1,3})-(?:chr)?(\d{1,3})", re.IGNORECASE)
_VARIANTS, _SAMPLES = 400, 1000
_VARIANTS_AT_ONCE = 64
_LARGE_SHARE = 0.2
# A batch is at least this share of the samples, and lacks at least this share of the variants.
_BATCH_SAMPLES, _BATCH_VARIANTS, _LEAST_COUNT = 0.05, 0.02, 5
# The overlap, by Jaccard's index, above which two variants have the same gaps.
_SAME_GAPS = 0.8


def hardy_weinberg_p(counts: np.ndarray) -> np.ndarray:
    """Return each variant's two-sided p-value, from how many samples have 0, 1 and 2 copies."""
    n_called, observed = counts.sum(axis=1), counts[:, 1]
    n_rare = observed + 2 * np.minimum(counts[:, 0], counts[:, 2])
    log_factorials = np.array([lgamma(n + 1) for n in range(int(n_called.max()) + 1)])
    values = np.ones(len(counts))
    # Variants with the same allele counts share one distribution of heterozygotes.
    order = np.lexsort((n_rare, n_called))
    breaks = np.flatnonzero((np.diff(n_rare[order]) != 0) | (np.diff(n_called[order]) != 0)) + 1
    for variants in np.split(order, breaks):
        rare, called = n_rare[variants[0]], n_called[variants[0]]
        mixed = np.arange(rare % 2, rare + 1, 2)
        rare_pairs = (rare - mixed) // 2
        logs = mixed * np.log(2) - log_factorials[mixed] - log_factorials[rare_pairs]
        logs -= log_factorials[called - mixed - rare_pairs]
        chances = np.exp(logs - logs.max())
        as_extreme = chances <= _TIES * chances[observed[variants, None] // 2]
        values[variants] = as_extreme @ chances / chances.sum()
    return values


def filter_genotypes(
    cohort: Genotypes,
    *,
    keep_samples: Any = None,
    drop_samples: Any = None,
    keep_variants: Any = None,
    drop_variants: Any = None,
    chromosomes: Any = None,
    exclude_regions: Any = None,
    drop_ambiguous: bool = False,
    min_sample_call_rate: float | None = None,
    min_call_rate: float | None = None,
    min_maf: float | None = None,
    min_hwe_p: float | None = None,
    ld_r2: float | None = None,
    ld_window: int | None = None,
    sample_weight: Any = None,
) -> Genotypes:
    """Filter the samples and variants of a cohort.

    The filters are applied in the order of the parameters, and each gives a notice.

    Parameters
    ----------
    cohort : Genotypes
        The cohort to filter.
    keep_samples : list of names, optional
        The only samples to keep.
    drop_samples : list of names, optional
        Samples to remove.
    keep_variants : list of names, optional
        The only variants to keep.
    drop_variants : list of names, optional
        Variants to remove.
    chromosomes : list, optional
        The chromosomes to keep, as in ["1-22", "X"]. "chr1" and 1 are the same.
    exclude_regions : list, optional
        Regions to remove, each as "6:25000000-35000000" or (chromosome, first, last). Both ends are
        inside the region.
    drop_ambiguous : bool
        Whether to remove A/T and C/G variants. Their strand cannot be told from their alleles, so
        they are the ones that go wrong when files are merged.
    min_sample_call_rate : float, optional
        The least share of the variants at which a sample must have a call.
    min_call_rate : float, optional
        The least share of the samples in which a variant must have a call.
    min_maf : float, optional
        The least minor allele frequency.
    min_hwe_p : float, optional
        The least p-value of the exact test of Hardy-Weinberg equilibrium, such as 1e-6. Only
        autosomal variants are tested. A mixture of populations also fails the test.
    ld_r2 : float, optional
        Prune variants until no two in a window have a larger squared correlation than this.
    ld_window : int, optional
        The number of variants in that window. The default is 50.
    sample_weight : array of shape (n_samples,), optional
        The weights that the fit will have. Samples of weight 0 do not count in the filters of the
        variants, since they do not shape the axes.

    Returns
    -------
    Genotypes
        The samples and variants that pass.

    Examples
    --------
    >>> cohort = Genotypes.from_array([[0, 0, 1], [1, 0, -1], [2, 0, -1], [1, 0, 0]])
    >>> filter_genotypes(cohort, min_maf=0.05, min_call_rate=0.9)
    Genotypes(4 samples x 1 variants)
    """
    if not isinstance(cohort, Genotypes):
        raise InputError("The filters apply to genotypes, and this is a table. Leave them out.")
    _check_share("min_sample_call_rate", min_sample_call_rate, 1)
    _check_share("min_call_rate", min_call_rate, 1)
    _check_share("min_maf", min_maf, 0.5)
    _check_share("min_hwe_p", min_hwe_p, 1)
    _check_share("ld_r2", ld_r2, 1)
    if ld_window is not None and ld_r2 is None:
        raise InputError(
            f"{spell('ld_window')} needs {spell('ld_r2')}, the r² above which variants are pruned."
        )
    window = whole_number("ld_window", _LD_WINDOW if ld_window is None else ld_window, minimum=2)

    if min_hwe_p is not None and cohort.ploidy != 2:
        raise InputError(f"{spell('min_hwe_p')} tests diploid calls only. Leave it out.")
    active = np.ones(cohort.shape[0], dtype=bool)
    if sample_weight is not None:
        weights = aligned(sample_weight, cohort.samples.index, "sample_weight")
        active = pd.to_numeric(weights, errors="coerce").to_numpy(float, na_value=np.nan) > 0

    samples, variants = _Survivors(cohort.samples, "sample"), _Survivors(cohort.variants, "variant")
    samples.by_name(keep_samples, drop_samples)
    variants.by_name(keep_variants, drop_variants)
    if chromosomes is not None:
        variants.keep("chromosomes", _on_chromosomes(cohort.variants, chromosomes))
    if exclude_regions is not None:
        variants.keep("exclude_regions", ~_in_regions(cohort.variants, exclude_regions))
    if drop_ambiguous:
        if "allele1" not in cohort.variants:
            raise InputError(
                f"{spell('drop_ambiguous')} needs alleles, which these genotypes lack."
            )
        variants.keep("drop_ambiguous", ~ambiguous_variants(cohort.variants))
    cohort = cohort.take_variants(variants.kept).take_samples(samples.kept)
    active = active[samples.kept]

    if min_sample_call_rate is not None:
        samples, n_variants = _Survivors(cohort.samples, "sample"), cohort.shape[1]
        rates = (n_variants - Calls.on_host(cohort).row_counts([MISSING_CODE])[0]) / n_variants
        samples.keep("min_sample_call_rate", rates >= min_sample_call_rate)
        cohort, active = cohort.take_samples(samples.kept), active[samples.kept]
    if min_call_rate is None and min_maf is None and min_hwe_p is None and ld_r2 is None:
        return cohort
    if not len(counted_samples := np.flatnonzero(active)):
        raise InputError(
            f"{spell('sample_weight')} is zero for every sample that is left. Give some weight."
        )
    variants = _Survivors(cohort.variants, "variant")
    counts = Calls.on_host(cohort, counted_samples).sums[:, CODE_OF_COUNT].astype(np.int64)
    called, copies = counts.sum(axis=1), counts @ np.arange(3)
    frequencies = np.minimum(copies, 2 * called - copies) / np.maximum(2 * called, 1)
    if cohort.dosages is not None:
        shares = dosage_moments(cohort, active / active.sum()).means / cohort.ploidy
        frequencies = np.minimum(shares, 1 - shares).round(12)
    if min_call_rate is not None:
        variants.keep("min_call_rate", called / len(counted_samples) >= min_call_rate)
    if min_maf is not None:
        variants.keep("min_maf", frequencies >= min_maf)
    if min_hwe_p is not None:
        untested = chromosome_kinds(cohort.variants) != AUTOSOME
        variants.keep("min_hwe_p", untested | (hardy_weinberg_p(counts) >= min_hwe_p))
    if ld_r2 is not None:
        candidates = variants.kept & (counts.max(axis=1) < called)
        if candidates.any():
            remaining = cohort.take_variants(candidates).take_samples(active)
            candidates[candidates] = unlinked(remaining, frequencies[candidates], ld_r2, window)
        variants.keep("ld_r2", candidates)
    return cohort.take_variants(variants.kept)


class _Survivors:
    """The samples or the variants that have passed the filters so far."""

    def __init__(self, table: pd.DataFrame, noun: str) -> None:
        self._names, self._noun, self.kept = table.index, noun, np.ones(len(table), dtype=bool)

    def keep(self, option: str, passed: np.ndarray) -> None:
        removed, before = self._names[self.kept & ~passed], int(self.kept.sum())
        if len(removed) == before:
            raise InputError(
                f"{spell(option)} removes all {counted(before, self._noun)} that are left, such as "
                f"{name_some(removed[:3])}. Loosen it, or leave it out."
            )
        self.kept &= passed
        which = f": {name_some(removed, 4)}" if len(removed) else ""
        notify(
            f"{spell(option)} removed {len(removed):,} of {counted(before, self._noun)}{which}.",
            rank=Rank.ROUTINE,
        )

    def by_name(self, to_keep: Any, to_drop: Any) -> None:
        for verb, listed in ("keep", to_keep), ("drop", to_drop):
            if listed is None:
                continue
            option, names = f"{verb}_{self._noun}s", self._names.astype(str)
            wanted = pd.Index([str(name) for name in _listed(listed)], dtype=names.dtype).unique()
            if len(unknown := wanted[names.get_indexer(wanted) < 0]):
                notify(
                    f"{spell(option)} lists {counted(len(unknown), self._noun)} that the data "
                    f"lacks: {name_some(unknown, 4)}."
                )
            self.keep(option, (wanted.get_indexer(names) >= 0) == (verb == "keep"))


def _on_chromosomes(variants: pd.DataFrame, chromosomes: Any) -> np.ndarray:
    wanted: list[Any] = []
    for name in (part.strip() for text in _listed(chromosomes) for part in str(text).split(",")):
        ends = _CHROMOSOME_RANGE.fullmatch(name)
        wanted += range(int(ends[1]), int(ends[2]) + 1) if ends else [name]
    codes, keys = _chromosomes(variants, "chromosomes")
    return keys.isin(_keys_of("chromosomes", wanted, variants, keys))[codes]


def _in_regions(variants: pd.DataFrame, excluded: Any) -> np.ndarray:
    one = isinstance(excluded, tuple) and len(excluded) == 3 and isinstance(excluded[1], Real)
    regions = [_region(region) for region in ([excluded] if one else _listed(excluded))]
    codes, keys = _chromosomes(variants, "exclude_regions")
    named = _keys_of("exclude_regions", [chromosome for chromosome, *_ in regions], variants, keys)
    positions, inside = variants["position"].to_numpy(), np.zeros(len(variants), dtype=bool)
    for key, (_, first, last) in zip(named, regions, strict=True):
        if key in keys:
            inside |= (codes == keys.get_loc(key)) & (first <= positions) & (positions <= last)
    return inside


def _region(region: Any) -> tuple[str, int, int]:
    text = region
    if isinstance(region, tuple | list) and len(region) == 3:
        ends = (f"{end:.0f}" if isinstance(end, Real) else end for end in region[1:])
        text = "{}:{}-{}".format(region[0], *ends)
    if match := _REGION.fullmatch(str(text).strip()):
        first, last = (int(re.sub("[,_]", "", end)) for end in match.groups()[1:])
        if first <= last:
            return match[1], first, last
    raise InputError(
        f"{spell('exclude_regions')} takes a chromosome, a first position and a last, as in "
        f"6:25000000-35000000, or on the command line a file of them. It got {region!r}."
    )


def _chromosomes(variants: pd.DataFrame, option: str) -> tuple[np.ndarray, pd.Index]:
    if not has_places(variants):
        raise InputError(
            f"{spell(option)} needs chromosomes and positions, which these genotypes lack."
        )
    return chromosome_codes(variants)


def _keys_of(option: str, names: list[Any], variants: pd.DataFrame, keys: pd.Index) -> list[str]:
    """Return the keys of the chromosomes that an option names, and report any not in `keys`."""
    n_autosomes = autosome_count(variants)
    named = [chromosome_key(name, n_autosomes) for name in names]
    if absent := {name: key for name, key in zip(names, named, strict=True) if key not in keys}:
        notify(f"{spell(option)} names {name_some(absent)}, where the data has no variants.")
    return named


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _check_share(option: str, value: Any, most: float) -> None:
    if value is not None and not (isinstance(value, Real) and 0 <= float(value) <= most):
        raise InputError(f"{spell(option)} must be a share from 0 to {most}, not {value!r}.")


def report_gaps(cohort: Genotypes, samples: np.ndarray) -> None:
    """Examine some of the variants in some of the `samples`, which are positions."""
    samples = evenly_spaced(samples, _SAMPLES)
    # Not at even steps, which could fall in with a pattern in the file.
    chosen = np.sort(
        np.random.default_rng(0).choice(cohort.shape[1], min(_VARIANTS, cohort.shape[1]), False)
    )
    variants = chosen[chromosome_kinds(cohort.variants.iloc[chosen]) == AUTOSOME]
    if len(variants) < _LEAST_COUNT:
        return
    tiles = [variants[slice(*tile)] for tile in ranges(len(variants), _VARIANTS_AT_ONCE)]
    missing = np.vstack(list(Calls.on_host(cohort).map(partial(_gaps_of, samples), tiles)))
    rates, least = missing.mean(axis=1), max(_BATCH_SAMPLES, 1.5 / len(samples))
    gaps = missing[(rates >= least) & (rates < 1 - least)].astype(np.float32)
    shared, sizes = gaps @ gaps.T, gaps.sum(axis=1)
    alike = shared > _SAME_GAPS * (sizes + sizes[:, None] - shared)
    if (n_alike := alike.sum(axis=1)).max(initial=0) >= max(
        _LEAST_COUNT, _BATCH_VARIANTS * len(variants)
    ):
        batch = gaps[alike[n_alike.argmax()]].mean(axis=0) > 0.5
        notify(
            f"The same {batch.mean():.0%} of the samples "
            f"({name_some(cohort.samples.index[samples[batch]], 3)}) lack about "
            f"{n_alike.max() / len(variants):.0%} of the variants, as when batches with different "
            "sites are merged. Each population can then split by batch, and imputing does not cure "
            f"that. Keep the shared sites, with {spell('min_call_rate')} above "
            f"{1 - batch.mean():.2f}."
        )
    elif rates.mean() > _LARGE_SHARE:
        notify(
            f"About {rates.mean():.0%} of the calls are missing, which draws samples towards the "
            f"origin. Filter with {spell('min_call_rate')} and {spell('min_sample_call_rate')}."
        )


def _gaps_of(samples: np.ndarray, packed: np.ndarray) -> np.ndarray:
    codes = unpack_codes(take_packed_samples(packed, samples, in_parallel=False), len(samples))
    return codes == MISSING_CODE
