"""The one sequence of every fit: prepare the data, solve for the components, and assess them.

An estimator only describes its fit, as a `FitTask`. A new analysis is a new encoder, or a new step.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from smca_accel.accel import choose_kernels, compiling_half_steps, solving_with
from smca_accel.backend import drawing_for, to_host
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.numbers import ratio, share
from smca_accel.data.tables import rows_of
from smca_accel.encoding.blocks import partial_coordinates
from smca_accel.encoding.dataset import Dataset, Screening
from smca_accel.encoding.problem import Problem, on_device
from smca_accel.encoding.robust import RobustOptions
from smca_accel.errors import silenced
from smca_accel.fit.axis_test import AxisTest
from smca_accel.fit.collect import project
from smca_accel.fit.new_rows import Projected, shrunk
from smca_accel.fit.noise import NoiseFloor
from smca_accel.fit.outliers import without_outliers
from smca_accel.fit.sample_sizes import with_effective_sizes
from smca_accel.fit.solution import Solution
from smca_accel.fit.solve import fit_classical, fit_sparse
from smca_accel.fit.sparsity import Sparsity
from smca_accel.fit.spectrum import SpectrumOptions, WholeSpectrum, further_eigenvalues
from smca_accel.fit.supplementary import place_columns, place_levels, place_quantities
from smca_accel.fit.verdicts import assessment_of, judged, report_verdicts
from smca_accel.solver.component import Settings, saving_to

Encoder = Callable[[Dataset], Problem]
Step = Callable[[Problem], Problem]

_MANY_COMPONENTS = 4
_OUTLIER_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class FitTask:
    """Everything that a fit is asked to do. Making one does none of the work."""

    dataset: Dataset
    encoder: Encoder
    n_components: int
    settings: Settings
    # What is done to the encoded problem, in order, such as filling gaps or merging groups.
    steps: Sequence[Step] = ()
    # It is None if the dataset has its robust weights already.
    robust: RobustOptions | None = None
    # It is None for the classical analysis.
    sparsity: Sparsity | None = None
    spectrum: SpectrumOptions | None = None
    # A refit that only scores a choice needs no verdicts.
    is_assessed: bool = True
    noise_floor: bool = False
    weight_kind: str | None = None

    def screened(self) -> "FitTask":
        """Find the robust weights and the relatives, so that several fits can share them."""
        if self.robust is None:
            return self
        has_row_groups = self.sparsity is not None and self.sparsity.row_groups is not None
        with on_device(self.dataset.table, self.dataset.backend, self.n_components):
            screening = self.robust.screen(self.dataset, has_row_groups)
            if (limit := self.robust.outlier_sd) is not None:
                rows = rows_of(self.dataset.table)
                screening = without_outliers(screening, rows, limit, self._standard_coordinates)
        return self.sharing(screening)

    def _standard_coordinates(self, screening: Screening) -> np.ndarray:
        """Make the classical fit, and return the rows' places on it. Those without mass get 0."""
        settings = replace(self.settings, tol=max(self.settings.tol, _OUTLIER_TOLERANCE))
        with silenced(), saving_to(None), prepare(self.sharing(screening)) as problem:
            p = fit_classical(problem, self.n_components, settings).p
        return ratio(p, np.sqrt(problem.margins.row_masses))

    def sharing(self, screening: Screening) -> "FitTask":
        """Take the robust weights and the relatives that were found for the same table."""
        return replace(self, dataset=self.dataset.screened(screening), robust=None)


@contextmanager
def fitting(task: FitTask) -> Iterator[tuple[Problem, Solution]]:
    """Make the fit. Its problem stays on the device, for further work inside the `with` block."""
    with prepare(task) as problem:
        solution = solve(problem, task)
        if task.is_assessed:
            solution = assess(problem, solution, task)
        yield problem, solution


@contextmanager
def prepare(task: FitTask) -> Iterator[Problem]:
    """Weigh the data, encode it on the device, and apply the task's steps."""
    table, backend = task.dataset.table, task.dataset.backend
    # The products of a table are quick to compile, or need no kernel, so little would overlap.
    n_calls = prod(table.shape) if task.sparsity and isinstance(table, Genotypes) else 0
    with on_device(table, backend, task.n_components), compiling_half_steps(backend, n_calls):
        dataset = task.screened().dataset
        problem = task.encoder(dataset)
        kernels = problem.operator.kernels
        if _has_hard_half_steps(task):
            kernels = choose_kernels(dataset.backend, sys.maxsize)
        with solving_with(kernels), drawing_for(problem.margins.row_masses):
            for step in task.steps:
                problem = step(problem)
            yield problem


