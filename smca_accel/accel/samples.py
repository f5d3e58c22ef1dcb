"""Seeded inputs on which a kernel is compared with its twin, and the comparison."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from smca_accel.accel.interface import (
    COARSE,
    FIRST_KINSHIP_WORDS,
    GAIN_AT_FIXED_RADIUS,
    MAX_ENTRIES_FOR_ONE_BLOCK,
    ONE_BYTE,
)
from smca_accel.backend import Backend, to_host
from smca_accel.data.partition import Partition
from smca_accel.errors import counted

_BYTE_ERROR, _COARSE_ERROR = 5e-2, 1e-3
_FLOAT32_ERROR = 2e-5
_FLOAT64_ERROR = 1e-12
# Newton's method stops at a tolerance, not at rounding.
_ITERATED_ERROR = 1e-8


class Sample(NamedTuple):
    description: str
    arguments: tuple[Any, ...]  # on the host
    tolerance: float
    # Calls or cells times vectors, or entries times problems.
    work: int

    def on(self, backend: Backend) -> list[Any]:
        """Return copies of the arguments, since a twin may overwrite its own."""

        def move(argument: Any) -> Any:
            if isinstance(argument, Partition):
                return Partition(argument.labels, backend)
            return (
                backend.asarray(argument.copy("K"))
                if isinstance(argument, np.ndarray)
                else argument
            )

        return [move(argument) for argument in self.arguments]


def samples_for(operation: str, scale: int = 1) -> Iterator[Sample]:
    """Yield one sample for each way that `operation` runs. `scale` sets their size."""
    return _SAMPLERS[operation](np.random.default_rng(0), operation, scale)


def disagreement(actual: Any, expected: Any) -> float:
    """Return the largest difference in any output, relative to its size if that is above 1."""
    if isinstance(expected, tuple):
        return max(disagreement(*pair) for pair in zip(actual, expected, strict=True))
    if to_host(expected).dtype == np.int64:  # bits, of which a float64 would lose some
        return float(not np.array_equal(to_host(actual), to_host(expected)))
    ours, theirs = (to_host(array).astype(np.float64) for array in (actual, expected))
    if ours.shape != theirs.shape or not np.isfinite(ours).all():
        return float("inf")
    return float(np.abs(ours - theirs).max(initial=0) / np.abs(theirs).max(initial=1))


def _modes(
    has_digits: bool = False, has_bytes: bool = False
) -> Iterator[tuple[str, int, int, float]]:
    for n_vectors, approximate in product((1, 16), (False, True)):
        text = f"{counted(n_vectors, 'vector')}, {'float32 allowed' if approximate else 'float64'}"
        yield text, n_vectors, approximate, _FLOAT32_ERROR if approximate else _FLOAT64_ERROR
    if has_digits:  # the fewest digits, and the middle number of tiles
        yield "6 vectors, coarse", 6, COARSE, _COARSE_ERROR
    if has_bytes:
        yield "6 vectors, in single bytes", 6, ONE_BYTE, _BYTE_ERROR


def _packed(rng: np.random.Generator, operation: str, scale: int) -> Iterator[Sample]:
    n_samples, n_variants = 70 * scale + 1, 300 * scale + 1
    packed = rng.integers(256, size=(n_variants, (n_samples + 3) // 4), dtype=np.uint8)
    table, common = rng.normal(size=(n_variants, 4, 3)), np.zeros(n_variants, dtype=np.uint8)
    length, last = (
        (3 * n_variants, n_samples) if operation.endswith("product") else (n_samples, common)
    )
    on_tensor_cores = operation.startswith("mma")
    for text, n_vectors, approximate, tolerance in _modes(on_tensor_cores, not on_tensor_cores):
        arguments = packed, table, rng.normal(size=(n_vectors, length)), last, approximate
        yield Sample(text, arguments, tolerance, n_samples * n_variants * n_vectors)


def _coded(rng: np.random.Generator, operation: str, scale: int) -> Iterator[Sample]:
    n_rows, sizes = 300 * scale + 1, rng.integers(2, 9, size=8 * scale)
    offsets = np.concatenate([[0], sizes.cumsum()])
    codes, n_slots = rng.integers(sizes[:, None], size=(len(sizes), n_rows)), int(offsets[-1])
    length, more = (n_slots, ()) if operation == "coded_lookup" else (n_rows, (n_slots,))
    for (text, n_vectors, approximate, tolerance), dtype in product(_modes(), ("uint8", "int32")):
        vectors = rng.normal(size=(n_vectors, length))
        arguments = codes.astype(dtype), offsets, vectors, *more, approximate
        yield Sample(f"{text}, {dtype} codes", arguments, tolerance, codes.size * n_vectors)


def _groups_of_three(rng: np.random.Generator, n_groups: int) -> tuple[Partition, np.ndarray]:
    return Partition(np.arange(3 * n_groups) // 3), rng.choice([1.0, 1.5], n_groups)


def _shrink(rng: np.random.Generator, operation: str, scale: int) -> Iterator[Sample]:
    short, long = 100 * scale, MAX_ENTRIES_FOR_ONE_BLOCK // 3 * scale + 1
    for n_groups, tied in (short, False), (short, True), (long, True):
        groups, weights = _groups_of_three(rng, n_groups)
        z = rng.normal(size=(2, 3 * n_groups))
        if tied:
            z[1, :12], weights[:4] = 9.0, 1.0
        arguments = z, groups, weights, np.array([[6.0], [1.5]])
        text = f"2 x {n_groups:,} groups{', tied' * tied}"
        yield Sample(text, arguments, _ITERATED_ERROR, z.size)


def _dual(rng: np.random.Generator, operation: str, scale: int) -> Iterator[Sample]:
    batch, n_groups = min(1 + scale, 16), 40 * scale
    groups, weights = _groups_of_three(rng, n_groups)
    gradient = rng.normal(size=(batch, 3 * n_groups)) / np.sqrt(3 * n_groups)
    basis, zeros = np.linalg.qr(rng.normal(size=(3 * n_groups, 3)))[0].T, np.zeros((batch, 1))
    options = zeros + 4, zeros, zeros, zeros == 0
    arguments = gradient, groups, weights, basis, *options, np.zeros((batch, 3)), 20
    yield Sample(f"{batch} x {n_groups:,} groups", arguments, _ITERATED_ERROR, gradient.size)


def _usual(rng: np.random.Generator, operation: str, scale: int) -> Iterator[Sample]:
    gradient, groups, weights, basis, *_ = next(_dual(rng, operation, scale)).arguments
    zeros = np.zeros((len(gradient), 1))
    last = 0 * gradient, zeros.repeat(len(basis), axis=1), zeros, 0 * gradient, zeros > 0
    for text, *limit in ("no limit", None, None), ("a radius", 4.0, None), ("a count", None, 25):
        arguments = 3 * gradient, groups, weights, basis, *limit, 0.0, 0.0, *last
        yield Sample(text, arguments, _ITERATED_ERROR, gradient.size)
    # Several blocks share a long vector.
    long = rng.normal(size=(2, 1_100 * scale))
    basis, zeros = np.linalg.qr(rng.normal(size=(long.shape[1], 3)))[0].T, zeros[:2]
    last = 0 * long, zeros.repeat(len(basis), axis=1), zeros, 0 * long, zeros > 0
    groups, weights = Partition(np.arange(long.shape[1])), np.ones(long.shape[1])
    arguments = long, groups, weights, basis, None, None, 0.0, 0.0, *last
    yield Sample("no limit, long", arguments, _FLOAT64_ERROR, long.size)


def _iteration(rng: np.random.Generator, operation: str, scale: int) -> Iterator[Sample]:
    batch, (groups, weights) = 8, _groups_of_three(rng, 40 * scale)
    # Each start moves ten times less than the one before it, so that the later ones converge.
    moves = 10.0 ** -np.arange(batch)[:, None]
    p, q = (rng.normal(size=(batch, size)) / size**0.5 for size in (1_100 * scale, 120 * scale))
    last_p, lead, last_q = (x + moves * rng.normal(size=x.shape) for x in (p, p, q))
    threshold, last_value = rng.uniform(size=(batch, 1)), rng.uniform(0, 2, (batch, 1))
    streak, hard = np.arange(batch)[:, None] % 3 * 1.0, rng.random((2, batch, 1)) < 0.2
    vectors = p, p, last_p, lead, q, last_q
    arguments = *vectors, groups, weights, threshold, last_value, streak, 100 * streak, *hard
    rule = GAIN_AT_FIXED_RADIUS, 3e-4, True
    yield Sample(f"{batch} starts", (*arguments, *rule), _FLOAT64_ERROR, p.size + q.size)


def _flipped(rng: np.random.Generator, operation: str, scale: int) -> Iterator[Sample]:
    n_rows, n_columns, n_groups = 600 * scale + 1, 300 * scale, min(11 * scale, 256)
    groups = Partition(rng.permutation(n_columns) % n_groups)
    signs = rng.choice([-1.0, 1.0], (n_groups, n_rows))
    (*products, p), (q, difference) = (
        rng.normal(size=(3, 2, n_rows)),
        rng.normal(size=(2, 2, n_columns)),
    )
    terms = groups, signs, rng.normal(size=(9, n_rows)), rng.normal(size=(9, n_columns))
    arguments = (
        (*products, q, *terms) if operation.endswith("product") else (difference, p, *terms, q[0])
    )
    yield Sample(f"2 vectors, {n_groups} patterns", arguments, _FLOAT64_ERROR, 18 * signs.size)


def _gathered(rng: np.random.Generator, operation: str, scale: int) -> Iterator[Sample]:
    packed = rng.integers(256, size=(200 * scale, 30 * scale), dtype=np.uint8)
    variants, samples = (rng.permutation(120 * scale)[: 100 * scale] for _ in range(2))
    for text, by_sample in ("by variant", False), ("by sample", True):
        yield Sample(text, (packed, variants, samples, by_sample), 0.0, len(samples) ** 2)


def _planes(rng: np.random.Generator, operation: str, scale: int) -> Iterator[Sample]:
    n_lines, n_words = 40 * scale, 2 * FIRST_KINSHIP_WORDS + 3
    bits = rng.integers(-(2**63), 2**63, size=(4, n_lines, n_words))
    bits[2:, 1::3] = bits[2:, ::3][:, : bits[:, 1::3].shape[1]]  # some lines are alike
    called = bits[0] | bits[1]
    planes = np.stack([called, called & bits[2], called & bits[2] & bits[3]], axis=1)
    others = (20,) if operation == "band_r2" else (n_lines - 20, n_lines, 0.1)
    text = f"{n_lines:,} lines of {64 * n_words:,} bits"
    yield Sample(text, (planes, *others), _FLOAT64_ERROR, work := 20 * n_lines * 64 * n_words)
    if operation == "band_r2":
        yield Sample(f"{text}, gaps filled", (planes, 20, True), _FLOAT64_ERROR, work)


_SAMPLERS: dict[str, Callable[[np.random.Generator, str, int], Iterator[Sample]]] = {
    "mma_product": _packed,
    "mma_adjoint": _packed,
    "packed_product": _packed,
    "packed_adjoint": _packed,
    "coded_lookup": _coded,
    "coded_sums": _coded,
    "shrink": _shrink,
    "minimise_dual": _dual,
    "usual_half_step": _usual,
    "assess_iteration": _iteration,
    "flipped_product": _flipped,
    "flipped_adjoint": _flipped,
    "planes_of": _gathered,
    "band_r2": _planes,
    "candidates": _planes,
}
