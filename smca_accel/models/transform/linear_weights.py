"""A PCA's coordinates as a linear function of the table's columns."""

import numpy as np
import pandas as pd

from smca_accel.models.encoding.measurements import MeasurementCoding
from smca_accel.models.fitting.solution import Solution
from smca_accel.models.transform.new_rows import Projected, shrunk


def linear_weights(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Return the slopes and the means for which the coordinates are slopes @ (row − means).

    This holds without covariates, imputation, a full metric or sparse rows.
    """
    coding, count = solution.coding, len(solution.values)
    assert isinstance(coding, MeasurementCoding)
    # A sparse fit mixes the projections, to make the rows' coordinates orthogonal.
    units = Projected(pd.RangeIndex(count), np.eye(count), np.ones(count), None)
    slopes = shrunk(solution, units, None, None) @ solution.q
    return slopes * solution.margins.column_scales / coding.scales, coding.moments.means