def _has_hard_half_steps(task: FitTask) -> bool:
    """Return whether the half-step's kernels repay the loading of Numba even on a small table."""
    if task.sparsity is None:
        return False
    return task.n_components >= _MANY_COMPONENTS or task.sparsity.row_radius is not None


def solve(problem: Problem, task: FitTask) -> Solution:
    """Find the components."""
    if task.sparsity is not None:
        return fit_sparse(problem, task.n_components, task.sparsity, task.settings)
    if task.spectrum is None:
        return fit_classical(problem, task.n_components, task.settings)
    spectrum = WholeSpectrum(problem, task.spectrum)
    solution = fit_classical(problem, spectrum.n_components(task.n_components), task.settings)
    return replace(solution, rescaling=spectrum.rescaling(solution.values))


def assess(problem: Problem, solution: Solution, task: FitTask) -> Solution:
    """Place on the axes what did not shape them, and give each component its verdict."""
    if problem.ungrouped is None:
        solution = with_effective_sizes(problem, solution, task.weight_kind)
    solution, floor = _with_supplementary(problem, solution), None
    solution = replace(solution, further_eigenvalues=further_eigenvalues(problem, len(solution.q)))
    if task.noise_floor:
        sparsity = task.sparsity or Sparsity()
        kind = AxisTest if AxisTest.suits(problem) else NoiseFloor
        floor = kind(problem, solution, task.n_components, sparsity, task.settings)
    examined = solution
    if problem.ungrouped is not None:  # artefacts lie in the rows, and not in their groups
        problem, solution, examined = _with_single_rows(*problem.ungrouped, solution)
    solution = replace(solution, **judged(examined, problem, floor))
    report_verdicts(assessment_of(solution))
    return solution


def _with_supplementary(problem: Problem, solution: Solution) -> Solution:
    frames, placed = problem.dataset.supplementary, {}
    if (frame := frames.get("supplementary_categorical")) is not None:
        # In an MCA a level lies beyond the barycentre of its rows, and otherwise at it.
        operator = None if problem.coding.is_indicator else problem.operator
        placed["levels"] = place_levels(frame, solution, operator)
    if (frame := frames.get("supplementary_quantitative")) is not None:
        placed["quantities"] = place_quantities(frame, solution, problem.is_scaled)
        observed = solution.margins.row_masses @ frame.notna().to_numpy()
        solution = replace(solution, observed_masses=observed)
    if (frame := frames.get("supplementary_columns")) is not None:
        placed["columns"] = place_columns(frame, solution, problem.dataset.weights)
    if (blocks := problem.blocks) is not None:
        partial = partial_coordinates(problem, blocks.of_variable, solution.q)
        solution = replace(solution, blocks=replace(blocks, partial=partial))
    return replace(solution, supplementary=placed)


def _with_single_rows(
    problem: Problem, members: np.ndarray, solution: Solution
) -> tuple[Problem, Solution, Solution]:
    """Place the rows on the axes of their groups. Also return a solution of the rows alone."""
    rows, projections = problem.labels.rows, project(problem, solution.q)
    distances = to_host(problem.operator.squared_distances())
    new = Projected(rows, projections, np.ones(len(rows)), distances)
    placed = {
        "coordinates": solution.table(shrunk(solution, new, None, None), rows),
        "cos2": solution.table(share(projections**2, distances), rows),
    }
    vectors = projections * np.sqrt(problem.margins.row_masses)
    p = ratio(vectors, np.linalg.norm(vectors, axis=1, keepdims=True))
    of_rows = replace(
        solution, labels=problem.labels, margins=problem.margins, p=p, row_coordinates=projections
    )
    solution = replace(
        solution,
        supplementary={**solution.supplementary, "rows": placed},
        row_groups=solution.labels.rows[members],
        adjustment=problem.adjustment,
    )
    return problem, solution, of_rows
