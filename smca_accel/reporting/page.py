"""A page that holds its pictures and everything that draws them."""

from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import orjson

from smca_accel.reporting.library import drawing_library
from smca_accel.reporting.style import Spec
from smca_accel.version import __version__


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
