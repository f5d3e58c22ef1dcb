"""The assignment of rows to groups by the likelihood of their markers (Paetkau et al. 1995)."""

from collections.abc import Iterator, Sequence

import numpy as np

from smca_accel.data.coded_table import encode
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.tables import Table, frame_of

# This is added to the count of each allele or level in each group.
_PRIOR_COUNT = 0.5


def assigned(
    markers: Table, groups: np.ndarray, weights: np.ndarray, sizes: Sequence[int]
) -> np.ndarray:
    """Return each row's likeliest group by the first markers: (len(sizes), n_rows).

    The rows with weight give the frequencies. Every group that has any is equally likely a priori.
    """
    members = (
        (groups == np.arange(groups.max() + 1)[:, None]) * weights / weights[weights > 0].mean()
    )
    likelihoods = np.tile(np.where(members.any(axis=1), 0.0, -np.inf), (len(groups), 1))
    choices = {}
    for number, copies in enumerate(_copies(markers), 1):
        counts = members @ copies + _PRIOR_COUNT
        likelihoods += copies @ np.log(counts / counts.sum(axis=1, keepdims=True)).T
        if number in sizes:
            choices[number] = likelihoods.argmax(axis=1)
    return np.array([choices[size] for size in sizes])


def _copies(markers: Table) -> Iterator[np.ndarray]:
    """Yield, for each marker, how often each row has each allele or level. A gap has none."""
    if isinstance(markers, Genotypes):
        for counts in markers.to_frame().to_numpy(float).T:
            yield np.nan_to_num(np.column_stack([counts, markers.ploidy - counts]))
    else:
        coded = encode(frame_of(markers))
        for codes, levels in zip(coded.codes, coded.levels, strict=True):
            yield 1.0 * (codes[:, None] == 1 + np.arange(max(1, len(levels))))
