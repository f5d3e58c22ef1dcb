"""Files that list or group rows and variables. They are joined by name, never by position."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.chromosomes import (
    LAST_POSITION,
    autosome_count,
    chromosome_codes,
    chromosome_key,
    genome_places,
    has_places,
)
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.labels import PLAIN_NUMBER
from smca_accel.data.tables import as_table, columns_of
from smca_accel.docstrings import documented_by
from smca_accel.errors import InputError, counted, name_some, notify, spell, whole_number
from smca_accel.io.tables.cells import DELIMITERS, read_cells
from smca_accel.io.text import read_text
from smca_accel.models.analyses.base import Analysis
from smca_accel.models.fitted import solution_of

MISSING_TEXTS = ("", "NA")
_MOST_TITLE_LINES = 5
# What PLINK takes for a missing covariate.
_MISSING_COVARIATES = ("-9", "nan", "NaN", "NONE", ".")
# Any other unknown name on a first line may be a misspelt variable.
_HEADER = re.compile(
    r"#?(var(iable|iant)?|snp|rs|marker|gene|column|item|question)?[ _]?(id|name)?s?", re.IGNORECASE
)
_HEADERS = {"fid", "iid", "id", "sample", "snp", "variant", "chr", "chrom", "chromosome"}
_SEPARATORS = re.compile(r'[\s,;"]+')
_INTERVAL = re.compile(r"^[^\s,;]+[\s,;]+\d+[\s,;]+\d+\b", re.MULTILINE)
_GLIMPSE = 2000

Groups = dict[str, list[Any]]


def read_row_groups(
    path: Path,
    data: Genotypes | pd.DataFrame,
    encoding: str | None = None,
    noun: str = "group",
    whole: bool = True,
) -> pd.Series:
    """Read each row's group or other value, which is the last field beside its ID."""
    lines = _read_lines(path, encoding)
    rows = data.samples.index if isinstance(data, Genotypes) else data.index
    id_fields, keys, wanted = _join_keys(lines, data, path, whole)
    others = lines.drop(columns=id_fields)
    if others.shape[1] > 1:
        notify(
            f"The row {noun}s are field {others.columns[-1] + 1} of {path.name}, which starts with "
            f"{others.iloc[0, -1]!r}."
        )
    return _by_row(others.iloc[:, -1], keys, wanted, rows, path, noun, whole)


def read_row_table(
    path: Path, data: Genotypes | pd.DataFrame, encoding: str | None = None, whole: bool = True
) -> pd.DataFrame:
    """Read every field beside the rows' IDs, as text. A first line that is no row names them.

    Unless it must be `whole`, the file holds traits, and may lack rows and values.
    """
    lines = _read_lines(path, encoding)
    id_fields, keys, wanted = _join_keys(lines, data, path, whole)
    others = lines.drop(columns=id_fields)
    if isinstance(data, Genotypes) and id_fields == [1] and lines.shape[1] > 2:
        others = others.drop(columns=0)  # family IDs that differ from the cohort's
    names = [
        f"{'covariate' if whole else 'trait'}{number}" for number in range(1, others.shape[1] + 1)
    ]
    # The names are on the line above the first row of the data, under any title.
    above = max(0, int(keys.isin(wanted).argmax()) - 1)
    above = above if above < _MOST_TITLE_LINES and "" in set(others.iloc[0]) else 0
    first, rest = others.iloc[above], others.iloc[above + 1 :]
    # The first line can also be a row that the data lacks, whose values are like the others'.
    is_value = first.map(lambda cell: bool(PLAIN_NUMBER.fullmatch(cell))) | (rest == first).any()
    if has_header := keys[above] not in wanted and not is_value.any():
        names = first.tolist()
    if not whole:
        _report_matches(keys[above + 1 if has_header else 0 :], wanted, path)
    rows = data.samples.index if isinstance(data, Genotypes) else data.index
    columns = [
        _by_row(
            values.mask(values.isin(_MISSING_COVARIATES), ""), keys, wanted, rows, path, name, whole
        )
        for name, (_, values) in zip(names, others.items(), strict=True)
    ]
    columns = [_with_decimal_points(column) for column in columns]
    return pd.concat(columns, axis=1).set_axis(names, axis=1)


def _report_matches(keys: pd.Series, wanted: pd.Index, path: Path) -> None:
    if not (count := int(wanted.isin(keys).sum())):
        raise InputError(
            f"No ID in {path.name} ({name_some(keys, 3)}) is that of a row of the data "
            f"({name_some(wanted, 3)}). Check that the files belong together."
        )
    if (others := int((~keys.isin(wanted)).sum())) or count < len(wanted):
        notify(
            f"{path.name} matches {counted(count, 'row')} by ID. Left out: "
            f"{len(wanted) - count:,} of the data that it lacks, and {others:,} of its own that "
            "the data lacks."
        )


