"""Statistics of pairs, by counting bits: the linkage of variants, and the kinship of samples.

Kinship is the KING-robust one (Manichaikul et al. 2010). Its planes are those of `bit_planes`, but
with a line for each sample and a bit for each variant.
"""

from collections.abc import Callable
from importlib import import_module
from types import ModuleType

import numpy as np

from smca_accel import accel
from smca_accel.accel.cuda.device import Gpu
from smca_accel.accel.cuda.dispatch import gpu_of, taking_turns, with_cuda_kernel
from smca_accel.accel.interface import FIRST_KINSHIP_WORDS, KINSHIP_SLACK
from smca_accel.backend import Array, Backend, namespace, to_host
from smca_accel.data.packing import MISSING_CODE, take_packed_samples, transpose_packed
from smca_accel.data.partition import Range

# The later and the earlier sample of each pair.
Pairs = tuple[np.ndarray, np.ndarray]

SAMPLES_AT_ONCE = 64
# Among this many samples, the CPU first counts the opposite calls in this many words of 64
# variants, and allows this many standard errors.
MANY_SAMPLES, _OPPOSITE_WORDS, _OPPOSITE_SLACK = 2048, 32, 3
_MARKS_AT_ONCE = 1 << 26
_LOW_BITS = np.uint64(0x5555555555555555)


