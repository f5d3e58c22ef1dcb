"""Genotypes as letters in text: PLINK's .ped and .tped, HapMap, and consumer DNA tests."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from smca_accel.data.packing import pack
from smca_accel.errors import InputError, counted, name_some
from smca_accel.io.genotypes.parts import BIM_FIELDS, BIM_NUMBERS, FileNotice, Part
from smca_accel.io.genotypes.plink import FAM_FIELDS, beside, read_bim, read_fields, read_samples
from smca_accel.io.genotypes.storage import Storage
from smca_accel.io.read_options import ReadOptions
from smca_accel.io.text import glimpse, read_text

_MAP_FIELDS = BIM_FIELDS[:4]
_NO_ALLELE = "0", ".", "N"
_HAPMAP_HEADER = re.compile(r'"?rs[#.]?"?[\s,]+"?alleles"?[\s,]+"?chrom', re.IGNORECASE)
_HAPMAP_FIELDS = 11
# IUPAC's letters for two bases. TASSEL adds 0 for an insertion beside a deletion.
_TWO_LETTERS = dict(
    zip([*"RYSWKM0", "NA"], ["AG", "CT", "CG", "AT", "GT", "AC", "+-", "NN"], strict=True)
)
_HAPMAP_LETTERS = ".ACGT+-ID"
_CONSUMER_HEADER = re.compile(
    r'^[# ]*"?rsid"?[\t,]"?chromosome"?[\t,]"?position"?[\t,]"?(genotype|result|allele1)"?'
    r'([\t,]"?allele2"?)?\s*$',
    re.IGNORECASE | re.MULTILINE,
)


def read_ped(path: Path, options: ReadOptions, storage: Storage) -> Part:
    listing = beside(path, ".map")
    variants = read_bim(listing, options.encoding, _MAP_FIELDS)
    starts, alleles, letters = _read_lines(
        path, options, len(FAM_FIELDS), len(variants), f"variants of {listing.name}"
    )
    samples = read_fields(starts, path, FAM_FIELDS, {})
    return _part_of_letters(path, alleles.swapaxes(0, 1), letters, samples, variants, storage)


def read_tped(path: Path, options: ReadOptions, storage: Storage) -> Part:
    listing = beside(path, ".tfam")
    samples = read_samples(listing, options.encoding)
    starts, alleles, letters = _read_lines(
        path, options, len(_MAP_FIELDS), len(samples), f"samples of {listing.name}"
    )
    return _part_of_letters(
        path,
        alleles,
        letters,
        samples,
        read_fields(starts, path, _MAP_FIELDS, BIM_NUMBERS),
        storage,
    )


def _read_lines(
    path: Path, options: ReadOptions, n_leading: int, n_calls: int, subject: str
) -> tuple[str, np.ndarray, np.ndarray]:
    """Return the lines' first fields, their alleles as (lines, calls, 2), and what those spell."""
    numbers, starts, rows = dict.fromkeys(_NO_ALLELE, 0), [], []
    letters = ["."]
    for number, line in enumerate(read_text(path, options.encoding).split("\n"), 1):
        fields = [] if line.startswith("#") else line.split()
        starts.append(" ".join(fields[:n_leading]))
        if not fields:
            continue
        alleles = fields[n_leading:]
        if len(alleles) == n_calls and set(map(len, alleles)) == {2}:  # written as AG
            alleles = list("".join(alleles))
        if len(alleles) != 2 * n_calls:
            raise InputError(
                f"Line {number:,} of {path.name} has {counted(len(fields), 'field')}, but needs "
                f"{n_leading} and then two for each of the {n_calls:,} {subject}. Correct it."
            )
        for letter in sorted(set(alleles) - numbers.keys()):
            numbers[letter] = len(letters)
            letters.append(letter)
        rows.append(
            np.fromiter(map(numbers.__getitem__, alleles), np.min_scalar_type(len(letters)))
        )
    if not rows:
        raise InputError(f"{path.name} is empty. Export it again.")
    return (
        "\n".join(starts),
        np.array(rows).reshape(len(rows), -1, 2),
        np.array(letters, dtype=object),
    )


def _part_of_letters(
    path: Path,
    alleles: np.ndarray,
    letters: np.ndarray,
    samples: pd.DataFrame,
    variants: pd.DataFrame,
    storage: Storage,
) -> Part:
    """Count each variant's rarer allele, as PLINK does. `alleles` is (variants, samples, 2)."""
    known = alleles > 0
    last = alleles.max(axis=(1, 2))
    first = alleles.min(axis=(1, 2), where=known, initial=len(letters) - 1) * (last > 0)
    n_first, n_last = (
        (alleles == one[:, None, None]).sum(axis=(1, 2), where=known) for one in (first, last)
    )
    minor, major = np.where(n_first < n_last, [first, last], [last, first])
    minor[first == last] = 0
    biallelic = (first == last) | (n_first + n_last == known.sum(axis=(1, 2)))
    counts = (alleles == minor[:, None, None]).sum(axis=2, dtype=np.int8)
    counts[~known.all(axis=2)] = -1
    notices = []
    if n_half := int(np.count_nonzero(known[:, :, 0] != known[:, :, 1])):
        notices.append(
            FileNotice(
                "Read {count} of {files} (such as A 0) as missing.", n_half, "half-missing call"
            )
        )
    if names := variants["id"][~biallelic].tolist():
        if not biallelic.any():
            raise InputError(
                f"There are only {counted(len(names), 'variant')} of {path.name} with over two "
                f"alleles: {name_some(names)}. Analyse them as a table of labels."
            )
        text = "Skipped {count} of {files} with over two alleles: {names}."
        notices.append(FileNotice(text, len(names), "variant", names))
    storage.count((packed := pack(counts[biallelic])).nbytes)
    variants = variants.assign(allele1=letters[minor], allele2=letters[major])
    return Part(path, packed, samples, variants[biallelic], notices=notices)


