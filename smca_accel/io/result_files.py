"""The files of a run: their names, the tables as CSV, and the summary as JSON."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from smca_accel.io.csv_writer import guarded, write_csv
from smca_accel.io.plink_files import PLINK_FILES
from smca_accel.io.staging import SUMMARY_FILE, fingerprints
from smca_accel.models.result_tables import TABLES, ResultTable, tables_for
from smca_accel.version import __version__

MODEL_FILE, REPORT_FILE = "model.smca", "report.html"
# Every fit writes these.
FILE_NAMES = (*tables_for(fit=True), SUMMARY_FILE, MODEL_FILE)
OPTIONAL_FILES = (*(name for name in TABLES if name not in FILE_NAMES), REPORT_FILE, *PLINK_FILES)


def write_table(table: ResultTable, path: Path) -> None:
    if table.figures is not None:
        write_csv(table.labels, table.figures, path, table.last)
        return
    safe = table.labels.astype(object).map(guarded).infer_objects().rename(columns=guarded)
    safe.to_csv(path, index=False, lineterminator="\n")


def write_summary(content: Mapping[str, Any], path: Path) -> None:
    """Write summary.json last, with the fingerprints of the files that `content` lists."""
    whole = {
        "version": __version__,
        **content,
        "fingerprints": fingerprints(path.parent, content["files"]),
    }
    text = json.dumps(whole, indent=2, allow_nan=False)
    path.write_text(text + "\n", encoding="utf-8")
