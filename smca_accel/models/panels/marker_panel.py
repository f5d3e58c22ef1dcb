"""The estimator that chooses a marker panel."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from smca_accel.backend import from_device
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.tables import as_table, columns_of, rows_of
from smca_accel.docstrings import documented_by
from smca_accel.encoding.coding import LOCUS_FIELDS, Labels, loci_of
from smca_accel.encoding.dataset import Dataset, backend_for
from smca_accel.encoding.levels import MAX_LEVELS, LevelOptions
from smca_accel.encoding.robust import check_switch
from smca_accel.errors import InputError, silenced, spell, whole_number
from smca_accel.fit.collect import project
from smca_accel.fit.groups import members_of
from smca_accel.fit.matching import (
    MIN_OVERLAP,
    Matching,
    named_as_in_fit,
    outcomes_of,
)
from smca_accel.fit.solve import fit_classical, seed_of, settings_of
from smca_accel.models.analyses.base import Model, like_input
from smca_accel.models.analyses.mca import MCA
from smca_accel.models.fitted import Fitted, solution_of, with_solution
from smca_accel.models.panels.choosing import Candidates, PanelRules, choose_panel
from smca_accel.models.panels.panel import Panel
from smca_accel.models.panels.validation import PanelValidation, validate
from smca_accel.operators.between import BetweenGroups
from smca_accel.solver.svd import truncated_svd

_MOST_GROUPS = 500


@documented_by(PanelRules, LevelOptions, truncated_svd, settings_of)
class MarkerPanel(Fitted[Panel]):
    """Choose the few variants or questions that together reproduce the axes of all of them.

    The leading variables of an axis mostly repeat one another. Here each marker is the one that
    adds most to a ridge regression of the axes of an MCA on the markers before it.

    Parameters
    ----------
    n_components : int
        The number of axes to reproduce.
    robust : bool
        Whether the axes are those of `MCA(robust=True)`. By default they are for genotypes, and are
        not for a table.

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

    _analysis_class: ClassVar[type[MCA]] = MCA

    def __init__(
        self,
        n_components: int = 5,
        *,
        n_variables: int = 200,
        include: Any = None,
        exclude: Any = None,
        min_distance: int | None = None,
        robust: bool | None = None,
        max_levels: int = MAX_LEVELS,
        tol: float = 1e-6,
        max_iter: int = 500,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.n_variables = n_variables
        self.include = include
        self.exclude = exclude
        self.min_distance = min_distance
        self.robust = robust
        self.max_levels = max_levels
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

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
        analysis, table = self._analysis(X), as_table(X)
        # These are checked before the long work.
        candidates, groups = self._candidates(table), _groups_of(y, table)
        dataset = analysis._dataset(table, sample_weight)
        dataset = replace(dataset, backend=backend_for(X))
        self._solution = self._choose(analysis, dataset, candidates, groups, assess=True)
        return self

    @documented_by(Model.transform)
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
            dataset = self._analysis(X)._dataset(X, sample_weight)
        return self._validate(dataset, y, row_groups, n_splits)

    @documented_by(Model.match_variants)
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

    @documented_by(Model.get_feature_names_out)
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
        analysis = self._analysis(robust=bool(self._fitted.analysis.screening.ridge))
        return with_solution(analysis, self._fitted.analysis)

    @property
    def n_iter_(self) -> int:
        """int: The number of iterations that the analysis took."""
        return self.analysis_.n_iter_

    def _analysis(self, X: Any = None, robust: bool | None = None) -> MCA:
        check_switch("robust", self.robust)
        if robust is None:
            robust = isinstance(X, Genotypes) if self.robust is None else self.robust
        return self._analysis_class(
            whole_number("n_components", self.n_components),
            robust=robust,
            max_levels=self.max_levels,
            tol=self.tol,
            max_iter=self.max_iter,
            random_state=self.random_state,
        )

    def _candidates(self, table: Any) -> Candidates:
        rules = PanelRules(self.n_variables, self.include, self.exclude, self.min_distance)
        loci = loci_of(table) if isinstance(table, Genotypes) else None
        return Candidates(rules, Labels.plain(rows_of(table), columns_of(table), loci))

    def _choose(
        self,
        analysis: MCA,
        dataset: Dataset,
        candidates: Candidates,
        groups: tuple[np.ndarray, pd.Index] | None,
        assess: bool = False,
    ) -> Panel:
        count, contrasts = int(analysis.n_components), None
        with analysis._encoded(dataset, None, count) as problem:
            task = analysis._task(problem, dataset, count, analysis._settings())
            if groups is not None:
                contrasts = _contrasts(groups[0], problem.margins.row_masses)
                between = BetweenGroups(problem.operator, dataset.backend.asarray(contrasts))
                of_groups = replace(problem, operator=between, guess=between.contrasts)
                solution = fit_classical(
                    task._replace(problem=of_groups, n_components=min(count, len(contrasts)))
                )
                placed = project(problem, solution.q)
                solution = replace(solution, row_coordinates=placed, row_projections=placed)
            else:
                solution = fit_classical(task)
            if assess and groups is None:
                analysis._store(solution, task)
                solution = solution_of(analysis)
            return choose_panel(problem, solution, candidates, contrasts)

    def _validate(
        self, dataset: Dataset, y: Any, row_groups: Any, n_splits: int | None
    ) -> PanelValidation:
        table, labels = dataset.table, _groups_of(y, dataset.table)

        def choose(weights: np.ndarray) -> Panel:
            part = replace(dataset, weights=weights / weights.max())
            return self._choose(self._analysis(table), part, self._candidates(table), labels)

        groups = labels if row_groups is None else _groups_of(row_groups, table, "row_groups")
        return validate(dataset, choose, groups, n_splits, seed_of(self.random_state))


def split_markers(markers: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Split `markers_` into the columns that name each marker, and its figures."""
    figures = markers.filter(regex="^(recovered_|separation)")
    return markers.drop(columns=figures.columns).reset_index(), figures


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
