"""Notices about missing calls that a fit would otherwise turn into components."""

from functools import partial

import numpy as np

from smca_accel.data.chromosomes import AUTOSOME, chromosome_kinds
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.packing import MISSING_CODE, take_packed_samples, unpack_codes
from smca_accel.data.ranges import evenly_spaced, ranges
from smca_accel.data.stored_calls import map_tiles
from smca_accel.errors import name_some, notify, spell

_VARIANTS, _SAMPLES = 400, 1000
_VARIANTS_AT_ONCE = 64
_LARGE_SHARE = 0.2
# A batch is at least this share of the samples, and lacks at least this share of the variants.
_BATCH_SAMPLES, _BATCH_VARIANTS, _LEAST_COUNT = 0.05, 0.02, 5
# The overlap, by Jaccard's index, above which two variants have the same gaps.
_SAME_GAPS = 0.8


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
    missing = np.vstack(list(map_tiles(partial(_gaps_of, samples), cohort.packed, tiles)))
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
