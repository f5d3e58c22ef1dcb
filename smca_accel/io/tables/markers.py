"""Microsatellites and other markers with several alleles: in tables, STRUCTURE and Genepop files.

Each marker becomes one column of genotypes such as 230/232, with the smaller allele first.
"""

import re
from collections import Counter
from dataclasses import replace
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.labels import ALLELE_PAIR, LETTER_GENOTYPE, chosen_columns, make_unique
from smca_accel.data.tables import EXPANDED, RESPELLED, SharedLabels
from smca_accel.errors import InputError, counted, name_some, notify, spell
from smca_accel.io.read_options import Hints, ReadOptions
from smca_accel.io.tables.cells import Cells
from smca_accel.io.tables.missing_codes import looks_missing
from smca_accel.io.text import glimpse, read_text

STRUCTURE_SUFFIXES = ".str", ".stru", ".structure"
_POPULATION_LINE = re.compile(r"^[ \t]*pop[ \t]*$", re.IGNORECASE | re.MULTILINE)
_GENEPOP_SAMPLE = re.compile(r"\s*[^,\n]*,\s*\d{2,6}\s")
_LONGEST_HEADER = 1 << 24
# The second of two columns is named as the first is, apart from its end.
_SECOND_ALLELE = re.compile(r"(.+?)(?:[._ -]?(?:[2bB]|[aA]2)|\.1|#2)")
_FIRST_ENDS = re.compile(r"(?:[._ -]?(?:[1aA]|[aA]1))?")
_LEAST_LENGTH = 10


def is_genepop(path: Path) -> bool:
    """Return whether a file has the line "Pop", and then a name, a comma and genotypes."""
    # Every locus is named before that line, so it can be far down.
    named = path.name.lower().removesuffix(".gz").endswith((".gen", ".genepop"))
    start = glimpse(path, _LONGEST_HEADER if named else _LONGEST_HEADER >> 8)
    line = _POPULATION_LINE.search(start)
    return bool(line and _GENEPOP_SAMPLE.match(start, line.end()))


def read_genepop(path: Path, encoding: str | None) -> Cells:
    _, _, text = read_text(path, encoding).partition("\n")  # the title
    header, *populations = _POPULATION_LINE.split(text)
    loci = [name for name in map(str.strip, re.split(r"[,\n]", header)) if name]
    rows: list[list[str]] = []
    for number, block in enumerate(populations, 1):
        for line in filter(str.strip, block.split("\n")):
            name, comma, calls = line.partition(",")
            if comma or not rows:
                rows.append([name.strip(), f"Pop{number}", *calls.split()])
            else:  # a sample can go on over several lines
                rows[-1] += name.split()
    if not rows:
        raise InputError(f'{path.name} has no line "Pop" with samples under it, as Genepop needs.')
    for row in rows:
        calls = row[2:]
        if len(calls) != len(loci) or not all(re.fullmatch(r"\d{2,4}|\d{6}|0", c) for c in calls):
            raise InputError(
                f"Sample {row[0]!r} of {path.name} needs a genotype of 4 or 6 digits for each of "
                f"the {len(loci):,} loci, and has {counted(len(calls), 'field')}. Correct it."
            )
        row[2:] = map(_genepop_genotype, calls)
    return _cells(["sample", "population"], loci, rows)


def _genepop_genotype(digits: str) -> str:
    """A haploid call, of 2 or 3 digits, is read as homozygous."""
    half = len(digits) // 2
    alleles = [int(digits)] * 2 if len(digits) < 4 else [int(digits[:half]), int(digits[half:])]
    return "{}/{}".format(*sorted(alleles)) if all(alleles) else ""


