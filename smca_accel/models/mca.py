"""Classical multiple correspondence analysis."""

from typing import Any, Self

from smca_accel.models.base import BaseMCA
from smca_accel.models.groups import group_columns, group_rows
from smca_accel.models.problem import mca_problem
from smca_accel.solver.decomposition import Sparsity, decompose


class MCA(BaseMCA):
    """Multiple correspondence analysis: PCA for categorical data.

    Parameters
    ----------
    n_components : int
        Fewer are returned, with a notice, if the data's rank is lower.
    missing : {"frequency", "level", "error"}
        A missing cell takes its variable's observed frequencies, is a level of its own, or is
        refused.
    tol : float
        The largest residual of an eigenvector, relative to the first eigenvalue. The error of an
        eigenvalue is about its square. Small tables are solved directly.
    max_iter : int
        The most block Krylov iterations.
    random_state : int, NumPy generator or None

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"pet": ["cat", "cat", "dog", "dog"], "home": list("aaab")})
    >>> MCA(2).fit(table).eigenvalues_.round(3)
    array([0.789, 0.211])
    """

    def __init__(
        self,
        n_components: int = 5,
        *,
        missing: str = "frequency",
        tol: float = 1e-6,
        max_iter: int = 500,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.missing = missing
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(self, X: Any, y: None = None, *, sample_weight: Any = None) -> Self:
        """Analyse `X`.

        Parameters
        ----------
        X : DataFrame, 2-D array of codes, or Genotypes, of shape (n_rows, n_variables)
            Every column is categorical, whatever its dtype.
        y : ignored
        sample_weight : array of shape (n_rows,), optional
            A row of weight 0 is placed on the axes without shaping them.
        """
        settings = self._settings()
        with mca_problem(X, sample_weight, self.missing, self.n_components) as problem:
            rows, columns = group_rows(problem).side, group_columns(problem).side
            plan = [Sparsity()] * min(self.n_components, *problem.operator.shape)
            self._keep(problem, decompose(problem.operator, rows, columns, plan, settings))
        return self
