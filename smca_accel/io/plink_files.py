"""The forms of plink2's --covar, --extract, --score and --pheno, and of ADMIXTURE's results."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from smca_accel.data.chromosomes import has_places
from smca_accel.data.genotypes import Genotypes
from smca_accel.errors import InputError, counted, name_some, notify

EIGENVEC_FILE, SNP_LIST_FILE = "rows.eigenvec", "selected.snplist"
RANGES_FILE, WEIGHTS_FILE = "selected.ranges", "weights.tsv"
SIGNIFICANT_FILES = "significant.snplist", "drift.snplist"
PLINK_FILES = EIGENVEC_FILE, SNP_LIST_FILE, RANGES_FILE, WEIGHTS_FILE, *SIGNIFICANT_FILES

ADMIXTURE_SUFFIXES = ".Q", ".P"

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
    unusable = _unusable(data.variants, selected)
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


def write_significant(data: object, tests: pd.DataFrame, rate: float, directory: Path) -> None:
    """List the variants that pass for any component, and those that pass in the scan."""
    if isinstance(data, Genotypes):
        ids = _input_ids(data.variants)
        for name, prefix in zip(SIGNIFICANT_FILES, ("q_dim", "q_drift"), strict=True):
            passes = (tests.filter(like=prefix) <= rate).any(axis=1).to_numpy()
            _write(directory / name, [], [pd.unique(ids[passes & (ids != ".")])])


def write_weights(
    cohort: Genotypes, slopes: np.ndarray, means: np.ndarray, directory: Path
) -> None:
    """Write weights whose sum over a sample's alleles is slopes @ (dosages − means)."""
    variants, ids = cohort.variants, _input_ids(cohort.variants)
    used = np.flatnonzero(slopes.any(axis=0))
    if (unusable := _unusable(variants, used, by_site=True)).any():
        notify(
            f"{WEIGHTS_FILE} leaves out {counted(int(unusable.sum()), 'variant')} with no ID or a "
            "shared one, which plink2 --score cannot match, so its scores will differ. Fit a file "
            "with unique IDs, as `plink2 --set-all-var-ids` makes."
        )
    # Every allele of a split site needs a line, whether its own variant is used or not.
    used = np.flatnonzero(pd.Index(ids).isin(ids[used[~unusable]]))
    sites, names = pd.factorize(ids[used])
    firsts = np.unique(sites, return_index=True)[1]
    # A sample has two alleles, so a weight on each allele of the site takes the means off.
    shifts = np.array(
        [np.bincount(sites, row[used] * means[used] / -2, len(names)) for row in slopes]
    )
    site_of_line = np.append(sites, sites[firsts])
    alleles = np.append(variants["allele1"].iloc[used], variants["allele2"].iloc[used[firsts]])
    weights = np.hstack([slopes[:, used] + shifts[:, sites], shifts])
    order = np.argsort(site_of_line, kind="stable")
    columns = [names[site_of_line[order]], alleles[order], *weights[:, order]]
    _write(directory / WEIGHTS_FILE, ["ID", "ALLELE", *_axis_names(len(slopes))], columns)


def write_admixture(proportions: pd.DataFrame, frequencies: pd.DataFrame, prefix: Path) -> None:
    """Write .Q and .P. The second has the frequencies of `allele2`, the last allele of a .bim."""
    tables = proportions.to_numpy(), np.nan_to_num(1 - frequencies.to_numpy(), nan=0.5)
    for suffix, table in zip(ADMIXTURE_SUFFIXES, tables, strict=True):
        line = " ".join(["%.6f"] * table.shape[1]) + "\n"
        text = line * len(table) % tuple(table.ravel().tolist())
        Path(f"{prefix}{suffix}").write_bytes(text.encode())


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


def _unusable(variants: pd.DataFrame, positions: np.ndarray, by_site: bool = False) -> np.ndarray:
    """Mark the variants at `positions` whose ID is absent, or is also that of another variant.

    The other is one that is not at `positions` or, `by_site`, any but an allele of the same site.
    """
    ids = _input_ids(variants)
    ours, others = ids[positions].tolist(), np.delete(ids, positions)
    if by_site:
        sites = variants.filter(items=["chromosome", "position", "allele2"]).assign(id=ids)
        is_split = variants.get("site_id", pd.Series(None, variants.index)).notna()
        records = sites["id"][~(is_split & sites.duplicated())]
        others = records[records.duplicated()].to_numpy()
    shared = set(ours).intersection(others.tolist()) | {"."}
    return np.array([name in shared for name in ours], dtype=bool)


def _axis_names(count: int) -> list[str]:
    return [f"PC{number}" for number in range(1, count + 1)]


def _write(path: Path, header: list[str], columns: list) -> None:
    def cells(column: np.ndarray) -> list:
        if column.dtype.kind == "f":
            return column.tolist()
        return [_SPACE.sub("_", str(cell)) for cell in column]

    columns = list(map(np.asarray, columns))
    form = "\t".join("%.10g" if column.dtype.kind == "f" else "%s" for column in columns) + "\n"
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines("\t".join(line) + "\n" for line in ([header] if header else []))
        file.writelines(form % line for line in zip(*map(cells, columns), strict=True))


def typed_traits(texts: pd.DataFrame, is_cohort: bool) -> pd.DataFrame:
    """Turn columns of numbers from text into floats. For a cohort, follow plink2's --pheno."""
    traits = texts.drop(
        columns=["#FID", "FID", *["SID", "PAT", "MAT"] * is_cohort], errors="ignore"
    )
    for name, column in traits.items():
        numbers = pd.to_numeric(column, errors="coerce")
        if (words := column[numbers.isna()].dropna().unique()).size:
            if numbers.nunique() > max(10, len(words)):
                raise InputError(
                    f"The trait {name} holds numbers, and also {name_some(words, 3)}. Correct "
                    "those cells, or write NA in them."
                )
            continue
        numbers = numbers.mask(numbers == -9)
        if is_cohort and set(numbers.dropna()) == {0, 1, 2}:
            notify(
                f"{name} holds only 0, 1 and 2, so 0 is missing, as plink2 reads controls and "
                "cases. If 0 is a real value, add 1 to the column."
            )
            numbers = numbers.mask(numbers == 0)
        traits[name] = numbers.astype(float)
    return traits
