"""The one place where a file's bytes become text."""

import codecs
import gzip
import io
import re
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from smca_accel.errors import InputError, notify
from smca_accel.limits import LINE, TEXT, check_expansion

GZIP_SIGNATURE = b"\x1f\x8b"
_ZSTD_SIGNATURE = b"\x28\xb5\x2f\xfd"
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_GLIMPSE, _PIECE = 4096, 1 << 24
# zstd can expand 30,000 times, so it is fed this many bytes at a time.
_ZSTD_STEP = 2048
# A piece of UTF-8; a word in another alphabet; a byte that Windows-1252 leaves unused.
_NOT_WESTERN = re.compile(rb"[\xc2\xc3][\x80-\xbf]|\xe2\x80|[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")
_ACCENTED_WORD = re.compile(rb"\w{0,20}[\x80-\xff][\w\x80-\xff]{0,20}")


def unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"Cannot read {path}: {error.strerror}. Check the path and its permissions.")


def damaged(path: Path, cause: object) -> InputError:
    return InputError(
        f"{path.name} is cut short or damaged: {str(cause).strip().rstrip('.')}. Copy or export it "
        "again."
    )


def read_bytes(path: Path, start: int = 0, count: int = -1) -> bytes:
    """Read `count` bytes from `start` on. A negative `start` counts from the end."""
    try:
        with path.open("rb") as file:
            if start:
                file.seek(start if start > 0 else max(0, path.stat().st_size + start))
            return file.read(count)
    except OSError as error:
        raise unreadable(path, error) from error


def glimpse(path: Path, count: int = _GLIMPSE) -> str:
    """Return the start of a file, decompressed, to recognise its format by. A pipe shows none."""
    with suppress(InputError, zlib.error):
        start = read_bytes(path, count=count) if path.is_file() else b""
        if start.startswith(GZIP_SIGNATURE):
            start = zlib.decompressobj(wbits=31).decompress(start, count)
        text = start.removeprefix(codecs.BOM_UTF8).decode("latin-1")
        return text.replace("\r\n", "\n").replace("\r", "\n")
    return ""


def read_text(path: Path, encoding: str | None = None) -> str:
    """Read a file with plain line feeds. A byte-order mark overrides `encoding`."""
    data = contents(path)
    text = _decoded(data, path, encoding)
    if "\0" in text:
        raise InputError(
            f"{path.name} holds zero bytes, so it is not plain text. Save it as UTF-8, or name its "
            "encoding, as in --encoding utf-16-le."
        )
    # An accent can be saved as a character of its own, which would make a second level.
    text = unicodedata.normalize("NFC", text)
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    _check_lines(text, path)
    return text


def _check_lines(text: str, path: Path) -> None:
    """Refuse a line that is far too long. Looking at a few places is enough to find one."""
    limit, start = LINE.value, 0
    while len(text) - start > limit:
        if (last := text.rfind("\n", start, start + limit + 1)) < 0:
            raise LINE.refusal(f"{path.name} has a line that is")
        start = last + 1


def contents(path: Path) -> bytes:
    """Return a file's bytes, decompressed if they are gzip or zstd."""
    start = read_bytes(path, count=len(_ZSTD_SIGNATURE)) if path.is_file() else b""
    size = path.stat().st_size if start else 0
    TEXT.check(size, f"{path.name} is")
    data = read_bytes(path, count=-1 if start else TEXT.value + 1)  # a pipe has no size
    if not data.startswith((GZIP_SIGNATURE, _ZSTD_SIGNATURE)):
        TEXT.check(len(data), f"{path.name} is")
        return data
    whole, limit = bytearray(), TEXT.value
    for piece in (_gzip_pieces if data.startswith(GZIP_SIGNATURE) else _zstd_pieces)(data, path):
        whole += piece
        check_expansion(len(whole), len(data), path.name)
        if len(whole) > limit:
            raise TEXT.refusal(f"{path.name} expands to")
    return bytes(whole)


def _gzip_pieces(data: bytes, path: Path) -> Iterator[bytes]:
    try:
        with gzip.open(io.BytesIO(data)) as file:
            while piece := file.read(_PIECE):
                yield piece
    except (OSError, EOFError, zlib.error) as error:
        raise damaged(path, error) from error


def _zstd_pieces(data: bytes, path: Path) -> Iterator[bytes]:
    import zstandard

    frame = None
    try:
        for start in range(0, len(data), _ZSTD_STEP):
            rest = data[start : start + _ZSTD_STEP]
            while rest:
                frame = frame or zstandard.ZstdDecompressor().decompressobj()
                yield frame.decompress(rest)
                rest, frame = (frame.unused_data, None) if frame.eof else (b"", frame)
    except zstandard.ZstdError as error:
        raise damaged(path, error) from error
    if frame is not None:
        raise damaged(path, "its last block stops short")


def _decoded(data: bytes, path: Path, named: str | None) -> str:
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    known = marked or named or _unmarked_utf16(data[:_GLIMPSE])
    try:
        return data.decode(known or "utf-8")
    except LookupError as error:
        raise InputError(f"There is no encoding called {known!r}. Try 'cp1252'.") from error
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        word = _ACCENTED_WORD.search(data, max(0, start - 20))
        if known or word is None or _NOT_WESTERN.search(data):
            line = data.count(b"\n", 0, start) + 1
            raise InputError(
                f"{path.name} is not {known or 'UTF-8'} text (line {line:,}). Save it as UTF-8, or "
                "name its encoding, as in --encoding cp1251."
            ) from error
    notify(
        f"{path.name} is not UTF-8, so it is read as Windows-1252, which gives "
        f"{word[0].decode('cp1252')!r}. If that is wrong, name its encoding with --encoding."
    )
    return data.decode("cp1252")


def _unmarked_utf16(start: bytes) -> str | None:
    """Recognise UTF-16 with no byte-order mark. In the Latin alphabet, every other byte is zero."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if 4 * abs(even - odd) <= len(start) or len(start) < 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"
