"""A page that holds its pictures and everything that draws them."""

import os
import zlib
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import orjson

from smca_accel.errors import InputError
from smca_accel.io.staging import staged
from smca_accel.reporting.style import Spec
from smca_accel.version import __version__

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


class Pictures:
    """`specs` is keyed by a picture's name and the values of its controls, joined by slashes."""

    def __init__(self) -> None:
        self.specs: dict[str, Spec] = {}
        self.datasets: dict[str, Any] = {}

    def add(self, key: str, spec: Spec) -> None:
        datasets = spec.pop("datasets", {})
        self.datasets |= datasets
        self.specs[key] = {"spec": spec, "datasets": list(datasets)}


def write_page(path: Path, template: str, pictures: Pictures, values: Mapping[str, Any]) -> None:
    import jinja2

    content = orjson.dumps({"figures": pictures.specs, "datasets": pictures.datasets})
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_asset), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    text = environment.get_template(template).render(
        **values,
        version=__version__,
        # No text of the user's can then end the script element, or open a comment in it.
        content=content.decode().replace("<", "\\u003c"),
        library=drawing_library(),
        script=_asset("page.js"),
        style=_asset("page.css"),
    )
    path.write_bytes(text.encode(errors="replace"))


def _asset(name: str) -> str:
    return (resources.files(__package__) / name).read_text(encoding="utf-8")
