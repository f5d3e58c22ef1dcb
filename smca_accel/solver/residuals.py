"""How well a finished component meets its constraints."""

from dataclasses import dataclass

from smca_accel.backend import Array, namespace
from smca_accel.data.ranges import ranges
from smca_accel.solver.component import Found
from smca_accel.solver.side import Side
from smca_accel.solver.vectors import largest, norm

_PIECE = 1 << 14


@dataclass(frozen=True, eq=False)
class Component:
    found: Found
    # Radii: the one asked for; the one reached, for a count; the full one, if unconstrained.
    row_radius: float
    column_radius: float
    sparse_rows: bool
    sparse_columns: bool
    n_row_groups: int
    n_column_groups: int
    # Shared by all the components of one SVD.
    full_passes: int
    norm_residual: float
    radius_residual: float
    orthogonality_residual: float

    @property
    def n_tied(self) -> int:
        tied = self.found.tied
        return 0 if tied is None else int(namespace(tied).count_nonzero(tied))


def largest_overlaps(basis: Array, vectors: list[Array]) -> list[float]:
    """For each vector, its largest overlap with `basis` and the vectors before it."""
    xp, gram = namespace(basis), 0.0
    for start, stop in ranges(basis.shape[1], _PIECE):
        piece = xp.concat([rows[:, start:stop] for rows in (basis, *vectors)], axis=0)
        gram = gram + piece[basis.shape[0] :, :] @ piece.T
    earlier = largest(xp.tril(gram, k=basis.shape[0] - 1))
    return [float(earlier[index, 0]) for index in range(len(vectors))]


def checked(found: Found, rows: Side, columns: Side, full_passes: int, overlap: float) -> Component:
    pairs = (rows, found.p), (columns, found.q)
    xp, norms = rows.backend.xp, [side.parts(x) for side, x in pairs]
    reached = [
        float(side.group_norm(x, own)[0, 0]) for own, (side, x) in zip(norms, pairs, strict=True)
    ]
    radii = [
        group_norm if side.count else side.radius or side.full_radius
        for side, group_norm in zip((rows, columns), reached, strict=True)
    ]
    return Component(
        found=found,
        row_radius=radii[0],
        column_radius=radii[1],
        sparse_rows=rows.is_sparse,
        sparse_columns=columns.is_sparse,
        n_row_groups=int(xp.count_nonzero(norms[0])),
        n_column_groups=int(xp.count_nonzero(norms[1])),
        full_passes=full_passes,
        norm_residual=max(abs(float(norm(x)[0, 0]) - 1) for _, x in pairs),
        radius_residual=max(0.0, reached[0] - radii[0], reached[1] - radii[1]),
        orthogonality_residual=overlap,
    )
