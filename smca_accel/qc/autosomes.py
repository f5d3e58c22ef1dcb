"""Whether chromosomes 23 to 26 are PLINK's codes for X, Y, XY and MT, judged from the calls."""

from dataclasses import replace

import numpy as np

from smca_accel.data.chromosomes import AUTOSOME_COUNT, HUMAN_AUTOSOMES, chromosome_codes
from smca_accel.data.genotypes import Genotypes, recorded_sexes
from smca_accel.data.packing import CODE_OF_COUNT
from smca_accel.data.partition import evenly_spaced
from smca_accel.errors import notify, spell
from smca_accel.operators.calls import Calls

_LEAST_VARIANTS, _MOST_VARIANTS, _LEAST_MALES = 20, 500, 5
# A chromosome with one copy has heterozygous calls only by error, and a Y is called in males alone.
_LEAST_HETEROZYGOSITY, _LEAST_CALL_RATE = 0.5, 0.8  # of those on the other chromosomes


def with_autosomes_checked(cohort: Genotypes) -> Genotypes:
    """Take 23 to 26 for autosomes if what would be Y, MT or a male's X has two copies."""
    if AUTOSOME_COUNT in cohort.variants or "chromosome" not in cohort.variants:
        return cohort
    codes, keys = chromosome_codes(cohort.variants, n_autosomes=10**9)
    numbers = np.array([int(key) if key.isdecimal() else 0 for key in keys])
    if not (numbers > HUMAN_AUTOSOMES).any() or (numbers > HUMAN_AUTOSOMES + 4).any():
        return cohort
    everyone, males = np.arange(cohort.shape[0]), np.flatnonzero(recorded_sexes(cohort) == 0)
    usual, diploid = ((numbers > 0) & (numbers <= HUMAN_AUTOSOMES))[codes], {}
    for number, samples in (23, males), (24, everyone), (26, everyone):
        ours = (numbers == number)[codes]
        if min(ours.sum(), usual.sum()) >= _LEAST_VARIANTS and len(samples) >= _LEAST_MALES:
            (called, mixed), (usually_called, usually_mixed) = (
                _rates(cohort, marks, samples) for marks in (ours, usual)
            )
            is_called = called > _LEAST_CALL_RATE * usually_called
            diploid[number] = is_called and mixed > _LEAST_HETEROZYGOSITY * usually_mixed > 0
    # The number after the last autosome can be that species' X.
    if not (found := [number for number, is_diploid in diploid.items() if is_diploid]):
        return cohort
    if not all(diploid[number] for number in diploid if number < max(found)):
        return cohort
    later = [number for number in diploid if number > max(found)]
    count = min(later) - 1 if later else int(numbers.max())
    notify(
        f"Chromosome {max(found)} has as many heterozygous calls as an autosome, so the numbers up "
        f"to {count} are taken for autosomes, and not for X, Y and MT. To choose, give "
        f"{spell('n_autosomes')}."
    )
    return replace(cohort, variants=cohort.variants.assign(**{AUTOSOME_COUNT: count}))


def _rates(cohort: Genotypes, marks: np.ndarray, samples: np.ndarray) -> tuple[float, float]:
    """Return the call rate of the marked variants, and the share of calls that are heterozygous."""
    variants = evenly_spaced(np.flatnonzero(marks), _MOST_VARIANTS)
    sums = Calls.on_host(cohort, samples).sums_at(variants).sum(axis=0)
    called = sums[list(CODE_OF_COUNT)].sum()
    return called / sums.sum(), sums[CODE_OF_COUNT[1]] / max(called, 1)
