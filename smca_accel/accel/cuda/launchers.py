"""Launchers of the kernels in kernels/. After `gpu`, the arguments are those of their twins."""

from weakref import WeakKeyDictionary

from smca_accel.accel.cuda.device import (
    LANES,
    MAX_CONSTRAINTS,
    MAX_PASSES,
    THREADS,
    WORKSPACE_DOUBLES,
    Gpu,
    Program,
    blocks_for,
)
from smca_accel.accel.interface import (
    MAX_ENTRIES_FOR_ONE_BLOCK,
    DualPoint,
    Progress,
    Shrunk,
    UsualStep,
)
from smca_accel.backend import Array
from smca_accel.data.partition import Partition

# A sum is sliced until there are this many blocks: a constant, so that every GPU adds alike.
_ENOUGH_BLOCKS = 1024
# Slices are whole tiles of the kernels. They are short, so that a working set fills a GPU too.
_SLICE_UNIT = 64
# Slicing a sum this short would save less than the launch that adds the slices.
_SHORT_SUM = 256
_PAIRS = Program("pairs.cu", "float64")
_ENTRIES_PER_BLOCK = 1 << 13

# Each partition's last weights and their order, which every half-step of a fit asks for again.
_orders: WeakKeyDictionary[Partition, tuple[Array, Array]] = WeakKeyDictionary()
_ALS = Program("als.cu", "float64")


def packed_product(
    gpu: Gpu, packed: Array, table: Array, vectors: Array, n_samples: int, approximate: int = False
) -> Array:
    n_vectors, (n_variants, n_bytes), width = vectors.shape[0], packed.shape, table.shape[2]
    program = _program("packed.cu", n_vectors, approximate)
    values = gpu.empty(n_vectors, n_variants, 4, dtype=program.dtype)
    grid = (blocks_for(n_vectors * n_variants * 4),)
    gpu.launch(program, "code_values", grid, table, vectors, n_vectors, n_variants, width, values)
    arguments = packed, values, n_vectors, n_variants, n_samples
    shape = n_vectors, n_samples
    return _sliced_sum(gpu, program, "packed_product", arguments, shape, n_bytes, n_variants)


def packed_adjoint(
    gpu: Gpu,
    packed: Array,
    table: Array,
    vectors: Array,
    common_codes: Array,
    approximate: int = False,
) -> Array:
    (n_vectors, n_samples), (n_variants, n_bytes) = vectors.shape, packed.shape
    program, width = _program("packed.cu", n_vectors, approximate), table.shape[2]
    arguments = packed, _cast(gpu, vectors, program), n_vectors, n_variants, n_samples
    shape = n_vectors, 4 * n_variants
    sums = _sliced_sum(gpu, program, "packed_code_sums", arguments, shape, n_variants, n_bytes)
    out = gpu.empty(n_vectors, n_variants * width)
    grid = (blocks_for(n_vectors * n_variants * width),)
    gpu.launch(program, "level_sums", grid, table, sums, n_vectors, n_variants, width, out)
    return out


def coded_lookup(
    gpu: Gpu, codes: Array, offsets: Array, values: Array, approximate: int = False
) -> Array:
    (n_vectors, n_slots), n_rows = values.shape, codes.shape[1]
    program = _program("coded.cu", n_vectors, approximate, _code_dtype(gpu, codes))
    arguments = codes, offsets, _cast(gpu, values, program), n_vectors, *codes.shape, n_slots
    shape = n_vectors, n_rows
    return _sliced_sum(gpu, program, "coded_lookup", arguments, shape, n_rows, n_slots)


def coded_sums(
    gpu: Gpu, codes: Array, offsets: Array, vectors: Array, n_slots: int, approximate: int = False
) -> Array:
    n_vectors, n_rows = vectors.shape
    program = _program("coded.cu", n_vectors, approximate, _code_dtype(gpu, codes))
    arguments = codes, offsets, _cast(gpu, vectors, program), n_vectors, *codes.shape, n_slots
    shape = n_vectors, n_slots
    return _sliced_sum(gpu, program, "coded_sums", arguments, shape, n_slots, n_rows)


