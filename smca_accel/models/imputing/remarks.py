"""Notices about the rows and columns that no model can help to fill."""

import pandas as pd

from smca_accel.errors import counted, name_some, notify


def report_empty_rows(names: pd.Index) -> None:
    if len(names):
        notify(
            f"Nothing is known of {counted(len(names), 'row')}, imputed as the average: "
            f"{name_some(names)}."
        )


def report_columns(empty: pd.Index, constant: pd.Index) -> None:
    if len(empty):
        notify(
            f"Nothing is known of {counted(len(empty), 'column')}, left empty: {name_some(empty)}."
        )
    if len(constant):
        notify(
            f"One value was observed in {counted(len(constant), 'column')}, and fills any gap "
            f"there: {name_some(constant)}."
        )
