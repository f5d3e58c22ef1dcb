"""Forward selection of groups of features in a ridge regression, by pivoted Cholesky steps.

A feature is a combination of the columns of one group of X. Only the rows of their Gram matrix that
belong to chosen features are ever computed, each by two products with X.
"""

from smca_accel.backend import Array
from smca_accel.data.partition import Partition
from smca_accel.operators.base import Operator
from smca_accel.solver.vectors import first_maximum

_TIE = 1e-7


class ForwardSelection:
    """The regression of some row vectors on the groups that have been added so far.

    Parameters
    ----------
    operator : Operator
        The matrix X.
    groups : Partition
        The group of each column.
    directions : array of shape (width, n_columns)
        Row a combines each group's columns into its feature a.
    variances : array of shape (n_groups, width, width)
        The Gram matrix of each group's features.
    gradients : array of shape (n_targets, n_columns)
        Xᵀ u, for each unit vector u that is to be predicted.
    ridge : float
        The positive penalty on the squared coefficients.
    room : int
        The largest number of groups that will be added.
    """

    def __init__(
        self,
        operator: Operator,
        groups: Partition,
        directions: Array,
        variances: Array,
        gradients: Array,
        ridge: float,
        room: int,
    ) -> None:
        backend, width = operator.backend, directions.shape[0]
        self._operator, self._groups, self._directions = operator, groups, directions
        self._xp, self._ridge, self._width = backend.xp, ridge, width
        identity = backend.xp.eye(width, dtype=backend.xp.float64, device=backend.device)
        # What the regression leaves of the variances, and of the covariances with the targets.
        self._variances = variances + ridge * identity
        self._covariances = self._of_features(gradients)
        self._factor = backend.zeros(room * width, groups.n_groups * width)
        self._features = backend.arange(groups.n_groups * width)
        self._added: list[int] = []
        self._steps: list[Array] = []

    def best(self, allowed: Array, weights: Array) -> int:
        """Return the allowed group that would add most to the weighted sum of explained shares."""
        xp, shape = self._xp, (*self._variances.shape[:2], -1)
        covariances = xp.reshape(self._covariances.T * xp.sqrt(weights), shape)
        if self._width == 1:
            slopes = covariances / self._variances
        else:
            slopes = xp.linalg.solve(self._variances, covariances)
        gains = xp.sum(slopes * covariances, axis=(1, 2))
        return int(first_maximum(xp.where(allowed, gains + 1e-12, 0.0)[None, :], _TIE)[0, 0])

    def add(self, group: int) -> None:
        xp, operator, width = self._xp, self._operator, self._width
        q = xp.where(self._groups.labels == group, self._directions, 0.0)
        lines = self._of_features(operator.apply_adjoint(operator.apply(q)))
        for number in range(width):
            feature, earlier = group * width + number, self._factor[: len(self._added), :]
            line = lines[number, :] - earlier[:, feature] @ earlier
            line = xp.where(self._features == feature, line + self._ridge, line)
            root = xp.sqrt(line[feature])
            line, step = line / root, self._covariances[:, feature] / root
            self._factor[len(self._added), :] = line
            self._covariances = self._covariances - step[:, None] * line
            by_group = xp.reshape(line, (-1, width))
            self._variances = self._variances - by_group[:, :, None] * by_group[:, None, :]
            self._added.append(feature)
            self._steps.append(step)
        # It is never chosen again, but its block has to stay regular.
        self._variances[group, ...] = self._variances[group, ...] + xp.eye(
            width, dtype=xp.float64, device=operator.backend.device
        )

    def result(self) -> tuple[Array, Array]:
        """Return R and E, with a row for each added feature in order.

        RᵀR is the features' Gram matrix plus the ridge, and RᵀE holds their covariances with the
        targets. Each square in E is what a feature added to the explained share of a target.
        """
        xp, added = self._xp, self._operator.backend.asarray(self._added, self._xp.int64)
        factor = xp.take(self._factor[: len(self._added), :], added, axis=1)
        return xp.triu(factor), xp.stack(self._steps)

    def _of_features(self, gradients: Array) -> Array:
        """Turn products with the columns into products with the features, group by group."""
        sums = self._groups.sum(gradients[:, None, :] * self._directions)
        return self._xp.reshape(sums.mT, (gradients.shape[0], -1))
