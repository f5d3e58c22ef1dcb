"""polars objects as their pandas counterparts. Unlike `to_pandas`, this needs no pyarrow."""

import sys
from typing import Any

import pandas as pd


def from_polars(data: Any) -> Any:
    """Convert a polars frame or series to pandas, and return anything else as it is."""
    # If `data` is a polars object, polars is loaded already.
    if (polars := sys.modules.get("polars")) is None:
        return data
    if isinstance(data, polars.LazyFrame):
        data = data.collect()
    if isinstance(data, polars.DataFrame):
        return pd.DataFrame({column.name: from_polars(column) for column in data})
    if not isinstance(data, polars.Series):
        return data
    if isinstance(data.dtype, polars.Enum):
        codes = data.to_physical().cast(polars.Int64).fill_null(-1).to_numpy()
        values = pd.Categorical.from_codes(codes, data.dtype.categories.to_list(), ordered=True)
    elif data.dtype.is_integer() and data.has_nulls():
        values = pd.arrays.IntegerArray(data.fill_null(0).to_numpy(), data.is_null().to_numpy())
    else:
        values = data.to_numpy()
    return pd.Series(values, name=data.name)
