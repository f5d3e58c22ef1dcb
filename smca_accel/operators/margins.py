"""The masses, centres and inertias of an analysis."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from smca_accel.data.partition import Range, ranges
from smca_accel.threads import map_in_order

_LEVELS_AT_ONCE = 1 << 15


@dataclass(frozen=True, eq=False)
class Margins:
    """Host arrays that define X[i, j] = √r_i (y_ij − centre_j) w_j / √c_j, or 0 if y is missing.

    r and c are the masses, and w is the weight of the column's variable. A column without mass is
    zero.

    ====  ==================  =========================  =============  =========
    ..    y                   centre                     w              c
    ====  ==================  =========================  =============  =========
    MCA   indicator           the level's frequency, f   sums to 1      w (f + ρ)
    CA    row profile         the mean profile           1              centre
    PCA   standardised value  0                          as given       w
    ====  ==================  =========================  =============  =========

    ρ is the `ridge`, which limits the scale of a rare level. In the classical MCA it is 0. A mixed
    table has columns of the first kind and of the last, and its w is as given for both.
    """

    row_masses: np.ndarray
    variable_of_column: np.ndarray
    variable_weights: np.ndarray
    centres: np.ndarray
    column_masses: np.ndarray
    column_inertias: np.ndarray
    ridge: float = 0.0

    @classmethod
    def of_levels(
        cls,
        row_weights: np.ndarray,
        level_weights: np.ndarray,
        n_levels: np.ndarray,
        variable_weights: np.ndarray | None = None,
        passive: tuple[np.ndarray, np.ndarray] | None = None,
        ridge: float = 0.0,
    ) -> "Margins":
        """Compute the margins of an MCA from the weights of the rows and of the levels.

        A variable needs two observed levels to have weight. `passive` pairs variables with
        positions among their levels. Those levels keep their frequency, and lose their mass.
        """
        variable = np.repeat(np.arange(len(n_levels)), n_levels)
        active = level_weights > 0
        weights = (np.bincount(variable, active) > 1).astype(float)
        if variable_weights is not None:
            weights *= variable_weights / variable_weights.max()
        if passive is not None:
            active[(n_levels.cumsum() - n_levels)[passive[0]] + passive[1]] = False
        weights /= weights.sum() or 1.0
        total, observed = row_weights.sum(), np.bincount(variable, level_weights)
        frequencies, masses, inertias = (np.empty(len(variable)) for _ in range(3))

        # In pieces, since a genome's temporaries would take more memory than the results.
        def fill(piece: Range) -> None:
            at = slice(*piece)
            weight, seen = weights[variable[at]] * active[at], observed[variable[at]]
            frequencies[at] = share = level_weights[at] / np.where(seen > 0, seen, np.inf)
            masses[at] = weight * (share + ridge)
            inertias[at] = weight * seen / total * (1 - share)
            if ridge:
                inertias[at] *= share / (share + ridge)

        list(map_in_order(fill, ranges(len(variable), _LEVELS_AT_ONCE)))
        return cls(row_weights / total, variable, weights, frequencies, masses, inertias, ridge)

    def restandardised(
        self, shifts: np.ndarray, variances: np.ndarray
    ) -> tuple[np.ndarray, "Margins"]:
        """Update an MCA's margins for new means and variances of the columns of X.

        Also return, first, the factors that scale the columns anew.
        """
        scales = self.column_scales
        ratios = 1 + np.divide(shifts, scales * self.centres, out=0 * shifts, where=scales > 0)
        centres = self.centres * ratios
        if self.ridge:
            ratios = (centres + self.ridge) / (self.centres + self.ridge)
        return ratios**-0.5, replace(
            self,
            centres=centres,
            column_masses=self.column_masses * ratios,
            column_inertias=variances / ratios,
        )

    def take_variables(self, chosen: np.ndarray) -> "Margins":
        """Return the margins of the variables marked in `chosen`, with their masses unchanged."""
        if chosen.all():
            return self
        columns = np.flatnonzero(chosen[self.variable_of_column])
        return replace(
            self,
            variable_of_column=(chosen.cumsum() - 1)[self.variable_of_column[columns]],
            variable_weights=self.variable_weights[chosen],
            centres=self.centres[columns],
            column_masses=self.column_masses[columns],
            column_inertias=self.column_inertias[columns],
        )

    def reweighted(self, factors: np.ndarray) -> "Margins":
        """Return the margins with each variable's weight times its factor."""
        of_columns = factors[self.variable_of_column]
        return replace(
            self,
            variable_weights=self.variable_weights * factors,
            column_masses=self.column_masses * of_columns,
            column_inertias=self.column_inertias * of_columns,
        )

    @classmethod
    def joined(cls, parts: list["Margins"], variables: list[np.ndarray]) -> "Margins":
        """Join the margins of some sets of variables, given by their positions in the whole."""
        pairs = zip(parts, variables, strict=True)
        variable_of = np.concatenate([places[part.variable_of_column] for part, places in pairs])
        order = np.argsort(variable_of, kind="stable")
        weights = np.concatenate([part.variable_weights for part in parts])
        columns = np.hstack(
            [[part.centres, part.column_masses, part.column_inertias] for part in parts]
        )
        centres, masses, inertias = columns.take(order, axis=1)
        weights = weights[np.argsort(np.concatenate(variables))]
        ridge = max(part.ridge for part in parts)
        return cls(
            parts[0].row_masses, variable_of[order], weights, centres, masses, inertias, ridge
        )

    def used_by(self, q: np.ndarray) -> np.ndarray:
        """Mark the variables on which some row of `q` has a loading."""
        return np.bincount(self.variable_of_column, q.any(axis=0)) > 0

    @property
    def centred_columns(self) -> bool:
        """Whether q has to be centred, as it does without measurements and passive levels."""
        return bool(self.centres.any() and not (self.passive.any() or self.measured.any()))

    @property
    def measured(self) -> np.ndarray:
        """Marks the columns with mass that are measurements."""
        return (self.centres == 0) & (self.column_masses > 0)

    @property
    def informative(self) -> np.ndarray:
        return self.variable_weights > 0

    @property
    def passive(self) -> np.ndarray:
        """Marks the levels that rows hold, in variables with weight, but that have no mass."""
        marks = (self.column_masses == 0) & (self.centres > 0)
        marks[marks] = self.informative[self.variable_of_column[marks]]
        return marks

    @property
    def column_scales(self) -> np.ndarray:
        """w / √c, and 0 for a column without mass."""
        return self.scales_at(slice(None))

    def scales_at(self, columns: slice) -> np.ndarray:
        root, weights = np.sqrt(self.column_masses[columns]), self.variable_weights
        return np.divide(weights[self.variable_of_column[columns]], root, out=root, where=root > 0)

    @property
    def first_columns(self) -> np.ndarray:
        """The position of each variable's first column, followed by the number of columns."""
        return np.searchsorted(self.variable_of_column, np.arange(len(self.variable_weights) + 1))


# A function that makes margins from the first three arguments of `Margins.of_levels`.
MakeMargins = Callable[[np.ndarray, np.ndarray, np.ndarray], Margins]
