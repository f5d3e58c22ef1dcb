"""A table written again with its gaps filled. Every other cell keeps its text."""

import gzip
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from smca_accel.errors import InputError, counted, name_some, notify, silenced
from smca_accel.io.csv_writer import guarded, text_lines
from smca_accel.io.tables.cells import read_cells
from smca_accel.io.tables.parsing import ParsedTable

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}


def delimiter_for(output: Path) -> str:
    suffix = Path(output.name.lower().removesuffix(".gz")).suffix
    if suffix not in _DELIMITERS or output.is_dir():
        raise InputError(
            f"The filled table is written as text, so -o takes the name of a .csv or .tsv file, "
            f"with or without .gz. It got {output}."
        )
    return _DELIMITERS[suffix]


def is_completed(path: Path, table: ParsedTable) -> bool:
    """Return whether a file is `table` with at most its gaps changed, as an earlier run left it."""
    try:
        with silenced():
            other = read_cells(path, None, headed=False)
    except InputError:
        return False
    cells = table.cells
    lines = [cells.first] if cells.header_lines is None else cells.header_lines
    theirs = np.vstack([np.array(other.first, dtype=object), other.texts[other.body]])
    ours = np.vstack(
        [*(np.array(line, dtype=object) for line in lines), cells.texts[cells.body[table.rows]]]
    )
    if theirs.shape != ours.shape:
        return False
    differs = theirs != ours
    differs[len(lines) :, table.columns] &= table.frame.notna().to_numpy()
    return not differs.any()


def write_completed(
    table: ParsedTable, labels: pd.DataFrame, measures: pd.DataFrame, path: Path
) -> None:
    """Write `table`, with the filled columns `labels` and `measures` in place of its own."""
    cells, delimiter = table.cells, delimiter_for(path)
    if delimiter == "," and cells.delimiter in (";", "|"):
        delimiter = cells.delimiter
    safe = np.array(list(map(guarded, cells.texts)), dtype=object)
    lines = [cells.first] if cells.header_lines is None else cells.header_lines
    header, grid = [list(map(guarded, line)) for line in lines], safe[cells.body[table.rows]]
    for name, filled in (*labels.items(), *measures.items()):
        position, original = table.frame.columns.get_loc(name), table.frame[name]
        texts, seen = grid[:, table.columns[position]], original.notna().to_numpy()
        gaps = ~seen & filled.notna().to_numpy()
        if name in measures:
            mark = "," if table.decimal_commas[position] else "."
            texts[gaps] = [repr(float(value)).replace(".", mark) for value in filled[gaps]]
        else:
            spelling = dict(zip(original[seen][::-1], texts[seen][::-1], strict=True))
            texts[gaps] = [spelling[label] for label in filled[gaps]]
    pairs = zip(chain(*lines, cells.texts), chain(*header, safe), strict=True)
    if formulas := [text for text, written in pairs if text != written]:
        notify(
            f"Wrote {counted(len(formulas), 'label')} after an apostrophe, or a spreadsheet would "
            f"run them as formulas: {name_some(formulas)}."
        )
    content = b"\n".join([*text_lines([*header, *grid.tolist()], delimiter), b""])
    path.write_bytes(gzip.compress(content, mtime=0) if path.suffix.lower() == ".gz" else content)
