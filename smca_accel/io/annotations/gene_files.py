"""Groups of variables from gene intervals, gene sets, or pairs."""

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
from smca_accel.data.tables import as_table, columns_of
from smca_accel.docstrings import documented_by
from smca_accel.errors import InputError, counted, name_some, notify, spell, whole_number
from smca_accel.io.annotations.group_files import read_column_groups
from smca_accel.io.annotations.name_lists import read_intervals
from smca_accel.io.text import read_text
from smca_accel.models.analyses.results import Results
from smca_accel.models.fitted import solution_of

_INTERVAL = re.compile(r"^[^\s,;]+[\s,;]+\d+[\s,;]+\d+\b", re.MULTILINE)
_GLIMPSE = 2000

Groups = dict[str, list[Any]]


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
    if isinstance(data, Results):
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