def read_structure(path: Path, encoding: str | None) -> Cells:
    """Read one or two lines for each sample. The file does not say which, so that is inferred."""
    text = read_text(path, encoding)
    lines = [line.split() for line in text.split("\n") if line.strip() and line[0] != "#"]
    width = len(lines[-1]) if lines else 0
    # The names of the markers can be followed by their recessive alleles and their distances.
    n_above = next((at for at, line in enumerate(lines) if len(line) == width), 0)
    if width < 3 or n_above > 3 or any(len(line) != width for line in lines[n_above:]):
        raise InputError(
            f"The samples' lines of the STRUCTURE file {path.name} differ in length, or are too "
            "short. Each needs a name and then the alleles. Remove any lines of phases."
        )
    loci, body = lines[0] if n_above else [], np.array(lines[n_above:], dtype=object)
    in_two_lines = len(body) % 2 == 0 and (body[::2, 0] == body[1::2, 0]).all()
    per_locus = 1 if in_two_lines else 2
    if loci and per_locus * len(loci) >= width:  # each allele's column is named
        loci = loci[::2]
    start = width - per_locus * len(loci) if loci else _first_allele(body, in_two_lines)
    alleles = body[:, start:]
    if not 0 < start < width or not all(re.fullmatch(r"-?\d+", text) for text in set(alleles.flat)):
        raise InputError(
            f"The alleles of the STRUCTURE file {path.name} must be whole numbers, after each "
            "sample's name. Start the file with a line that names the markers, and no other column."
        )
    first, second = (
        (alleles[::2], alleles[1::2]) if in_two_lines else (alleles[:, ::2], alleles[:, 1::2])
    )
    first, second = first.astype(int), second.astype(int)
    lacking = (first < 0) | (second < 0)
    if not lacking.any() and _zero_is_missing(first.ravel(), second.ravel()):
        lacking = (first == 0) | (second == 0)
    low, high = (pick(first, second).astype(str) for pick in (np.minimum, np.maximum))
    genotypes = np.where(lacking, "", np.char.add(np.char.add(low, "/"), high))
    fields = ["sample", "population", *(f"field{at + 1}" for at in range(2, start))][:start]
    notify(
        f"Read {path.name} as a STRUCTURE file of {counted(len(low), 'sample')} and "
        f"{counted(low.shape[1], 'marker')}, whose alleles start in column {start + 1}."
    )
    loci = loci or [f"locus{number + 1}" for number in range(low.shape[1])]
    return _cells(fields, loci, np.hstack([body[:: 3 - per_locus, :start], genotypes]).tolist())


def _first_allele(body: np.ndarray, in_two_lines: bool) -> int:
    """Without a header, take a column for a population or a flag if its values come in runs."""
    start = 1
    while start < min(3, body.shape[1] - 1):
        column = body[:, start]
        in_runs = len(list(groupby(column))) == len(set(column))
        is_flag = start == 1 or set(column) <= {"0", "1"}
        if not (in_runs and is_flag and (not in_two_lines or (column[::2] == column[1::2]).all())):
            break
        start += 1
    if not in_two_lines and (body.shape[1] - start) % 2:
        start += 1 if start == 1 else -1
    return start


def _zero_is_missing(first: np.ndarray, second: np.ndarray) -> bool:
    """It is an allele in 0/1, but not among lengths, nor if it is never beside another allele."""
    others = np.setdiff1d(np.append(first, second), [0])
    is_unpaired = ((first == 0) == (second == 0)).all()
    return bool(others.max(initial=0) >= _LEAST_LENGTH or (is_unpaired and len(others) > 2))


def _cells(fields: list[str], loci: list[str], rows: list[list[str]]) -> Cells:
    cells = Cells.of([*fields, *loci], iter(rows), None)
    return replace(cells, bookkeeping=list(range(1, len(fields))), names_rows=True)


def with_markers(frame: pd.DataFrame, options: ReadOptions, hints: Hints) -> pd.DataFrame:
    """Spell each genotype in one way, and then count the alleles if the analysis takes numbers."""
    attrs, absent = frame.attrs, SharedLabels()
    respelled = SharedLabels(attrs.get(RESPELLED, {}))
    frame, paired = _with_pairs_joined(frame, options.allele_pairs)
    texts = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "iufb"]
    found = {name: pairs for name in texts if (pairs := _pairs_in(frame[name], name in paired))}
    alleles = np.array([pair for pairs in found.values() for pair in pairs.values()], dtype=object)
    # One column of 1/2 and 2/1 could be dates or scores. Markers come in numbers, with homozygotes.
    n_homozygous = sum(any(a == b for a, b in pairs.values()) for pairs in found.values())
    counting = options.allele_counts or hints.counts_alleles
    if not found or not (n_homozygous > 1 or paired or counting):
        return frame
    numbers = np.array([[a, b] for a, b in alleles if (a + b).isdecimal()], dtype=int).reshape(
        -1, 2
    )
    zero = "0" if _zero_is_missing(*numbers.T) else ""
    parts, changed = [], []
    for name, column in frame.items():
        pairs = found.get(name, {})
        called = {text: pair for text, pair in pairs.items() if _is_called(pair, zero)}
        has_letters = any(LETTER_GENOTYPE.fullmatch(text) for text in pairs) and name not in paired
        as_fitted = hints.levels.get(name, set()) >= pairs.keys()
        if pairs and counting:
            parts += _counts(column, called)
            absent[name] = np.where(column.isin(list(called)), 0.0, np.nan).tolist()
        elif not pairs or has_letters or as_fitted or options.keep_allele_order:
            parts.append(column)
        else:
            spellings = {text: "/".join(sorted(pair, key=_size)) for text, pair in called.items()}
            changed += [name] * (len(set(spellings.values())) < len(pairs))
            parts.append(column.astype(object).map(spellings))
            others = [text for text in pairs if spellings.get(text) != text]
            if others and not hints.categorical:
                respelled[name] = {text: column.index[column == text].tolist() for text in others}
    if counting:
        notify(f"Counted the copies of each allele of {name_some(found, 4)}.")
    elif changed:
        notify(
            f"Genotypes such as 230/232 and 232/230 are read as one level, and those without both "
            f"alleles as missing, in {name_some(changed, 4)}. If they are not genotypes, give "
            f"{spell('keep_allele_order=True')}."
        )
    whole = pd.concat(parts, axis=1)
    whole.attrs = attrs | {
        key: value
        for key, value in ((RESPELLED, respelled), (EXPANDED, hints.complete and absent))
        if value
    }
    return whole.set_axis(make_unique(whole.columns, "column name"), axis=1)


