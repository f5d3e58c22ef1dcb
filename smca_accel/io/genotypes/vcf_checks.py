"""Faults of a VCF file that htslib would not report, or would run out of memory on."""

import gzip
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from math import inf
from pathlib import Path
from typing import Any, BinaryIO

from smca_accel.io.text import GZIP_SIGNATURE, damaged, read_bytes
from smca_accel.limits import LINE

FIXED_FIELDS = 9
# The empty block that closes every file from bgzip.
_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_BGZF_HEADER, _PLAIN_PIECE = 18, 1 << 16
# A fragmented assembly can declare millions of contigs.
_MOST_OTHER_LINES = 30_000_000


def check_vcf(path: Path) -> None:
    _check_end(path)
    start = read_bytes(path, count=16)
    opener: Any = gzip.open if start.startswith(GZIP_SIGNATURE) else open
    with (
        suppress(OSError, EOFError, zlib.error),
        opener(path, "rb") as text,
        path.open("rb") as file,
    ):
        if not text.read(3).startswith(b"BCF"):
            _check_lines(text, path, 1)
            if opener is open:
                _check_pieces(_plain_pieces(file), bytes, path)
            elif start[12:14] == b"BC":
                _check_pieces(_bgzf_pieces(file), gzip.decompress, path)


def _check_pieces(
    pieces: Iterator[tuple[int, int, int]], decode: Callable[[bytes], bytes], path: Path
) -> None:
    """Refuse an enormous line, reading about one piece of the file for each longest line allowed.

    A piece is its start, its size in the file and its size as text.
    """
    limit, unread, length = LINE.value, [], 0
    for piece in pieces:
        unread.append(piece)
        if (length := length + piece[2]) > limit:
            after = 0
            for start, size, _ in reversed(unread):
                text = decode(read_bytes(path, start, size))
                if (last := text.rfind(b"\n")) >= 0:
                    break
                after += len(text)
            else:
                raise LINE.refusal(f"{path.name} has a line that is")
            unread, length = [], after + len(text) - last - 1


def _plain_pieces(file: BinaryIO) -> Iterator[tuple[int, int, int]]:
    size, step = file.seek(0, 2), min(_PLAIN_PIECE, max(1, LINE.value // 16))
    return ((start, step, min(step, size - start)) for start in range(0, size, step))


def _bgzf_pieces(file: BinaryIO) -> Iterator[tuple[int, int, int]]:
    start = 0
    while len(header := file.read(_BGZF_HEADER)) == _BGZF_HEADER:
        size = max(_BGZF_HEADER + 4, int.from_bytes(header[16:], "little") + 1)
        file.seek(start + size - 4)
        yield start, size, int.from_bytes(file.read(4), "little")
        start += size


def _check_end(path: Path) -> None:
    """Refuse a file that is cut short. htslib would read what there is of it without an error."""
    start = read_bytes(path, count=16)
    if start.startswith(GZIP_SIGNATURE) and start[12:14] == b"BC":
        if read_bytes(path, -len(_BGZF_END)) != _BGZF_END:
            raise damaged(path, "it lacks bgzip's end-of-file marker")
    elif start.startswith(GZIP_SIGNATURE):
        try:
            with gzip.open(path) as file:
                _check_lines(file, path)
        except (OSError, EOFError, zlib.error) as error:
            raise damaged(path, error) from error
    elif start.startswith(b"##") and read_bytes(path, -1) != b"\n":
        fields = read_bytes(path, -(1 << 24)).rpartition(b"\n")[2].split(b"\t")
        last = fields[-1].split(b":")
        # Only a diploid call with all its fields shows that nothing was cut from it.
        alleles = last[0].replace(b"|", b"/").split(b"/")
        whole = len(fields) > FIXED_FIELDS and len(alleles) == 2 and all(alleles)
        if not (whole and len(last) > fields[FIXED_FIELDS - 1].count(b":")):
            raise damaged(path, "its last line stops short, without a line end")


def _check_lines(file: Any, path: Path, n_records: float = inf) -> None:
    limit, n_others = LINE.value, 0
    while n_records > 0 and (line := file.readline(limit + 1)):
        if len(line) > limit:
            raise LINE.refusal(f"{path.name} has a line that is")
        if b"\t" in line:
            n_records -= 1
        elif (n_others := n_others + 1) > _MOST_OTHER_LINES:
            raise damaged(path, f"it has over {_MOST_OTHER_LINES:,} lines that are no records")
