"""X less its regression on some covariates, without changing the data."""

from dataclasses import dataclass, replace
from typing import cast

from smca_accel.backend import Array
from smca_accel.operators.base import DataOperator, Operator, Wrapper, project_off


@dataclass(frozen=True, eq=False)
class AdjustedOperator(Wrapper):
    """X[i, j] = whole[i, j] − row_scales[i] * Σ scores[a, i] * slopes[a, j], over covariates a."""

    whole: DataOperator
    scores: Array
    slopes: Array
    row_scales: Array

    def apply(self, q: Array, approximate: int = False) -> Array:
        return self._residuals(self.whole.apply(q, approximate))

    def apply_adjoint(self, p: Array, approximate: int = False) -> Array:
        return self.whole.apply_adjoint(self._residuals(p), approximate)

    def row_gram(self, p: Array, approximate: int = False) -> Array:
        return self._residuals(self.whole.row_gram(self._residuals(p), approximate))

    def column_gram(self) -> Array | None:
        gram = self.whole.column_gram()
        return None if gram is None else gram - self.slopes.T @ self.slopes

    def restrict(self, columns: Array) -> Operator:
        return replace(
            self,
            whole=cast(DataOperator, self.whole.restrict(columns)),
            slopes=self.backend.xp.take(self.slopes, columns, axis=1),
        )

    def project_rows(self, q: Array, approximate: int = False) -> Array:
        return self.whole.project_rows(q, approximate) - (q @ self.slopes.T) @ self.scores

    def squared_distances(self) -> Array:
        xp, scores, slopes = self.backend.xp, self.scores, self.slopes
        terms = (slopes @ slopes.T) @ scores - 2 * self.whole.project_rows(slopes)
        return xp.clip(self.whole.squared_distances() + xp.sum(scores * terms, axis=0), min=0.0)

    def _residuals(self, vectors: Array) -> Array:
        """The products with X need this only, since the fitted rows' scores are orthonormal."""
        return project_off(vectors, self.scores * self.row_scales)