def _with_decimal_points(column: pd.Series) -> pd.Series:
    pointed = column.str.replace(",", ".")
    return pointed if all(map(PLAIN_NUMBER.fullmatch, pointed.dropna())) else column


def _by_row(
    values: pd.Series,
    keys: pd.Series,
    wanted: pd.Index,
    rows: pd.Index,
    path: Path,
    noun: str,
    whole: bool = True,
) -> pd.Series:
    """Return each row's value. Unless they must be `whole`, some rows may have none."""
    labels = pd.DataFrame({"key": keys, "group": values})
    labels = labels[keys.isin(wanted) & ~labels["group"].isin(MISSING_TEXTS)].drop_duplicates()
    if len(torn := labels["key"][labels["key"].duplicated()].unique()):
        raise InputError(
            f"{path.name} gives {counted(len(torn), 'row')} more than one {noun}: "
            f"{name_some(torn)}. Keep one line for each."
        )
    groups = labels.set_index("key")["group"].reindex(wanted).set_axis(rows)
    if groups.isna().any() if whole else groups.isna().all():
        absent = rows[groups.isna()]
        raise InputError(
            f"{path.name} has no {noun} for {len(absent):,} of the {len(rows):,} rows: "
            f"{name_some(absent)}. Each line needs a row's ID and its {noun}."
        )
    return groups


def read_column_groups(
    path: Path, variables: pd.Index, encoding: str | None = None
) -> dict[str, list[str]]:
    """Read each group's variables, from lines that pair the two in either order."""
    members, groups = _read_pairs(path, variables, encoding, "group")
    grouped = ~groups.isin(MISSING_TEXTS)
    return members[grouped].groupby(groups[grouped], sort=False).agg(list).to_dict()


def _read_pairs(
    path: Path, variables: pd.Index, encoding: str | None, noun: str
) -> tuple[pd.Series, pd.Series]:
    """Return the variables of the data that the file lists, and the value beside each."""
    lines = _read_lines(path, encoding)
    matches = lines.isin(set(variables))
    if lines.shape[1] != 2 or not matches.any(axis=None):
        raise InputError(
            f"Each line of {path.name} must hold two fields: a variable of the data (such as "
            f"{name_some(variables[:2])}) and its {noun}. The first is {list(lines.iloc[0])}."
        )
    column = int(matches.sum().argmax())
    known, members, groups = matches[column], lines[column], lines[1 - column]
    start = int(bool(_HEADER.fullmatch(members[0])))
    if len(unknown := members[start:][~known[start:]].unique()):
        notify(
            f"{path.name} lists {counted(len(unknown), 'variable')} that the data lacks: "
            f"{name_some(unknown)}."
        )
    return members[known], groups[known]


def read_variable_weights(
    path: Path, variables: pd.Index, encoding: str | None = None
) -> dict[str, str]:
    """Read the weights, as text, of the variables that the file lists."""
    weights: dict[str, str] = {}
    for variable, weight in zip(*_read_pairs(path, variables, encoding, "weight"), strict=True):
        if weight in MISSING_TEXTS or weights.setdefault(variable, weight) != weight:
            raise InputError(f"{path.name} gives {variable} no weight, or more than one. Give one.")
    return weights


def _join_keys(
    lines: pd.DataFrame, data: Genotypes | pd.DataFrame, path: Path, whole: bool
) -> tuple[list[int], pd.Series, pd.Index]:
    """Find the fields that name the most rows. Return them, their IDs, and the rows' IDs."""
    if isinstance(data, Genotypes) and lines.shape[1] > 2 and "family" in data.samples:
        # Family IDs can be other people's individual IDs, so PLINK's pair goes first.
        pairs = pd.Index(data.samples["family"] + ":" + data.samples["individual"])
        n_paired = pairs.isin(keys := lines[0] + ":" + lines[1]).sum()
        if n_paired >= (len(pairs) if whole else max(1, data.samples.index.isin(lines[1]).sum())):
            return [0, 1], keys, pairs
    names = (data.samples if isinstance(data, Genotypes) else data).index.astype(str)
    n_named = [names.isin(lines[field]).sum() for field in lines.columns]
    best = int(np.argmax(n_named))
    for field, count in enumerate(n_named[:-1]):
        if count == len(names) and (lines[field] != lines[best])[lines[best].isin(names)].any():
            raise InputError(
                f"Fields {best + 1} and {field + 1} of {path.name} could both be the rows' IDs, "
                "and they disagree. Remove one."
            )
    return [best], lines[best], names


