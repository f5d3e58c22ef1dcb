"""What the solver is asked for: the sparsity of each component, and how hard to search."""

from dataclasses import dataclass, field
from typing import NamedTuple


class Limit(NamedTuple):
    """The sparsity of one vector: a radius, a number of groups, or neither for no constraint."""

    radius: float | None = None
    n_groups: int | None = None


class Limits(NamedTuple):
    """The sparsity of one component: c₁ for its row vector p, and c₂ for its column vector q."""

    rows: Limit = Limit()
    columns: Limit = Limit()


@dataclass(frozen=True)
class Settings:
    """The solver's options, already checked. `models.fitting.solve.settings_of` describes them."""

    solver: str
    n_starts: int
    tol: float
    max_iter: int
    seed: int
    # Whether to complete the working set before converging on it, instead of after. Among many
    # similar axes that takes half the iterations, but it can lead to another local optimum.
    widens_early: bool = field(default=False, repr=False)
    # Whether ALS tries a second set of starts, which `starts.Starts.second` makes.
    has_second_starts: bool = field(default=True, repr=False)
    # Whether a limit on the columns only selects them, and does not shrink their loadings.
    refit: bool = field(default=False, repr=False)

    @property
    def exact(self) -> bool:
        return self.solver == "exact"