def is_hapmap(path: Path) -> bool:
    return bool(_HAPMAP_HEADER.match(re.sub(r"\A(##.*\n)+", "", glimpse(path, 1 << 16))))


def read_hapmap(path: Path, options: ReadOptions, storage: Storage) -> Part:
    """Read a line for each variant, whose calls have two letters or one of IUPAC's."""
    lines = read_text(path, options.encoding).replace('"', "").split("\n")
    lines = [line for line in lines if line.strip() and not line.startswith("##")]
    separator = next((mark for mark in "\t," if mark in lines[0]), None)
    names = [name.strip() for name in lines[0].rstrip().split(separator)[_HAPMAP_FIELDS:]]
    if not (names and lines[1:]):
        raise InputError(f"The HapMap file {path.name} has no samples or no variants.")
    alleles, starts = np.empty((len(lines) - 1, len(names), 2), dtype=np.uint8), [""]
    for calls, line in zip(alleles, lines[1:], strict=True):
        fields = line.rstrip(" ").split(separator)
        texts = fields[_HAPMAP_FIELDS : _HAPMAP_FIELDS + len(names)]
        if len(texts) != len(names) or any(fields[_HAPMAP_FIELDS + len(names) :]):
            raise InputError(
                f"Variant {fields[0]} of {path.name} has {counted(len(fields), 'field')}, but the "
                f"header has {_HAPMAP_FIELDS + len(names):,}. Correct it."
            )
        codes, distinct = pd.factorize(np.array(texts, dtype=object))
        # A dash is a deletion if the variant has one, and otherwise no call.
        calls[:] = np.array([_hapmap_call(text, "-" in fields[1], path) for text in distinct])[
            codes
        ]
        starts.append(" ".join([fields[2] or "0", fields[0] or ".", "0", fields[3]]))
    variants = read_fields("\n".join(starts), path, _MAP_FIELDS, BIM_NUMBERS)
    samples = pd.DataFrame({"individual": names}, dtype=object)
    letters = np.array(list(_HAPMAP_LETTERS), dtype=object)
    part = _part_of_letters(path, alleles, letters, samples, variants, storage)
    return part._replace(has_plink_codes=False)


def _hapmap_call(text: str, has_deletion: bool, path: Path) -> list[int]:
    pair = _TWO_LETTERS.get(text := text.strip().upper(), text.replace("/", "") or "N")
    if len(pair) > 2 or not set(pair) <= {*_HAPMAP_LETTERS, *"N0?X"}:
        raise InputError(
            f"The HapMap file {path.name} has the call {text!r}. Calls must be letters, such as AG "
            "or R. Export them so, or as VCF."
        )
    pair = pair if has_deletion else pair.replace("-", "N")
    return [max(0, _HAPMAP_LETTERS.find(letter)) for letter in (pair[0], pair[-1])]


def is_consumer_test(path: Path) -> bool:
    """Return whether a file has the header of 23andMe, AncestryDNA, MyHeritage or FamilyTreeDNA."""
    start = glimpse(path, 1 << 14)
    header = _CONSUMER_HEADER.search(start)
    above = start[: header.start()].split("\n") if header else ["no header"]
    return all(line[:1] in "#" for line in above)


def read_consumer_test(path: Path, options: ReadOptions, storage: Storage) -> Part:
    """Read one person, who is named after the file. Only called SNPs are kept."""
    text = read_text(path, options.encoding)
    header = _CONSUMER_HEADER.search(text)
    assert header is not None
    fields = ["id", "chromosome", "position", "first", "second"][: 5 if header[2] else 4]
    # FamilyTreeDNA repeats the header before chromosome X.
    body = _CONSUMER_HEADER.sub("", text[header.end() :]).replace('"', "").replace(",", " ")
    body = "\n" * text.count("\n", 0, header.end()) + body
    table = read_fields(body, path, fields, {"position": np.int64})
    calls = table["first"] + table.get("second", "")
    is_snp = calls.str.fullmatch("[ACGT]{1,2}").to_numpy()
    if not is_snp.any():
        raise InputError(f"{path.name} has no call of A, C, G or T. Download it again.")
    first, second = (calls[is_snp].str[at].to_numpy(object) for at in (0, -1))
    # A homozygous call shows one allele. The other is found when the variants are matched.
    variants = table[is_snp].assign(
        centimorgans=0.0, allele1=np.where(first == second, ".", second), allele2=first
    )
    storage.count((packed := pack((first != second).astype(np.int8)[:, None])).nbytes)
    samples = pd.DataFrame({"individual": [Path(path.name.removesuffix(".gz")).stem]}, dtype=object)
    notice = FileNotice(
        "Read {files} as one person's DNA test"
        + ("." if is_snp.all() else ", without {count} that are uncalled or not SNPs."),
        int((~is_snp).sum()),
        "site",
    )
    return Part(path, packed, samples, variants[BIM_FIELDS], notices=[notice])
