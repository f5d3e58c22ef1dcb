"""What the analyses with a robust fit and covariates share: MCA and PCA, classical and sparse."""

from dataclasses import fields, replace
from typing import Any, ClassVar

import pandas as pd

from smca_accel.encoding.dataset import Dataset, Screening
from smca_accel.encoding.problem import Problem
from smca_accel.encoding.robust import RobustOptions
from smca_accel.fit.solve import FitTask
from smca_accel.fit.sparsity import Sparsity
from smca_accel.models.analyses.base import ImputingModel, SparseModel
from smca_accel.solver.component import Settings


class RobustModel(ImputingModel):
    robust: bool

    _takes_robust: ClassVar[bool] = True
    # Refits to some of the rows share the screening of them all. Only a `Resampler` sets this.
    _screening: Screening | None = None

    @property
    def relatives_(self) -> pd.DataFrame | None:
        """DataFrame or None: The samples that were set aside, if relatives were looked for.

        Each has its closest `relative` that stayed, their `kinship` and their `relationship`.
        """
        relatives = self._fitted.screening.relatives
        return None if relatives is None else relatives.copy()

    @property
    def sample_qc_(self) -> pd.DataFrame | None:
        """DataFrame or None: For genotypes, each sample's `call_rate` and `heterozygosity`.

        The second is the share of its autosomal calls that are heterozygous.
        """
        table = self._fitted.sample_qc
        return None if table is None else table.set_axis(self._fitted.labels.rows).copy()

    @property
    def variant_qc_(self) -> pd.DataFrame | None:
        """DataFrame or None: For genotypes, each variant's `call_rate` and `allele_frequency`.

        The frequency is that of `allele1`. Both count the rows by their weights.
        """
        table, names = self._fitted.variant_qc, self._fitted.labels.variables.rename("variable")
        return None if table is None else table.set_axis(names).copy()

    @property
    def _measures_floor_by_default(self) -> bool:
        return bool(self.robust) and isinstance(self, SparseModel)

    def _takes_ridge(self, dataset: Dataset) -> bool:
        return True

    def _screen(self, dataset: Dataset, row_groups: Any = None) -> Screening:
        options = RobustOptions(*(getattr(self, part.name, None) for part in fields(RobustOptions)))
        return options.screen(dataset, self._takes_ridge(dataset), row_groups is not None)

    def _dataset(
        self, X: Any, sample_weight: Any, row_groups: Any = None, **others: Any
    ) -> Dataset:
        """Sort the arguments of `fit`, and apply the robust options to them."""
        dataset = Dataset.of(X, sample_weight, **others)
        return dataset.screened(self._screening or self._screen(dataset, row_groups))

    def _sparsity(self: Any, dataset: Dataset, groups: tuple[Any, Any, Any, Any]) -> Sparsity:
        """Collect a sparse model's limits, and the groups and group weights of its `fit`."""
        limits = self.column_radius, self.row_radius, self.n_variables
        return Sparsity(*limits, *groups, dataset.screening.balances_row_groups)

    def _task(
        self,
        problem: Problem,
        dataset: Dataset,
        count: int,
        settings: Settings,
        sparsity: Sparsity | None = None,
    ) -> FitTask:
        """Fill the gaps and take out the covariates, where that is asked for."""
        problem = self._imputed(problem, count, settings).adjusted(dataset.covariates)
        settings = replace(settings, widens_early=bool(self.robust))
        return FitTask(problem, dataset, count, settings, sparsity or Sparsity())
