"""Tables of counts in long form, which have a line for each cell."""

from typing import Any

import pandas as pd

from smca_accel.errors import InputError, notify


def widened(table: Any) -> Any:
    """Cross two columns of labels, adding up a third of counts. Any other table stays as it is."""
    if (
        not isinstance(table, pd.DataFrame)
        or table.shape[1] not in (2, 3)
        or not table.columns.is_unique
    ):
        return table
    is_number = [
        pd.to_numeric(column, errors="coerce").count() > column.count() / 2
        for _, column in table.items()
    ]
    if sum(is_number) != table.shape[1] - 2:
        return table
    rows, columns = (name for name, number in zip(table, is_number, strict=True) if not number)
    counts = next((table[name] for name in table if name not in (rows, columns)), None)
    if (gaps := table.isna().any(axis=1)).any():
        raise InputError(
            f"In a table of counts in long form, every line needs all its values, but line "
            f"{table.index[gaps][0]} lacks one. Fill it, or remove the line."
        )
    if counts is not None and not (pd.to_numeric(counts, errors="coerce") >= 0).all():
        raise InputError(f"Column {counts.name} must hold counts of 0 or more. Correct it.")
    added = "counting its lines" if counts is None else f"adding up {counts.name}"
    notify(f"The table is in long form, so {rows} is crossed with {columns}, {added}.")
    amounts = pd.Series(1, table.index) if counts is None else pd.to_numeric(counts)
    keys = [table[name].to_numpy(object) for name in (rows, columns)]
    crossed = amounts.groupby(keys, sort=False).sum().unstack(fill_value=0, sort=False)
    return crossed.rename_axis(index=rows, columns=None)
