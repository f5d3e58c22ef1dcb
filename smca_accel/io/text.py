"""The one place where a file's bytes become text."""

import codecs
import unicodedata
from pathlib import Path

from smca_accel.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"Cannot read {path}: {error.strerror}. Check the path and its permissions.")


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text, with every line end as "\\n". A byte-order mark overrides `encoding`."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise unreadable(path, error) from error
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding or "utf-8")
    try:
        text = data.decode(encoding)
    except LookupError as error:
        raise InputError(f"There is no encoding called {encoding!r}. Try 'cp1252'.") from error
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{path.name} is not {encoding} text (line {line:,}). Save it as UTF-8, or name its "
            "encoding: for a file from Windows in western Europe, --encoding cp1252."
        ) from error
    if "\0" in text:
        raise InputError(
            f"{path.name} holds zero bytes, so it is not {encoding} text. Save it as UTF-8, or "
            "name its encoding, as in --encoding utf-16-le."
        )
    # An accent can be saved as a character of its own, which would make a second level.
    text = unicodedata.normalize("NFC", text)
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
