"""Files that list samples, variants or regions, one to a line."""

import re
from pathlib import Path

from smca_accel.data.genotypes import Genotypes
from smca_accel.errors import InputError
from smca_accel.io.text import read_text

_HEADERS = {"fid", "iid", "id", "sample", "snp", "variant", "chr", "chrom", "chromosome"}
_SEPARATORS = re.compile(r'[\s,;"]+')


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