def _read_lines(path: Path, encoding: str | None) -> pd.DataFrame:
    cells = read_cells(path, encoding, DELIMITERS + " ", headed=False)
    lines = np.vstack([np.array(cells.first, dtype=object), cells.texts[cells.body]])
    filled = lines != ""
    lines = lines[filled.any(axis=1)][:, filled.any(axis=0)]
    if lines.shape[1] < 2:
        raise InputError(
            f"{path.name} has one field a line. It needs a name, then its group or value."
        )
    return pd.DataFrame(lines, dtype=object)


def read_lines(path: Path, encoding: str | None) -> list[str]:
    """Read a name from each line. It can hold spaces and commas, as a column's name can."""
    lines = (line.strip() for line in read_text(path, encoding).split("\n"))
    return [line[1:-1] if line[0] == line[-1] == '"' else line for line in lines if line]


def read_names(path: Path, encoding: str | None) -> list[str]:
    """Read the first field of each line or, in a .bim file, the ID."""
    at = 1 if path.suffix == ".bim" else 0
    return [fields[min(at, len(fields) - 1)] for _, fields in _lines(path, encoding)]


def read_sample_names(path: Path, cohort: Genotypes, encoding: str | None) -> list[str]:
    """Read samples from lines that start with PLINK's family and individual IDs, or a name."""
    lines, samples = [fields for _, fields in _lines(path, encoding)], cohort.samples
    if "family" in samples:
        pairs = zip(samples["family"], samples["individual"], strict=True)
        name_of: dict[tuple[str, ...], str] = dict(zip(pairs, samples.index, strict=True))
        # Family IDs can be other people's individual IDs, so the pair goes first.
        if any(tuple(fields[:2]) in name_of for fields in lines):
            return [name_of.get(tuple(fields[:2]), " ".join(fields[:2])) for fields in lines]
    known = set(samples.index.astype(str))
    fields = [[line[min(at, len(line) - 1)] for line in lines] for at in (0, 1)]
    return max(fields, key=lambda names: len(known.intersection(names)))


def read_regions(path: Path, encoding: str | None) -> list[tuple[str, int, int]]:
    return [interval[:3] for interval in read_intervals(path, encoding)]


def read_intervals(path: Path, encoding: str | None) -> list[tuple[str, int, int, str]]:
    """Read (chromosome, first, last, name or ""). The starts in a .bed file count from 0."""
    offset, regions = int(path.name.lower().endswith((".bed", ".bed.gz"))), []
    for number, fields in _lines(path, encoding):
        if fields[0] in ("track", "browser"):
            continue
        if len(fields) < 3 or not all(re.fullmatch(r"[0-9]{1,12}", field) for field in fields[1:3]):
            raise InputError(
                f"Line {number:,} of {path.name} is not a chromosome, a first position and a last. "
                "Correct it."
            )
        name = fields[3] if len(fields) > 3 and fields[3] != "." else ""
        regions.append((fields[0], int(fields[1]) + offset, int(fields[2]), name))
    return regions


def _lines(path: Path, encoding: str | None) -> list[tuple[int, list[str]]]:
    """Return the number and the fields of each line, without comments or a header."""
    numbered = enumerate(read_text(path, encoding).split("\n"), 1)
    split = ((number, list(filter(None, _SEPARATORS.split(line)))) for number, line in numbered)
    lines = [(number, words) for number, words in split if words and not words[0].startswith("#")]
    return lines[1:] if lines and lines[0][1][0].lower() in _HEADERS else lines


