"""Numpydoc sections that several docstrings share.

A parameter is described once, in the docstring of the code that acts on it. A fitted attribute is
described once, in the docstring of its property, as "type: description".
"""

import inspect
import re
import textwrap
from collections import ChainMap
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, TypeVar

Target = TypeVar("Target", bound=Callable[..., Any])

_HEADING = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)
_DEFAULT = re.compile(r", (optional|default=.*)$")
_ENTRY = re.compile(r"^(\S+) : (.*)((?:\n+ .*)*)", re.MULTILINE)


def documented_by(*sources: Any) -> Callable[[Target], Target]:
    """Complete the docstring of a function or class from `sources`, or from their docstrings.

    Each parameter gets its default, and the first description that the docstring itself or one of
    the sources has. A class also gets an Attributes section, which lists its fitted attributes. A
    function with no Returns section gets that of a source that is given as text.
    """

    def complete(target: Target) -> Target:
        if target.__doc__ is None:  # python -OO has removed the docstrings
            return target
        summary, written = split_sections(target.__doc__)
        texts = [
            item if isinstance(item, str) else item.__doc__ or "" for item in (target, *sources)
        ]
        sections = {"Parameters": "\n".join(_parameters(target, texts))}
        if inspect.isclass(target):
            sections["Attributes"] = "\n".join(_fitted_attributes(target))
        for text in (source for source in sources if isinstance(source, str)):
            written = split_sections(text)[1] | written
        sections |= {title: text for title, text in written.items() if title not in sections}
        parts = (f"{title}\n{'-' * len(title)}\n{text}" for title, text in sections.items() if text)
        target.__doc__ = "\n\n".join([summary, *parts])
        return target

    return complete


def split_sections(docstring: str) -> tuple[str, dict[str, str]]:
    """Return the text before the first section, and the text of each section by its title."""
    summary, *parts = (part.strip() for part in _HEADING.split(inspect.cleandoc(docstring)))
    return summary, dict(zip(parts[::2], parts[1::2], strict=True))


@cache
def entries_of(docstring: str, title: str) -> dict[str, tuple[str, str]]:
    """Return the type and the indented description of each name in one section."""
    section = split_sections(docstring)[1].get(title, "")
    return {name: (kind, text) for name, kind, text in _ENTRY.findall(section)}


def _parameters(target: Any, docstrings: list[str]) -> Iterator[str]:
    entries = ChainMap(*(entries_of(docstring, "Parameters") for docstring in docstrings))
    for parameter in inspect.signature(target).parameters.values():
        name = "**" * (parameter.kind is parameter.VAR_KEYWORD) + parameter.name
        if name in entries:
            kind, text = entries[name]
            kind = _DEFAULT.sub("", kind)
            if parameter.default is not parameter.empty:
                kind += (
                    ", optional"
                    if parameter.default is None
                    else f", default={parameter.default!r}"
                )
            yield f"{name} : {kind}{text}"


def _fitted_attributes(kind: type) -> Iterator[str]:
    for name in dir(kind):
        if name.endswith("_") and not name.startswith("_"):
            first, _, rest = (inspect.getdoc(getattr(kind, name)) or "").partition(": ")
            lines = textwrap.wrap(
                " ".join(rest.split()), 92, initial_indent="    ", subsequent_indent="    "
            )
            yield "\n".join([f"{name} : {first}", *lines])
