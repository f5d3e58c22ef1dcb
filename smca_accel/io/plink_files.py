"""Results in the forms that plink2's --covar, --extract and --score read."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from smca_accel.data.chromosomes import has_places
from smca_accel.data.genotypes import Genotypes
from smca_accel.errors import counted, name_some, notify

EIGENVEC_FILE, SNP_LIST_FILE = "rows.eigenvec", "selected.snplist"
RANGES_FILE, WEIGHTS_FILE = "selected.ranges", "weights.tsv"
PLINK_FILES = EIGENVEC_FILE, SNP_LIST_FILE, RANGES_FILE, WEIGHTS_FILE

_ID_FIELDS = {"family": "FID", "individual": "IID", "SID": "SID"}
_SPACE = re.compile(r"\s")


def plink_files(data: object, selects: bool) -> list[str]:
    """List the files that `write_for_plink` writes. A table gets none."""
    if not isinstance(data, Genotypes):
        return []
    if not selects:
        return [EIGENVEC_FILE]
    return [EIGENVEC_FILE, SNP_LIST_FILE] + [RANGES_FILE] * has_places(data.variants)


def write_for_plink(
    data: object, coordinates: pd.DataFrame, selected: np.ndarray | None, directory: Path
) -> None:
    """Write the samples' coordinates and, if given, the variants at the positions `selected`."""
    if not isinstance(data, Genotypes):
        return
    _write_eigenvec(data.samples, coordinates, directory / EIGENVEC_FILE)
    if selected is None:
        return
    variants, ids = data.variants.iloc[selected], _input_ids(data.variants)
    unusable = _unusable(ids, selected)
    _write(directory / SNP_LIST_FILE, [], [pd.unique(ids[selected][ids[selected] != "."])])
    remedy = ""
    if has_places(variants):
        places = [variants[name] for name in ("chromosome", "position", "position")]
        _write(directory / RANGES_FILE, [], [*places, variants.index])
        remedy = f" To select them by position, give plink2 `--extract range {RANGES_FILE}`."
    if unusable.any():
        notify(
            f"{SNP_LIST_FILE} cannot single out {counted(int(unusable.sum()), 'variant')} with no "
            f"ID or a shared one: {name_some(variants.index[unusable], 4)}.{remedy}"
        )


def write_weights(
    cohort: Genotypes, slopes: np.ndarray, means: np.ndarray, directory: Path
) -> None:
    """Write weights whose sum over a sample's alleles is slopes @ (dosages − means)."""
    used, ids = np.flatnonzero(slopes.any(axis=0)), _input_ids(cohort.variants)
    if (unusable := _unusable(ids, used)).any():
        notify(
            f"plink2 --score cannot match {counted(int(unusable.sum()), 'variant')} of "
            f"{WEIGHTS_FILE} with no ID or a shared one, so its scores will differ. Fit a file "
            "with unique IDs, as `plink2 --set-all-var-ids` makes."
        )
    # A sample has two alleles, so a weight on each of them takes the mean off.
    weights = slopes[:, used, None] * (np.array([1, 0]) - means[used, None] / 2)
    alleles = cohort.variants[["allele1", "allele2"]].to_numpy(object)[used].ravel()
    columns = [ids[used].repeat(2), alleles, *weights.reshape(len(slopes), -1)]
    _write(directory / WEIGHTS_FILE, ["ID", "ALLELE", *_axis_names(len(slopes))], columns)


def _write_eigenvec(samples: pd.DataFrame, coordinates: pd.DataFrame, path: Path) -> None:
    ids = {name: samples[field] for field, name in _ID_FIELDS.items() if field in samples}
    ids = ids or {"IID": samples.index}
    if spaced := [name for name in map(str, ids["IID"]) if _SPACE.search(name)]:
        notify(
            f"PLINK allows no space in an ID, so {EIGENVEC_FILE} has _ instead: "
            f"{name_some(spaced, 4)}. Give plink2 `--idspace-to _`."
        )
    header = [*ids, *_axis_names(coordinates.shape[1])]
    _write(path, [f"#{header[0]}", *header[1:]], [*ids.values(), *coordinates.to_numpy().T])


def _input_ids(variants: pd.DataFrame) -> np.ndarray:
    """Return the IDs as the input has them, before repeated or absent ones were renamed."""
    ids = variants["id"] if "id" in variants else variants.index.astype(str)
    return np.asarray(
        variants["site_id"].fillna(ids) if "site_id" in variants else ids, dtype=object
    )


def _unusable(ids: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Mark the variants whose ID is absent, or is also that of a variant at another position."""
    ours = ids[positions].tolist()
    shared = set(ours).intersection(np.delete(ids, positions).tolist()) | {"."}
    return np.array([name in shared for name in ours], dtype=bool)


def _axis_names(count: int) -> list[str]:
    return [f"PC{number}" for number in range(1, count + 1)]


def _write(path: Path, header: list[str], columns: list) -> None:
    def texts(column: np.ndarray) -> list[str]:
        if column.dtype.kind == "f":
            return list(map("{:.10g}".format, column.tolist()))
        return [_SPACE.sub("_", str(cell)) for cell in column]

    lines = zip(*(texts(np.asarray(column)) for column in columns), strict=True)
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines("\t".join(line) + "\n" for line in ([header] if header else []))
        file.writelines("\t".join(line) + "\n" for line in lines)
