"""Options that several commands take together, declared once as a dataclass."""

import inspect
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import wraps
from typing import Any


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each dataclass parameter, and call `command` with the dataclass."""
    flat: list[inspect.Parameter] = []
    groups: dict[str, Any] = {}
    for name, parameter in inspect.signature(command).parameters.items():
        if is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            flat += inspect.signature(groups[name]).parameters.values()
        else:
            flat.append(parameter)

    @wraps(command)
    def run(**given: Any) -> None:
        for name, kind in groups.items():
            given[name] = kind(**{own: given.pop(own) for own in kind.__dataclass_fields__})
        command(**given)

    signature = inspect.Signature([own.replace(kind=own.KEYWORD_ONLY) for own in flat])
    vars(run)["__signature__"] = signature
    run.__annotations__ = {own.name: own.annotation for own in flat}
    return run
