"""Options that travel together, declared once as the fields of a dataclass."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import field, fields, is_dataclass
from functools import wraps
from typing import Annotated, Any, NamedTuple

import typer


class Panel(NamedTuple):
    """A section of a command's help. Its methods make the dataclass fields that it lists."""

    title: str

    def option(self, metavar: str | None, text: str, *flags: str, default: Any = None) -> Any:
        option = typer.Option(*flags, metavar=metavar, help=text, rich_help_panel=self.title)
        return field(default=default, metadata={"option": option})

    def switch(self, flag: str, text: str) -> Any:
        return self.option(None, text, flag, default=False)


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each dataclass parameter, and pass the dataclasses to `command`."""

    @wraps(command)
    def run(**values: Any) -> None:
        _call(command, values)

    flat = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in _flattened(command)]
    run.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return run


def _flattened(target: Any) -> Iterator[inspect.Parameter]:
    declared = fields(target) if is_dataclass(target) else ()
    metadata: dict[str, Any] = {item.name: item.metadata for item in declared}
    for name, parameter in inspect.signature(target).parameters.items():
        if is_dataclass(parameter.annotation):
            yield from _flattened(parameter.annotation)
        elif option := metadata.get(name, {}).get("option"):
            yield parameter.replace(annotation=Annotated[parameter.annotation, option])
        else:
            yield parameter


def _call(target: Any, values: dict[str, Any]) -> Any:
    kinds = {name: item.annotation for name, item in inspect.signature(target).parameters.items()}
    return target(
        **{
            name: _call(kind, values) if is_dataclass(kind) else values[name]
            for name, kind in kinds.items()
        }
    )
