"""The description of the axes, and the blocks of an MFA, as CSV files."""

from pathlib import Path

import pandas as pd

from smca_accel.io.csv_writer import write_csv
from smca_accel.models.analyses.description import DescribedResults
from smca_accel.models.analyses.mfa import MFA

AXES_FILE = "axes.csv"
BLOCK_FILES = "blocks.csv", "partial_rows.csv"
_MOST_LINES_FOR_AN_END = 1_000


def write_axes(model: DescribedResults, directory: Path) -> None:
    table = model.describe_axes(count=_MOST_LINES_FOR_AN_END)
    labels, figures = table.loc[:, :"end"], table.loc[:, "correlation":"p_value"]
    write_csv(labels, figures, directory / AXES_FILE, table["descriptive"])


def write_blocks(model: MFA, directory: Path) -> None:
    blocks = [
        model.block_eigenvalues_,
        model.block_coordinates_,
        model.block_contributions_.add_prefix("contribution_"),
        model.rv_coefficients_.add_prefix("rv_", axis=1),
    ]
    tables = pd.concat(blocks, axis=1), model.partial_row_coordinates_
    for name, table in zip(BLOCK_FILES, tables, strict=True):
        write_csv(table.index.to_frame(index=False), table, directory / name)