def bit_planes(packed: np.ndarray, n_samples: int) -> np.ndarray:
    """Return three bits for each call: is called, is homozygous, is homozygous for allele 2.

    The shape is (n_variants, 3, n_words).
    """
    padded = np.full((len(packed), -(-packed.shape[1] // 16) * 16), MISSING_CODE * 0x55, np.uint8)
    padded[:, : packed.shape[1]] = packed
    last, used = packed.shape[1] - 1, 0xFF >> 2 * (-n_samples % 4)
    padded[:, last] = packed[:, last] & used | MISSING_CODE * 0x55 & ~used
    words = padded.view(np.uint64)
    low, high = (
        bits[:, ::2] & _LOW_BITS | (bits[:, 1::2] & _LOW_BITS) << 1 for bits in (words, words >> 1)
    )
    return np.stack([~low | high, ~(low ^ high), low & high], axis=1)


@with_cuda_kernel
def planes_of(packed: Array, variants: Array, samples: Array, by_sample: bool) -> np.ndarray:
    """Return the `bit_planes` of some calls as int64, with a line for each variant or sample."""
    chosen = to_host(namespace(packed).take(packed, variants, axis=0))
    if by_sample:
        planes = bit_planes(transpose_packed(chosen)[to_host(samples)], len(chosen))
    else:
        chosen = take_packed_samples(chosen, to_host(samples), in_parallel=False)
        planes = bit_planes(chosen, samples.shape[0])
    return planes.view(np.int64)


@with_cuda_kernel
def band_r2(planes: Array, reach: int, filled: bool = False) -> np.ndarray:
    """Return each variant's r² with the `reach` variants before it, over samples called in both.

    It has the sign of r, and is 0 where either does not vary. If `filled`, it is over all
    samples instead, and a missing call has its variant's mean, as in a fit.
    """
    planes = np.ascontiguousarray(to_host(planes)).view(np.uint64)
    r2, (means, squares) = np.zeros((len(planes), reach)), _own_moments(planes)
    for lag in range(1, min(reach + 1, len(planes))):
        (called_x, same_x, low_x), (called_y, same_y, low_y) = (
            part.swapaxes(0, 1) for part in (planes[lag:], planes[:-lag])
        )
        # The calls count as 1, 0 and −1.
        both = same_x & same_y
        n, xx, yy = (
            _bit_count(called_x & called_y),
            _bit_count(same_x & called_y),
            _bit_count(same_y & called_x),
        )
        x, y = xx - 2 * _bit_count(low_x & called_y), yy - 2 * _bit_count(low_y & called_x)
        xy = _bit_count(both) - 2 * _bit_count(both & (low_x ^ low_y))
        spread = (n * xx - x * x) * (n * yy - y * y)
        cross = n * xy - x * y
        if filled:
            ours, theirs = means[lag:], means[:-lag]
            cross = xy - theirs * x - ours * y + n * ours * theirs
            spread = squares[lag:] * squares[:-lag]
        np.divide(cross * np.abs(cross), spread, out=r2[lag:, lag - 1], where=spread > 0)
    return r2


def _own_moments(planes: np.ndarray) -> np.ndarray:
    """Return each line's mean and its sum of squares about that: (2, n_lines)."""
    counts, squares, lows = _bits(planes).T
    sums, sizes = squares - 2 * lows, np.maximum(counts, 1)
    return np.array([sums / sizes, (counts * squares - sums * sums) / sizes])


def linked_in(
    packed: Array,
    variants: np.ndarray,
    samples: np.ndarray,
    reach: int,
    least: float,
    filled: bool,
    backend: Backend,
    is_large: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the flat positions in `band_r2` that are above `least` in size, and their values.

    Calls on the host go to a GPU if there is one, and else to a kernel if the data `is_large`.
    """
    if gpu := gpu_of(backend):
        xp, on = backend.xp, backend.asarray
        with taking_turns(gpu):
            planes = on(planes_of(on(packed), on(variants), on(samples), False))
            band = xp.reshape(on(band_r2(planes, reach, filled)), (-1,))
            places = xp.nonzero(xp.abs(band) > least)[0]
            return to_host(places), to_host(xp.take(band, places))
    planes = planes_of(packed, variants, samples, False).view(np.uint64)
    if is_large:
        moments = _own_moments(planes) if filled else None
        band = _compiled().band_r2(planes, reach, moments, least).ravel()
    else:
        band = band_r2(planes, reach, filled).ravel()
    return (places := np.flatnonzero((band > least) | (band < -least))), band[places]


def _bit_count(words: np.ndarray) -> np.ndarray:
    return np.bitwise_count(words).sum(axis=1, dtype=np.float64)


def kinship(ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each pair's kinship, and the number of heterozygous calls on which it rests.

    The planes are broadcast against each other. A pair with no such calls gets −∞.
    """
    (called_x, same_x, low_x), (called_y, same_y, low_y) = (
        np.moveaxis(planes, -2, 0) for planes in (ours, theirs)
    )
    both = called_x & called_y
    # The sum of the squared differences between the two samples' allele counts.
    squares = _bits(both & (same_x ^ same_y)) + 4 * _bits(same_x & same_y & (low_x ^ low_y))
    fewer = np.minimum(_bits(both & ~same_x), _bits(both & ~same_y))
    ratios = np.divide(squares, 4 * fewer, out=np.full(fewer.shape, np.inf), where=fewer > 0)
    return 0.5 - ratios, fewer


@with_cuda_kernel
def candidates(planes: Array, first: int, stop: int, limit: float) -> np.ndarray:
    """Mark the earlier samples whose kinship with each of `first:stop` may be above `limit`.

    The shape is (stop − first, stop). A pair is dropped as soon as the variants read so far put it
    clearly below the limit, and their number doubles at each step.
    """
    planes = np.ascontiguousarray(to_host(planes)).view(np.uint64)
    marks = np.arange(stop) < np.arange(first, stop)[:, None]
    n_words = FIRST_KINSHIP_WORDS
    while True:
        for sample, earlier in enumerate(marks, first):
            values, counts = kinship(
                planes[sample, :, :n_words], planes[:stop, :, :n_words][earlier]
            )
            slack = KINSHIP_SLACK / np.sqrt(np.maximum(counts, 1))
            earlier[earlier] = (counts == 0) | (values + slack > limit)
        if n_words >= planes.shape[2]:
            return marks
        n_words *= 2


def most_opposite(planes: np.ndarray, limit: float) -> np.ndarray:
    """Return how many opposite homozygous calls each sample can have with a relative above `limit`.

    Two unrelated samples have at most a quarter as many as either has heterozygous calls. Relatives
    have none where they share a chromosome, which is four times their kinship of the genome.
    """
    # Siblings and double cousins share less of it than their kinship suggests.
    expected = max(1 - 4 * limit, 0.5) * _bits(planes[:, 0] & ~planes[:, 1]) / 4
    return (expected + _OPPOSITE_SLACK * np.sqrt(expected + 1)).astype(np.int64)


def seldom_opposite(planes: np.ndarray, first: int, stop: int, most: np.ndarray) -> np.ndarray:
    """Mark the samples before `stop` with at most `most` calls opposite to each of `first:stop`.

    This is the twin of `cpu.pairs.Opposites`, which gives the marks as bits.
    """
    (_, same_x, low_x), (_, same_y, low_y) = (
        np.moveaxis(part, -2, 0) for part in (planes[first:stop, None], planes[:stop])
    )
    return _bits(same_x & same_y & (low_x ^ low_y)) <= most[:, None]


def candidates_among(planes: Array, limit: float, backend: Backend) -> Callable[[Range], Pairs]:
    """Return a function that lists the `candidates` of a tile of SAMPLES_AT_ONCE samples."""
    if gpu := gpu_of(backend):
        return _DeviceCandidates(gpu, planes, limit)
    is_large = 64 * planes[:, 0].size >= accel.MIN_CELLS_FOR_KERNELS
    mark, planes = _compiled().candidates if is_large else candidates, planes.view(np.uint64)
    if len(planes) >= MANY_SAMPLES and planes.shape[2] >= _OPPOSITE_WORDS:
        mark = _sifting(planes[:, :, :_OPPOSITE_WORDS], limit)
    # On two axes, `nonzero` takes many times as long.
    return lambda tile: _pairs_at(np.flatnonzero(mark(planes, *tile, limit)), tile)


def _sifting(few: np.ndarray, limit: float) -> Callable[..., np.ndarray]:
    """Return a `candidates` that first drops pairs with many opposite calls in `few` variants."""
    kernels = _compiled()
    opposites, most = kernels.Opposites(few), most_opposite(few, limit)

    def mark(planes: np.ndarray, first: int, stop: int, limit: float) -> np.ndarray:
        among = opposites(first, stop, most[first:stop])
        return kernels.candidates(planes, first, stop, limit, among)

    return mark


class _DeviceCandidates:
    """A GPU searches many tiles at once, and only the pairs that it finds come back."""

    def __init__(self, gpu: Gpu, planes: Array, limit: float) -> None:
        self._gpu, self._limit = gpu, limit
        with taking_turns(gpu):
            self._planes = gpu.backend.asarray(planes)
        n_tiles = max(1, _MARKS_AT_ONCE // (SAMPLES_AT_ONCE * planes.shape[0]))
        self._length = SAMPLES_AT_ONCE * n_tiles
        self._found: dict[int, Pairs] = {}

    def __call__(self, tile: Range) -> Pairs:
        first, backend = tile[0] // self._length * self._length, self._gpu.backend
        with taking_turns(self._gpu):
            if first not in self._found:
                stop, xp = min(first + self._length, self._planes.shape[0]), backend.xp
                marks = backend.asarray(candidates(self._planes, first, stop, self._limit))
                places = to_host(xp.nonzero(xp.reshape(marks, (-1,)))[0])
                # A thread can be a little behind the others.
                self._found = dict(list(self._found.items())[-8:])
                self._found[first] = _pairs_at(places, (first, stop))
            later, earlier = self._found[first]
        inside = slice(*later.searchsorted(tile))
        return later[inside], earlier[inside]


def _pairs_at(places: np.ndarray, tile: Range) -> Pairs:
    rows, earlier = np.divmod(places, tile[1])
    return rows + tile[0], earlier


def _compiled() -> ModuleType:
    return import_module("smca_accel.accel.cpu.pairs")


def _bits(words: np.ndarray) -> np.ndarray:
    return np.bitwise_count(words).sum(axis=-1, dtype=np.int64)
