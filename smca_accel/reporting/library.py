"""The JavaScript that draws a report: Vega, Vega-Lite and Vega-Embed, as vl-convert ships them."""

import os
import zlib
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

from smca_accel.errors import InputError
from smca_accel.io.staging import staged

_SNIPPET = "window.vegaEmbed = vegaEmbed;"
_END = "\n// checksum "


@cache
def drawing_library() -> str:
    """Return the library. Bundling it takes two seconds, so it is cached if that is possible."""
    folder = Path(os.getenv("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "smca_accel"  # noqa: PTH111
    path = folder / f"drawing-{metadata.version('vl-convert-python')}.js"
    with suppress(OSError, UnicodeError):
        text, _, checksum = path.read_bytes().decode().rpartition(_END)
        if checksum == _checksum(text):
            return text + "\n"
    import vl_convert

    text = vl_convert.javascript_bundle(_SNIPPET).replace("</script", "<\\/script")
    with suppress(InputError), staged(folder) as scratch:
        (scratch / path.name).write_bytes(f"{text}{_END}{_checksum(text)}".encode())
    return text + "\n"


def _checksum(text: str) -> str:
    return f"{zlib.crc32(text.encode()):08x}"
