"""The exact test of Hardy-Weinberg equilibrium (Wigginton, Cutler and Abecasis 2005)."""

from math import lgamma

import numpy as np

# Outcomes that are as likely as the observed one count, whatever their rounding.
_TIES = 1 + 1e-7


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
