"""EIGENSTRAT sets: calls in .geno, as text or packed, variants in .snp, and samples in .ind."""

from collections.abc import Callable
from functools import reduce
from pathlib import Path

import numpy as np
import pandas as pd

from smca_accel.data.packing import pack
from smca_accel.data.partition import ranges
from smca_accel.errors import InputError, spell
from smca_accel.io.genotypes.parts import BIM_FIELDS, BIM_NUMBERS, CALLS_AT_ONCE, FileNotice, Part
from smca_accel.io.genotypes.plink import beside, read_fields
from smca_accel.io.genotypes.storage import CallCollector, Storage
from smca_accel.io.read_options import ReadOptions
from smca_accel.io.text import GZIP_SIGNATURE, contents, damaged, glimpse, read_bytes, read_text

_SNP_FIELDS = ["id", "chromosome", "centimorgans", "position", "allele1", "allele2"]
_CHROMOSOMES = {"90": "MT", "91": "XY"}
# A packed file's header, and each of its records, is at least this long.
_LEAST_BYTES = 48
_COUNT_OF_CODE = np.array([0, 1, 2, -1], dtype=np.int8)

# The numbers of variants and samples, and a function that gives the counts of a range of variants.
Counts = tuple[tuple[int, int], Callable[[int, int], np.ndarray]]


def read_eigenstrat(path: Path, options: ReadOptions, storage: Storage) -> Part:
    """Read the copies of the first allele that the .snp file lists."""
    header = glimpse(path, _LEAST_BYTES * 4)[:_LEAST_BYTES].partition("\0")[0].split()
    is_packed = bool(header) and header[0] in ("GENO", "TGENO")
    (n_variants, n_samples), counts_of = _packed(path, header) if is_packed else _text(path)
    samples, variants = (
        pd.DataFrame(index=pd.RangeIndex(1, n + 1)) for n in (n_samples, n_variants)
    )
    if (listing := beside(path, ".ind")).exists():
        text = read_text(listing, options.encoding)
        samples = read_fields(text, listing, ["individual", "sex", "population"], {})
    if (listing := beside(path, ".snp")).exists():
        variants = _variants(listing, options.encoding)
    if (len(samples), len(variants)) != (n_samples, n_variants):
        raise InputError(
            f"{path.name} has {n_samples:,} samples and {n_variants:,} variants, but its .ind and "
            f".snp files list {len(samples):,} and {len(variants):,}. Copy the three again."
        )
    if is_packed and options.check_hashes:
        lists = {".ind": samples.get("individual"), ".snp": variants.get("id")}
        _check_hashes(path, header[3:], lists)
    kept, notices = np.ones(n_samples, dtype=bool), []
    if "population" in samples and not (kept := samples["population"].to_numpy() != "Ignore").all():
        if not kept.any():
            raise InputError(f"Every sample of {path.name} is labelled Ignore. Label some.")
        names = samples["individual"][~kept].tolist()
        text = "Left out {count} of {files} labelled Ignore, as smartpca does: {names}."
        notices.append(FileNotice(text, len(names), "sample", names))
    sink = CallCollector(storage, int(kept.sum()))
    for first, stop in ranges(n_variants, 4 * max(1, CALLS_AT_ONCE // (4 * n_samples))):
        sink.add(pack(counts_of(first, stop).compress(kept, axis=1)))
    return Part(path, sink.finish(), samples[kept], variants, notices=notices)


def _check_hashes(path: Path, hashes: list[str], lists: dict[str, pd.Series | None]) -> None:
    """Refuse lists of names other than those that the calls were packed with."""
    for written, (suffix, names) in zip(hashes, lists.items(), strict=False):
        # Some programs write 0 in place of a hash.
        if names is not None and written.strip("0") and written.zfill(8) != f"{_hash(names):08x}":
            raise InputError(
                f"The hash in the header of {path.name} shows that its {suffix} file has been "
                "reordered or renamed since the calls were packed. Restore that file or, if you "
                f"only changed names, give {spell('check_hashes=False')}."
            )


def _hash(names: pd.Series) -> int:
    """Return EIGENSOFT's hash of a list of names, in 32 bits."""
    letters = np.array([name.encode() for name in names])
    hashes = np.zeros(len(names), dtype=np.uint32)
    for column in letters.view(np.int8).reshape(len(names), -1).T:
        hashes = np.where(column != 0, hashes * np.uint32(23) + column.astype(np.uint32), hashes)
    return reduce(lambda total, one: (17 * total ^ one) & 0xFFFFFFFF, hashes.tolist(), 0)


def _variants(path: Path, encoding: str | None) -> pd.DataFrame:
    text = read_text(path, encoding)
    has_alleles = len(text.lstrip().partition("\n")[0].split()) > 4
    table = read_fields(text, path, _SNP_FIELDS[: 6 if has_alleles else 4], BIM_NUMBERS)
    table["centimorgans"] *= 100  # the file has morgans
    table["chromosome"] = table["chromosome"].map(lambda name: _CHROMOSOMES.get(name, name))
    table = table.reindex(columns=BIM_FIELDS, fill_value=".")
    # X stands for an allele that no sample has.
    return table.assign(allele2=table["allele2"].mask(table["allele2"] == "X", "."))


def _text(path: Path) -> Counts:
    lines = read_text(path).split()
    for number, line in enumerate(lines, 1):
        if len(line) != len(lines[0]) or line.strip("0129"):
            raise InputError(
                f"Line {number:,} of {path.name} is not {len(lines[0]):,} digits, each 0, 1, 2 or "
                "9, as in an EIGENSTRAT file. Correct it or, if it is a table, rename it to .txt."
            )
    if not lines:
        raise InputError(f"{path.name} is empty. Export it again.")

    def counts_of(first: int, stop: int) -> np.ndarray:
        digits = np.frombuffer("".join(lines[first:stop]).encode(), np.uint8) - ord("0")
        return _COUNT_OF_CODE[np.minimum(digits, 3)].reshape(stop - first, -1)

    return (len(lines), len(lines[0])), counts_of


def _packed(path: Path, header: list[str]) -> Counts:
    """GENO has a record for each variant, and TGENO one for each sample."""
    kind, *sizes = header[:3]
    if len(sizes) < 2 or not all(size.isdecimal() and int(size) for size in sizes):
        raise damaged(path, "its header does not give the numbers of samples and variants")
    (n_samples, n_variants), by_sample = map(int, sizes), kind == "TGENO"
    n_records, n_calls = (n_samples, n_variants) if by_sample else (n_variants, n_samples)
    is_compressed = read_bytes(path, count=2) == GZIP_SIGNATURE
    data = np.frombuffer(contents(path), np.uint8) if is_compressed else np.memmap(path, mode="r")
    padded = max(_LEAST_BYTES, needed := -(-n_calls // 4))
    start = _LEAST_BYTES if by_sample else padded
    # The records of TGENO need not be padded.
    if len(data) - start not in (n_records * padded, n_records * (needed if by_sample else padded)):
        raise damaged(path, f"its header calls for {start + n_records * padded:,} bytes")
    records = data[start:].reshape(n_records, -1)

    def counts_of(first: int, stop: int) -> np.ndarray:
        part = records[:, first // 4 : -(-stop // 4)] if by_sample else records[first:stop]
        codes = (part[:, :, None] >> np.array([6, 4, 2, 0], np.uint8) & 3).reshape(len(part), -1)
        return _COUNT_OF_CODE[codes[:, : stop - first].T if by_sample else codes[:, :n_samples]]

    return (n_variants, n_samples), counts_of