def _sliced_sum(
    gpu: Gpu,
    program: Program,
    kernel: str,
    arguments: tuple[object, ...],
    shape: tuple[int, int],
    n_threads: int,
    n_terms: int,
) -> Array:
    """Run a kernel whose threads each add `n_terms`, in slices, into an output of `shape`."""
    across, deep = blocks_for(n_threads), -(-shape[0] // program.lanes)
    wanted = max(1, _ENOUGH_BLOCKS // (across * deep)) if n_terms > _SHORT_SUM else 1
    length = _SLICE_UNIT * -(-n_terms // (wanted * _SLICE_UNIT))
    n_slices = -(-n_terms // length)
    totals = gpu.empty(n_slices, *shape)
    gpu.launch(program, kernel, (across, n_slices, deep), *arguments, length, totals)
    if n_slices == 1:
        return totals[0, ...]
    out, size = gpu.empty(*shape), shape[0] * shape[1]
    gpu.launch(program, "add_slices", (blocks_for(size),), totals, n_slices, size, out)
    return out


def _program(file: str, n_vectors: int, approximate: int, code_dtype: str = "uint8") -> Program:
    return Program(file, "float32" if approximate else "float64", LANES[n_vectors > 1], code_dtype)


def _code_dtype(gpu: Gpu, codes: Array) -> str:
    return "uint8" if codes.dtype == gpu.backend.xp.uint8 else "int32"


def _cast(gpu: Gpu, vectors: Array, program: Program) -> Array:
    xp = gpu.backend.xp
    return xp.astype(vectors, getattr(xp, program.dtype), copy=False)


def band_r2(gpu: Gpu, planes: Array, reach: int) -> Array:
    n_variants, _, n_words = planes.shape
    r2 = gpu.empty(n_variants, reach)
    if reach:
        grid = (blocks_for(n_variants * reach),)
        gpu.launch(_PAIRS, "band_r2", grid, planes, n_variants, n_words, reach, r2)
    return r2


def candidates(gpu: Gpu, planes: Array, first: int, stop: int, limit: float) -> Array:
    marks, grid = gpu.empty(stop - first, stop, dtype="bool"), (blocks_for(stop), stop - first)
    arguments = planes, planes.shape[2], first, stop, float(limit), marks
    gpu.launch(_PAIRS, "candidates", grid, *arguments)
    return marks


def shrink(
    gpu: Gpu, z: Array, groups: Partition, weights: Array, radius: Array, floor: Array | float = 0.0
) -> Shrunk:
    program, (batch, n_entries) = Program("shrink.cu", _dtype(gpu, z)), z.shape
    layout, bounds = layout_of(groups, weights), (radius, gpu.backend.zeros(batch, 1) + floor)
    breakpoints, ramps = gpu.empty(batch, groups.n_groups), gpu.empty(batch, groups.n_groups)
    x, figures = gpu.empty(batch, n_entries, dtype=program.dtype), gpu.empty(batch, 3)
    if fits_one_block(n_entries):
        gpu.launch(program, "shrink", (batch,), z, *layout, *bounds, breakpoints, ramps, x, figures)
        return _shrunk(x, breakpoints, figures)

    n_blocks = min(THREADS, -(-n_entries // _ENTRIES_PER_BLOCK))
    grid, spaces = (batch, n_blocks), gpu.empty(batch, WORKSPACE_DOUBLES)
    gpu.launch(program, "long_breakpoints", grid, z, *layout, breakpoints, spaces)
    # After the bisection, one pass measures and one collects.
    last = MAX_PASSES + 1
    for number in range(last + 1):
        arguments = breakpoints, weights, groups.n_groups, *bounds, number, spaces
        gpu.launch(program, "long_pass", grid, *arguments)
    outputs = ramps, spaces, figures
    gpu.launch(
        program, "long_settle", (batch,), breakpoints, *layout, *bounds, n_blocks, last, *outputs
    )
    gpu.launch(program, "long_apply", grid, z, *layout, spaces, x)
    return _shrunk(x, breakpoints, figures)


def minimise_dual(
    gpu: Gpu,
    gradient: Array,
    groups: Partition,
    weights: Array,
    basis: Array,
    radius: Array,
    floor: Array,
    slack: Array,
    wanted: Array,
    multipliers: Array,
    max_steps: int,
) -> DualPoint | None:
    """Return None if the problem is too large for one block. The twin then takes the steps."""
    xp, (batch, n_entries), n_constraints = gpu.backend.xp, gradient.shape, basis.shape[0]
    if not fits_one_block(n_entries, n_constraints):
        return None
    options = xp.concat([radius, floor, slack, xp.astype(wanted, xp.float64)], axis=1)
    scratch = gpu.empty(batch, n_entries + (3 + n_constraints) * groups.n_groups)
    sizes = n_constraints, n_entries, groups.n_groups, n_constraints, 4
    outputs = [gpu.empty(batch, size) for size in sizes]
    gpu.launch(
        Program("dual_newton.cu", _dtype(gpu, gradient)),
        "minimise_dual",
        (batch,),
        gradient,
        *layout_of(groups, weights),
        basis,
        n_constraints,
        options,
        multipliers,
        max_steps,
        scratch,
        *outputs,
    )
    improved, x, breakpoints, overlaps, figures = outputs
    return DualPoint(improved, _shrunk(x, breakpoints, figures), overlaps, figures[:, 3:4] > 0)


def fits_one_block(n_entries: int, n_constraints: int = 0) -> bool:
    return n_entries <= MAX_ENTRIES_FOR_ONE_BLOCK and n_constraints <= MAX_CONSTRAINTS


def layout_of(groups: Partition, weights: Array) -> tuple[object, ...]:
    """Return the fields of the kernels' `Groups`."""
    if groups not in _orders or _orders[groups][0] is not weights:
        _orders[groups] = weights, groups.backend.xp.argsort(weights, stable=True)
    by_weight = _orders[groups][1]
    return groups.labels, *groups.runs, by_weight, weights, groups.n_groups, groups.n_entries


def _shrunk(x: Array, breakpoints: Array, figures: Array) -> Shrunk:
    return Shrunk(x, breakpoints, figures[:, 0:1], figures[:, 1:2], figures[:, 2:3])


def _dtype(gpu: Gpu, vectors: Array) -> str:
    return "float32" if vectors.dtype == gpu.backend.xp.float32 else "float64"


def usual_half_step(
    gpu: Gpu,
    gradient: Array,
    groups: Partition,
    weights: Array,
    basis: Array,
    radius: float | None,
    count: int | None,
    floor: float,
    slack: float,
    *last: Array,
) -> UsualStep | None:
    """Return None if the problem is too large for one block. The twin then takes the step."""
    (batch, n_entries), n_constraints, before = gradient.shape, basis.shape[0], UsualStep(*last)
    if not fits_one_block(n_entries, n_constraints):
        return None
    x, multipliers = gpu.empty(batch, n_entries), gpu.empty(batch, n_constraints)
    if radius is None and count is None:
        sizes = n_constraints, n_entries
        gpu.launch(_ALS, "project", (batch,), gradient, basis, *sizes, x, multipliers)
        return before._replace(x=x, multipliers=multipliers)
    others = gpu.empty(batch, 1), gpu.empty(batch, n_entries), gpu.empty(batch, 1, dtype="bool")
    gpu.launch(
        _ALS,
        "sparse_step",
        (batch,),
        gradient,
        *layout_of(groups, weights),
        basis,
        n_constraints,
        float(radius or 0),
        count or 0,
        float(floor),
        float(slack),
        before.x,
        before.multipliers,
        before.held_at_zero,
        gpu.empty(batch, 2 * n_entries + (4 + n_constraints) * groups.n_groups),
        x,
        multipliers,
        *others,
    )
    return UsualStep(x, multipliers, *others)


def assess_iteration(
    gpu: Gpu,
    gradient: Array,
    p: Array,
    last_p: Array,
    lead: Array,
    q: Array,
    last_q: Array,
    groups: Partition,
    weights: Array,
    threshold: Array,
    last_value: Array,
    streak: Array,
    flags: Array,
    p_hard: Array,
    q_hard: Array,
    gain_rule: int,
    tol: float,
    momentum: bool,
) -> Progress | None:
    batch, n_rows = p.shape
    if not fits_one_block(max(n_rows, q.shape[1])):
        return None
    progress = Progress(
        value=gpu.empty(batch, 1),
        converged=gpu.empty(batch, 1, dtype="bool"),
        streak=gpu.empty(batch, 1),
        lead=gpu.empty(batch, n_rows),
        flags=gpu.empty(batch, 1),
    )
    gpu.launch(
        _ALS,
        "assess_iteration",
        (batch,),
        gradient,
        p,
        last_p,
        lead,
        n_rows,
        q,
        last_q,
        *layout_of(groups, weights),
        threshold,
        last_value,
        streak,
        flags,
        p_hard,
        q_hard,
        gain_rule,
        float(tol),
        int(momentum),
        *progress,
    )
    return progress