def _pairs_in(column: pd.Series, is_joined: bool) -> dict[str, tuple[str, str]]:
    """Return the alleles of each of a column's values, or nothing unless all are genotypes."""
    pairs = {}
    # Most columns of a survey are ruled out by their first cell.
    for values in column.array[:1], column.array:
        for text in values.dropna().unique():
            if is_joined:
                first, _, second = text.partition("/")
                pairs[text] = first, second
            elif match := ALLELE_PAIR.fullmatch(str(text)) or LETTER_GENOTYPE.fullmatch(str(text)):
                pairs[text] = match[1].lstrip("0") or "0", match[3].lstrip("0") or "0"
            else:
                return {}
    return pairs


def _is_called(pair: tuple[str, str], zero: str) -> bool:
    return not any(one in (zero, "NA") or one[:1] == "-" or looks_missing(one) for one in pair)


def _size(allele: str) -> str:
    return allele.zfill(20)


def _counts(column: pd.Series, called: dict[str, tuple[str, str]]) -> list[pd.Series]:
    codes = pd.Index(list(called), dtype=object).get_indexer(column.astype(object))
    return [
        pd.Series(
            np.array([*(pair.count(allele) for pair in called.values()), np.nan])[codes],
            column.index,
            name=f"{column.name}: {allele}",
        )
        for allele in sorted({one for pair in called.values() for one in pair}, key=_size)
    ]


def _with_pairs_joined(frame: pd.DataFrame, columns: Any) -> tuple[pd.DataFrame, set[str]]:
    """Join each two of `columns` into one of genotypes. Also return the names of those."""
    names = frame.columns
    if columns is None:
        _report_pairs(frame)
        return frame, set()
    positions = np.flatnonzero(chosen_columns("allele_pairs", columns, names))
    if len(positions) % 2:
        raise InputError(
            f"{spell('allele_pairs')} names {counted(len(positions), 'column')}, but each marker "
            "needs two. Name both alleles of each."
        )
    parts, paired = dict(frame.items()), {}
    for first, second in names[positions].to_numpy().reshape(-1, 2):
        one, other = (frame[name].astype("string") for name in (first, second))
        parts[first] = (one + "/" + other).astype(object).where(one.notna() & other.notna())
        paired[first] = _marker_of(first, second) or first
        del parts[second]
    return pd.DataFrame(parts).rename(columns=paired), set(paired.values())


def _marker_of(first: str, second: str) -> str | None:
    """Return the marker that two names such as D5_1 and D5_2 share."""
    match = _SECOND_ALLELE.fullmatch(second)
    if match and first.startswith(match[1]) and _FIRST_ENDS.fullmatch(first, len(match[1])):
        return match[1]
    return None


def _report_pairs(frame: pd.DataFrame) -> None:
    """Point out columns that are named in pairs, and hold lengths that are often equal."""
    names = frame.columns
    neighbours = [pair for pair in pairwise(names) if _marker_of(*pair)]
    stems = Counter(name.rstrip("0123456789") for name in names)
    pairs = [
        (first, second)
        for first, second in neighbours
        if stems[second.rstrip("0123456789")] <= 2
        and all(frame[name].dtype.kind == "i" for name in (first, second))
        and frame[first].max() > 2 * _LEAST_LENGTH
        and (frame[first] == frame[second]).any()
    ]
    if len(pairs) > 2:
        notify(
            f"{pairs[0][0]} and {pairs[0][1]} look like the two alleles of a marker, as do "
            f"{counted(len(pairs) - 1, 'other pair')}. To read each pair as one genotype, give "
            f"{spell('allele_pairs')} the range {pairs[0][0]}:{pairs[-1][1]}."
        )
