"""The estimator that chooses a marker panel."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from smca_accel.backend import from_device, to_host
from smca_accel.data.genotypes import Genotypes, passes_over
from smca_accel.data.numbers import ratio
from smca_accel.data.stored_calls import counting_passes
from smca_accel.data.tables import columns_of, rows_of
from smca_accel.docstrings import documented_by
from smca_accel.encoding.coding import LOCUS_FIELDS, Labels, loci_of
from smca_accel.encoding.dataset import Dataset, backend_for
from smca_accel.encoding.problem import Problem
from smca_accel.errors import InputError, silenced, spell, whole_number
from smca_accel.fit.collect import project
from smca_accel.fit.groups import members_of
from smca_accel.fit.matching import (
    MIN_OVERLAP,
    Matching,
    named_as_in_fit,
    outcomes_of,
)
from smca_accel.fit.pipeline import FitTask, Step, fitting
from smca_accel.fit.solution import Solution
from smca_accel.models.analyses.base import Analysis, like_input
from smca_accel.models.analyses.mca import MCA
from smca_accel.models.fitted import Fitted, with_solution
from smca_accel.models.panels.choosing import MOST_MARKERS, Candidates, PanelRules, choose_panel
from smca_accel.models.panels.panel import Panel
from smca_accel.models.panels.validation import PanelValidation, validate
from smca_accel.models.parameters import (
    MAX_ITER,
    MOST_LEVELS,
    N_COMPONENTS,
    RANDOM_STATE,
    ROBUST,
    TOL,
    checked_parameters,
    estimator,
    options_from,
    or_none,
    parameter,
)
from smca_accel.models.tasks import task_of

_MOST_GROUPS = 500


@estimator
class MarkerPanel(Fitted[Panel]):
    """Choose the few variants or questions that together reproduce the axes of all of them.

    The leading variables of an axis mostly repeat one another. Here each marker is the one that
    adds most to a ridge regression of the axes of an MCA on the markers before it.

    References
    ----------
    Paschou et al. (2007). PCA-correlated SNPs for structure identification in worldwide human
    populations. PLoS Genetics 3(9), e160.

    Paetkau, Calvert, Stirling and Strobeck (1995). Microsatellite analysis of population structure
    in Canadian polar bears. Molecular Ecology 4(3), 347-354.

    Examples
    --------
    >>> import pandas as pd
    >>> answers = {"a": "xxxxyyyy", "b": "xxxxyyyy", "c": "xxyyxxyy", "d": "xxyyxxyy"}
    >>> table = pd.DataFrame({name: list(text) for name, text in answers.items()})
    >>> list(MarkerPanel(2, n_variables=2).fit(table).markers_.index)
    ['a', 'c']
    """

    n_components: int = N_COMPONENTS(description="The number of axes to reproduce.")
    n_variables: int = parameter(
        200,
        "int",
        "The number of markers, up to 5,000.",
        partial(whole_number, maximum=MOST_MARKERS),
    )
    include: Any = parameter(
        None,
        "list of names",
        "Markers that must be in the panel. They come first, and count towards `n_variables`.",
    )
    exclude: Any = parameter(
        None,
        "list of names",
        "Markers that may not be in it. They still shape the axes.",
    )
    min_distance: int | None = parameter(
        None,
        "int",
        "The least distance in bases between two markers on one chromosome.",
        or_none(partial(whole_number, minimum=0)),
    )
    robust: bool | None = ROBUST(
        default=None,
        description="Whether the axes are those of `MCA(robust=True)`. By default they are for "
        "genotypes, and are not for a table.",
    )
    max_levels: int = MOST_LEVELS()
    tol: float = TOL(default=1e-6)
    max_iter: int = MAX_ITER()
    random_state: Any = RANDOM_STATE()

    _analysis_class: ClassVar[type[MCA]] = MCA

    @documented_by(Dataset)
    def fit(self, X: Any, y: Any = None, *, sample_weight: Any = None) -> Self:
        """Choose the markers.

        Parameters
        ----------
        X : DataFrame, Genotypes or array of shape (n_rows, n_variables)
            The data. Every column is categorical, whatever its dtype.
        y : array of shape (n_rows,)
            The group of each row. If it is given, the markers are chosen to separate all the
            groups, and the axes are those along which their barycentres differ most.

        Returns
        -------
        self
            The fitted panel.
        """
        with counting_passes() as counter:
            task = self._task(X, sample_weight)
            panel = self._choose(task, _groups_of(y, task.dataset.table))
        analysis = replace(panel.analysis, n_passes=passes_over(task.dataset.table, counter))
        self._solution = replace(panel, analysis=analysis)
        return self

    @documented_by(Analysis.transform)
    def transform(
        self,
        X: Any,
        *,
        min_overlap: float = MIN_OVERLAP,
        match_by: str = "position",
        absent_as_reference: bool = False,
    ) -> Any:
        """Place rows on the axes of all the variables, from the markers alone.

        A row with gaps is placed by the regression on the markers that it has.

        Parameters
        ----------
        X : DataFrame, Genotypes or array of shape (n_rows, n_variables)
            The rows. Named columns need only include the markers. The columns of an array must be
            all those of the fit.

        Returns
        -------
        DataFrame of shape (n_rows, n_components)
            The coordinates. They are an array if `X` has no labels.
        """
        panel = self._fitted
        table = named_as_in_fit(X, panel.inputs, type(self).__name__, sparse=False)
        matching = Matching(min_overlap, match_by, absent_as_reference).checked()
        typed = panel.typed(table, backend_for(X), matching)
        return like_input(X, panel.analysis.table(panel.placed(typed), typed.rows))

    @documented_by(fit)
    def fit_transform(self, X: Any, y: Any = None, *, sample_weight: Any = None) -> Any:
        """Choose the markers, and place the same rows by them.

        Returns
        -------
        DataFrame of shape (n_rows, n_components)
            What `transform` returns.
        """
        self.fit(X, y, sample_weight=sample_weight)
        with silenced():
            return MarkerPanel.transform(self, X)

    @documented_by(fit)
    def cross_validate(
        self,
        X: Any,
        y: Any = None,
        *,
        row_groups: Any = None,
        sample_weight: Any = None,
        n_splits: int | None = None,
    ) -> PanelValidation:
        """Choose a panel without a fifth of the rows, and test it on those. This needs no fit.

        Parameters
        ----------
        row_groups : array of shape (n_rows,)
            The groups to assign the held-out rows to, which do not affect the choice of markers. By
            default they are `y`.
        n_splits : int
            How many of the five fifths are held out in turn. By default they are as many as hold
            1,000 rows.

        Returns
        -------
        PanelValidation
            Its `curve` has the recovery and the accuracy by panel size.
        """
        with silenced():
            task = self._task(X, sample_weight).screened()
        return self._validate(task, y, row_groups, n_splits)

    @documented_by(Analysis.match_variants)
    def match_variants(self, X: Genotypes, *, match_by: str = "position") -> pd.Series:
        """Say how `transform` finds each marker in new genotypes.

        Returns
        -------
        Series
            For each marker: "matched", "flipped", "strand_flipped", "ambiguous" or "absent".
        """
        names, loci = self._fitted.names, self._fitted.analysis.labels.loci
        return outcomes_of(
            names, None if loci is None else loci.iloc[self._fitted.markers], X, match_by
        )

    @documented_by(Analysis.get_feature_names_out)
    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the columns that `transform` returns.

        Returns
        -------
        ndarray of str
            dim1, dim2, and so on.
        """
        return self.analysis_.get_feature_names_out(input_features)

    @property
    def markers_(self) -> pd.DataFrame:
        """DataFrame: The markers in their order of entry, so the first m are the panel of m.

        It has a variant's position and alleles, and then `recovered_dim1` and so on: the share of
        each axis that the markers so far explain in the fitted rows. With `y`, `separation` is
        that share for the groups. `cross_validate` gives the lower figures of new rows.
        """
        panel, analysis = self._fitted, self._fitted.analysis
        loci = analysis.labels.loci
        names = panel.names.rename("variable")
        count = len(analysis.values)
        table = analysis.table(panel.recovered[:, :count].T, names).add_prefix("recovered_")
        if panel.recovered.shape[1] > count:
            table["separation"] = panel.recovered[:, count:].mean(axis=1)
        details = (None if loci is None else loci.filter(items=LOCUS_FIELDS), analysis.questions)
        parts = (part.iloc[panel.markers].set_axis(names) for part in details if part is not None)
        return pd.concat([*parts, table], axis=1)

    @property
    def analysis_(self) -> MCA:
        """MCA: The analysis of all the variables, whose axes the panel reproduces."""
        analysis = self._analysis(bool(self._fitted.analysis.screening.ridge))
        return with_solution(analysis, self._fitted.analysis)

    @property
    def n_iter_(self) -> int:
        """int: The number of iterations that the analysis took."""
        return self.analysis_.n_iter_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = True
        return tags

    def _analysis(self, robust: bool) -> MCA:
        shared = "n_components", "max_levels", "tol", "max_iter", "random_state"
        return self._analysis_class(robust=robust, **{name: getattr(self, name) for name in shared})

    def _task(self, X: Any, sample_weight: Any) -> FitTask:
        checked_parameters(self)
        robust = isinstance(X, Genotypes) if self.robust is None else self.robust
        return task_of(self._analysis(robust), X, sample_weight=sample_weight)

    def _choose(self, task: FitTask, groups: tuple[np.ndarray, pd.Index] | None) -> Panel:
        table = task.dataset.table
        loci = loci_of(table) if isinstance(table, Genotypes) else None
        labels = Labels.plain(rows_of(table), columns_of(table), loci)
        # This checks the names before the long work.
        candidates = Candidates(options_from(PanelRules, vars(self)), labels)
        if groups is None:
            with fitting(task) as (problem, solution):
                return choose_panel(problem, solution, candidates, None)
        (members, names), task = groups, task.screened()
        contrasts = _contrasts(members, task.dataset.weights / task.dataset.weights.sum())
        steps: list[Step] = [*task.steps, partial(Problem.against, members=members, names=names)]
        count = min(task.n_components, len(contrasts))
        task = replace(task, n_components=count, steps=steps, is_assessed=False)
        with fitting(task) as (problem, solution):
            assert problem.ungrouped is not None
            problem = problem.ungrouped[0]
            return choose_panel(
                problem, _of_rows(solution, problem, members), candidates, contrasts
            )

    def _without(self, X: Any, held_out: np.ndarray, members: np.ndarray) -> Self:
        """Choose the panel again without some rows. One that separates groups uses `members`."""
        analysis = self._fitted.analysis
        task = self._task(X, None).sharing(analysis.screening)
        weights = analysis.margins.row_masses * ~held_out
        task = replace(task, dataset=replace(task.dataset, weights=weights / weights.max()))
        groups = None
        if self._fitted.steps.shape[1] > len(analysis.values):
            used, members = np.unique(members, return_inverse=True)
            groups = members, pd.Index(used)
        return with_solution(self, self._choose(replace(task, is_assessed=False), groups))

    def _validate(
        self, task: FitTask, y: Any, row_groups: Any, n_splits: int | None
    ) -> PanelValidation:
        dataset, labels = task.dataset, _groups_of(y, task.dataset.table)

        def choose(weights: np.ndarray) -> Panel:
            part = replace(dataset, weights=weights / weights.max())
            return self._choose(replace(task, dataset=part, is_assessed=False), labels)

        groups = (
            labels if row_groups is None else _groups_of(row_groups, dataset.table, "row_groups")
        )
        return validate(dataset, choose, groups, n_splits, task.settings.seed)