@documented_by()
def read_groups(
    path: str | PathLike[str],
    data: Any,
    *,
    window: int = 0,
    genes: Mapping[Any, Any] | None = None,
    encoding: str | None = None,
) -> Groups:
    """Read groups of variables, for `column_groups` or `contributions_by`.

    Parameters
    ----------
    path : path
        A file of gene intervals (BED: chromosome, start, end, name), of gene sets (GMT), or of
        lines that pair a variable with a group.
    data : Genotypes, DataFrame or fitted model
        The data whose variables are grouped.
    window : int
        The number of bases added to each end of an interval.
    genes : mapping
        The variables of each gene, as this function returns them. A file that lists genes needs it.
    encoding : str
        The encoding of text that is neither Unicode nor Windows-1252.

    Returns
    -------
    dict of list
        The variables of each group. A group with no variable in `data` is left out, with a notice.

    Examples
    --------
    >>> import smca_accel as smca
    >>> cohort = smca.read(smca.simulate("cohort", n_samples=50, n_variants=440).bed)
    >>> _ = Path("genes.bed").write_text("chr1 0 250 GENE")
    >>> smca.read_groups("genes.bed", cohort)
    {'GENE': ['snp1', 'snp2']}
    """
    path, window = Path(path).expanduser(), whole_number("window", window, minimum=0)
    if isinstance(data, Analysis):
        variables, loci = solution_of(data).labels.variables, solution_of(data).labels.loci
    else:
        variables = columns_of(as_table(data, sparse=True))
        loci = data.variants if isinstance(data, Genotypes) else None
    if is_interval_file(path, encoding):
        return _non_empty(_in_intervals(path, variables, loci, window, encoding), path)
    if window:
        raise InputError(f"window widens gene intervals, and {path.name} has none. Leave it out.")
    members = {str(name): [name] for name in variables} | dict(genes or {})
    if path.name.lower().endswith((".gmt", ".gmt.gz")):
        listed = _gene_sets(path, members, encoding)
    else:
        listed = read_column_groups(path, pd.Index(list(members), dtype=object), encoding)
    groups = {name: _union(members[member] for member in names) for name, names in listed.items()}
    return _non_empty(groups, path)


def is_interval_file(path: Path, encoding: str | None) -> bool:
    name = path.name.lower().removesuffix(".gz")
    if name.endswith((".bed", ".gmt")):
        return name.endswith(".bed")
    return bool(_INTERVAL.search(read_text(path, encoding)[:_GLIMPSE]))


def _in_intervals(
    path: Path, variables: pd.Index, loci: pd.DataFrame | None, window: int, encoding: str | None
) -> Groups:
    if loci is None or not has_places(loci):
        raise InputError(
            f"{path.name} holds intervals, but the data has no chromosomes and positions. Give a "
            "file that pairs each variable with its group."
        )
    codes, keys = chromosome_codes(loci, n_autosomes := autosome_count(loci))
    places = genome_places(codes, loci["position"].to_numpy())
    order = np.argsort(places, kind="stable")
    places, names = places[order], variables.to_numpy(dtype=object)[order]
    code_of = {key: code for code, key in enumerate(keys)}
    pieces: dict[str, list[Any]] = defaultdict(list)
    for chromosome, first, last, name in read_intervals(path, encoding):
        intervals = pieces[name or f"{chromosome}:{first}-{last}"]
        if (code := code_of.get(chromosome_key(chromosome, n_autosomes))) is not None:
            ends = max(0, first - window), min(last + window, LAST_POSITION) + 1
            intervals.append(names[slice(*places.searchsorted(genome_places(code, ends)))])
    return {name: _union(intervals) for name, intervals in pieces.items()}


def _gene_sets(path: Path, known: Mapping[Any, Any], encoding: str | None) -> Groups:
    sets: Groups = {}
    for number, line in enumerate(read_text(path, encoding).split("\n"), 1):
        if not line.strip() or line.startswith("#"):
            continue
        fields = [field.strip() for field in line.split("\t")]
        if len(fields) < 3 or not fields[0]:
            raise InputError(
                f"Line {number:,} of {path.name} is not a set's name, a description and its "
                "members, separated by tabs. Correct it."
            )
        sets.setdefault(fields[0], []).extend(filter(None, fields[2:]))
    every = _union(sets.values())
    unknown = [name for name in every if name not in known]
    if len(unknown) == len(every):
        raise InputError(
            f"{path.name} lists no variable of the data, and no gene that has one: "
            f"{name_some(every, 4) or 'it is empty'}. If those are genes, give their variants "
            f"with {spell('genes=')}."
        )
    if unknown:
        notify(
            f"The data has nothing for {len(unknown):,} of the {len(every):,} members of the sets "
            f"in {path.name}: {name_some(unknown, 4)}."
        )
    return {name: [member for member in listed if member in known] for name, listed in sets.items()}


def _union(lists: Iterable[Iterable[Any]]) -> list[Any]:
    return list(dict.fromkeys(name for names in lists for name in names))


def _non_empty(groups: Groups, path: Path) -> Groups:
    empty = [name for name, members in groups.items() if not members]
    if len(empty) == len(groups):
        raise InputError(
            f"No group of {path.name} holds a variable of the data. Check the names, or for "
            "intervals the chromosomes and the genome build."
        )
    if empty:
        notify(
            f"Left out {counted(len(empty), 'group')} of {path.name} with no variable in the data: "
            f"{name_some(empty, 4)}."
        )
    return {name: members for name, members in groups.items() if members}
