"""The results of an MCA that need its whole spectrum: the Burt analysis, and the corrections."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from smca_accel import progress
from smca_accel.backend import to_host
from smca_accel.data.partition import ranges
from smca_accel.encoding.problem import Problem
from smca_accel.errors import InputError, notify, spell
from smca_accel.solver.svd import RANK_TOLERANCE, short_gram

# The Gram matrix and its eigendecomposition then take about 3 GB.
MAX_SHORT_SIDE = 10_000
_BLOCK = 16
# The scree plot goes this far past the components, if the Gram matrix is this small.
_FURTHER, _CHEAP_SIDE = 10, 500
# This keeps rounding from lifting an eigenvalue of exactly 1/K, as in a balanced design, above it.
_JUST_ABOVE = 1 + 1e-9


@dataclass(frozen=True, eq=False)
class Rescaling:
    """Eigenvalues that replace the δ², and the total that they are shares of."""

    eigenvalues: np.ndarray
    total: float
    # Each column's inertia in the Burt table, if that is what is analysed.
    burt_inertias: np.ndarray | None = None

    def take_columns(self, chosen: np.ndarray) -> "Rescaling":
        inertias = self.burt_inertias
        return self if inertias is None else replace(self, burt_inertias=inertias[chosen])


@dataclass(frozen=True)
class SpectrumOptions:
    """The options of an MCA that need every eigenvalue."""

    # Whether the number of components is that of the eigenvalues above 1/K.
    automatic: bool
    burt: bool
    correction: str | None

    @property
    def purpose(self) -> str:
        """The option that is given, or "" if none is."""
        if self.correction is None:
            return spell("burt=True") if self.burt else "n_components='auto'" * self.automatic
        if self.burt:
            raise InputError(
                f"{spell('burt=True')} and a correction both replace the eigenvalues. Give one."
            )
        return f"correction={self.correction!r}"


def further_eigenvalues(problem: Problem, count: int) -> np.ndarray | None:
    """Return some eigenvalues after the first `count`, if a table gives them at little cost."""
    operator, (short, long) = problem.operator, sorted(problem.operator.shape)
    if problem.calls is not None or short > _CHEAP_SIDE:
        return None
    gram = operator.column_gram() if operator.shape[1] == short else None
    if gram is None and long * short**2 > 10**9:
        return None
    values = np.linalg.eigvalsh(to_host(short_gram(operator) if gram is None else gram))[::-1]
    return values[values > RANK_TOLERANCE * values[0]][count : count + _FURTHER]


class WholeSpectrum:
    """Every eigenvalue, from the smaller Gram matrix."""

    def __init__(self, problem: Problem, options: SpectrumOptions) -> None:
        self._options, purpose = options, options.purpose
        self._operator, self._margins, self._purpose = problem.operator, problem.margins, purpose
        self._has_fractions = problem.has_fractions
        self._is_adjusted = problem.adjustment is not None
        if (short := min(self._operator.shape)) > MAX_SHORT_SIDE:
            raise InputError(
                f"{purpose} needs every eigenvalue, and so a {short:,} x {short:,} matrix; the "
                f"limit is {MAX_SHORT_SIDE:,}. Leave it out, or fit fewer rows or variables."
            )
        with progress.task("Whole spectrum"):
            self._gram = to_host(short_gram(self._operator))

    def n_components(self, asked: int) -> int:
        """Return how many components to fit. "auto" keeps those with more inertia than 1/K."""
        if not (self._options.automatic or self._options.correction):
            return asked
        if not (n_above := int(np.count_nonzero(self._excess(self._eigenvalues)))):
            notify("No eigenvalue is above 1/K: the variables show no association.")
        return max(1, n_above) if self._options.automatic else asked

    def rescaling(self, values: np.ndarray) -> Rescaling | None:
        if correction := self._options.correction:
            return self._corrected(values, correction)
        return self._burt(values) if self._options.burt else None

    def _burt(self, values: np.ndarray) -> Rescaling:
        """Return the eigenvalues and inertias of the Burt table, whose X is XᵀX."""
        operator, gram = self._operator, self._gram
        if operator.shape[0] > operator.shape[1]:
            inertias = (gram**2).sum(axis=0)
        else:
            eigenvalues, vectors = np.linalg.eigh(gram)
            root = (vectors * np.sqrt(np.maximum(eigenvalues, 0))).T
            inertias = np.zeros(operator.shape[1])
            for first, stop in ranges(len(root), _BLOCK):
                block = to_host(operator.apply_adjoint(operator.backend.asarray(root[first:stop])))
                inertias += (block**2).sum(axis=0)
        return Rescaling(values**4, float(inertias.sum()), inertias)

    def _corrected(self, values: np.ndarray, correction: str) -> Rescaling:
        count = self._n_variables
        stretch = count / (count - 1)
        if correction == "benzecri":
            total = ((stretch * self._excess(self._eigenvalues)) ** 2).sum()
        else:
            total = stretch * ((self._gram**2).sum() - self._diagonal_blocks())
        return Rescaling((stretch * self._excess(values**2)) ** 2, max(float(total), 0.0))

    def _excess(self, eigenvalues: np.ndarray) -> np.ndarray:
        average = 1 / self._n_variables
        return np.where(eigenvalues > _JUST_ABOVE * average, eigenvalues - average, 0.0)

    @cached_property
    def _eigenvalues(self) -> np.ndarray:
        return np.linalg.eigvalsh(self._gram)

    @cached_property
    def _n_variables(self) -> int:
        weights = self._margins.variable_weights[self._margins.informative]
        if self._margins.ridge or self._is_adjusted:
            cause = "robust" if self._margins.ridge else "covariates"
            raise InputError(
                f"{self._purpose} compares eigenvalues with 1/K, which holds only for the "
                f"classical MCA. Leave out either it or {spell(cause)}."
            )
        if len(weights) < 2 or np.ptp(weights) > 0:
            raise InputError(
                f"{self._purpose} compares eigenvalues with 1/K, which needs K variables of equal "
                f"weight, and at least two. Leave out either it, or {spell('variable_weights')} "
                f"and {spell('linkage_weights')}."
            )
        return len(weights)

    def _diagonal_blocks(self) -> float:
        """Σ ‖X_kᵀ X_k‖²: the Burt table's inertia from crossing each variable with itself."""
        operator, margins = self._operator, self._margins
        if self._has_fractions:
            columns = np.split(np.arange(operator.shape[1]), margins.first_columns[1:-1])
            blocks = (
                operator.restrict(operator.backend.asarray(positions)) for positions in columns
            )
            return sum(float((to_host(short_gram(block)) ** 2).sum()) for block in blocks)
        # Over a variable's active levels the block is a multiple of I − √f √fᵀ.
        variable_of, active = margins.variable_of_column, margins.column_masses > 0
        sizes = np.bincount(variable_of, active)
        shares = np.bincount(variable_of, active * margins.centres)
        traces = np.bincount(variable_of, margins.column_inertias)
        multiples = traces / np.where(traces > 0, sizes - shares, 1.0)
        return float(multiples**2 @ (sizes - 2 * shares + shares**2))