def validate_fitted(
    model: MarkerPanel, X: Any, y: Any, row_groups: Any, sample_weight: Any, n_splits: int | None
) -> PanelValidation:
    """Do `cross_validate` on the fitted data, whose robust weights have been found already."""
    task = model._task(X, sample_weight).sharing(model._fitted.analysis.screening)
    return model._validate(task, y, row_groups, n_splits)


def _groups_of(labels: Any, table: Any, option: str = "y") -> tuple[np.ndarray, pd.Index] | None:
    if labels is None:
        return None
    members, names = members_of(from_device(labels), rows_of(table), option)
    if not 2 <= len(names) <= _MOST_GROUPS:
        raise InputError(
            f"{spell(option)} must name from 2 to {_MOST_GROUPS} groups, but has {len(names):,} "
            "class labels. Give each row's population or other group."
        )
    return members, names


def _contrasts(members: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Return orthonormal, centred row vectors that span the differences between the groups."""
    totals = np.bincount(members, masses)
    held = np.flatnonzero(totals)
    if len(held) < 2:
        raise InputError("All the rows with weight are in one group, so there is none to separate.")
    mixtures = np.zeros((len(held) - 1, len(totals)))
    mixtures[:, held] = np.linalg.svd(np.sqrt(totals[held])[None, :])[2][1:] / np.sqrt(totals[held])
    return mixtures[:, members] * np.sqrt(masses)


def _of_rows(solution: Solution, problem: Problem, members: np.ndarray) -> Solution:
    """Return the analysis of some groups with their rows, from `problem`, in their place."""
    masses, placed = problem.margins.row_masses, project(problem, solution.q)
    n_rows = np.count_nonzero(masses)
    return replace(
        solution,
        labels=problem.labels,
        margins=problem.margins,
        p=ratio(solution.p, np.sqrt(solution.margins.row_masses))[:, members] * np.sqrt(masses),
        row_coordinates=placed,
        row_projections=placed,
        squared_distances=to_host(problem.operator.squared_distances()),
        diagnostics=solution.diagnostics.assign(row_radius=n_rows**0.5, n_row_groups=n_rows),
    )
