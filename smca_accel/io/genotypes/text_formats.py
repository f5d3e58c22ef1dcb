"""Genotypes as counts in text: PLINK's .raw, VCFtools' .012, and plain matrices."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from smca_accel.data.genotypes import DosageScale
from smca_accel.data.partition import ranges
from smca_accel.errors import InputError, counted, spell
from smca_accel.io.genotypes.parts import CALLS_AT_ONCE, FileNotice, Part
from smca_accel.io.genotypes.plink import FAM_FIELDS, read_fields
from smca_accel.io.genotypes.storage import DosageCollector, Storage
from smca_accel.io.read_options import ReadOptions
from smca_accel.io.text import read_bytes, read_text

_NO_CALL = -1, -9, 9
_SEPARATORS = re.compile(r"[,;\s]+")
_CALL_TEXTS = {"0", "1", "2", "-1", "-9", "9", "NA"}
# A first line with this many calls and nothing else is no header.
_LEAST_CALLS = 20
_GLIMPSE = 1 << 12
# The counted allele follows the ID, and with `include-alt` the other one follows that.
_RAW_NAME = re.compile(r"(.*)_([^_(]*)(?:\(/(.*)\))?")


def is_raw(path: Path) -> bool:
    return bool(re.match(rb"#?(FID\s+)?IID\s", read_bytes(path, count=16))) or path.suffix == ".gz"


def is_headless(path: Path) -> bool:
    """Return whether a file starts with a line of calls, as no table with a header does."""
    with suppress(InputError):
        line = read_bytes(path, count=_GLIMPSE).decode("latin-1").splitlines()[:1] or [""]
        cells = _SEPARATORS.split(line[0].strip())[:-1]
        return len(cells) >= _LEAST_CALLS and set(cells) <= _CALL_TEXTS
    return False


def read_raw(path: Path, options: ReadOptions, storage: Storage) -> Part:
    """Read what `plink --recode A` and `plink2 --export A` write, with dosages or without."""
    header, *lines = read_text(path, options.encoding).split("\n")
    names = header.split()
    if "PHENOTYPE" not in names or not names[(start := names.index("PHENOTYPE") + 1) :]:
        raise InputError(
            f"The header of {path.name} needs PHENOTYPE, and then the variants. Export it again."
        )
    rows = [line.split(None, start) for line in lines]
    starts = "\n".join(["", *(" ".join(row[:start]) for row in rows)])
    known = dict(zip(["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"], FAM_FIELDS, strict=True))
    samples = read_fields(starts, path, [known.get(n.lstrip("#"), n) for n in names[:start]], {})
    values = _numbers(
        ["", *(" ".join(row[start:]) or "?" * bool(row) for row in rows)], path, len(names) - start
    )
    additive = [not name.endswith("_HET") for name in names[start:]]
    parts = [
        match.groups(".") if (match := _RAW_NAME.fullmatch(name)) else (name, ".", ".")
        for name in names[start:]
    ]
    variants = pd.DataFrame(parts, columns=["id", "allele1", "allele2"], dtype=object)[additive]
    return _part_of_counts(path, values[:, additive], samples, variants, storage)


def read_headless(path: Path, options: ReadOptions, storage: Storage) -> Part:
    """Read a line for each sample, with VCFtools' .indv and .pos files if they are there."""
    values = _numbers(read_text(path, options.encoding).split("\n"), path)
    numbered = any(np.array_equal(values[:, 0], first + np.arange(len(values))) for first in (0, 1))
    values = values[:, 1:] if numbered and (len(values) > 3 or ".012" in path.suffixes) else values
    values[np.isin(values, _NO_CALL)] = np.nan
    stem = str(path).partition(".012")[0] + ".012" if ".012" in path.suffixes else str(path)
    samples, variants = (pd.DataFrame(index=pd.RangeIndex(1, count + 1)) for count in values.shape)
    if (listing := Path(f"{stem}.indv")).exists():
        samples = read_fields(read_text(listing, options.encoding), listing, ["individual"], {})
    if (listing := Path(f"{stem}.pos")).exists():
        text = read_text(listing, options.encoding)
        variants = read_fields(text, listing, ["chromosome", "position"], {"position": np.int64})
        variants = variants.assign(
            id=variants["chromosome"] + ":" + variants["position"].astype(str)
        )
    if (len(samples), len(variants)) != values.shape:
        raise InputError(
            f"{path.name} has {len(values):,} samples and {values.shape[1]:,} variants, but the "
            f"files beside it list {len(samples):,} and {len(variants):,}. Export them again."
        )
    guess = FileNotice(
        "Found no header in {files}, and read the lines as the genotypes of "
        f"{counted(len(values), 'sample')}, with -1, 9 and NA as missing. To read such a file as a "
        f"table, give {spell('header=False')}."
    )
    return _part_of_counts(path, values, samples, variants, storage)._replace(
        has_plink_codes=False, notices=[] if path.suffix == ".012" else [guess]
    )


def _numbers(lines: list[str], path: Path, width: int | None = None) -> np.ndarray:
    rows = []
    for number, line in enumerate(lines, 1):
        if cells := line.replace(",", " ").replace(";", " ").replace("NA", "nan").split():
            try:
                rows.append(np.array(cells, dtype=np.float32))
            except ValueError as error:
                raise InputError(
                    f"Line {number:,} of {path.name} has a call that is no number ({error}). "
                    "Correct it."
                ) from error
            if len(cells) != (width := width or len(cells)):
                raise InputError(
                    f"Line {number:,} of {path.name} has {counted(len(cells), 'call')} instead of "
                    f"{width:,}. Correct it, and write a missing call as NA."
                )
    if not rows:
        raise InputError(f"{path.name} has no samples. Export it again.")
    return np.array(rows)


def _part_of_counts(
    path: Path, values: np.ndarray, samples: pd.DataFrame, variants: pd.DataFrame, storage: Storage
) -> Part:
    if (outside := np.abs(values - 1) > 1).any():
        sample, variant = np.argwhere(outside)[0]
        raise InputError(
            f"{path.name} is read as genotypes, but sample {sample + 1:,} has "
            f"{values[sample, variant]:g} at variant {variant + 1:,}. Correct it or, for a table, "
            f"give {spell('header=False')}."
        )
    if not values.size:
        raise InputError(f"{path.name} has no variants. Export it again.")
    sink = DosageCollector(storage, len(values), DosageScale(2, is_whole=False))
    for first, stop in ranges(values.shape[1], max(1, CALLS_AT_ONCE // len(values))):
        sink.add(np.ascontiguousarray(values[:, first:stop].T))
    packed, dosages = sink.finish()
    return Part(path, packed, samples, variants, dosages)
