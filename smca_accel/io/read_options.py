"""What a user can say about how to read a file."""

from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

from smca_accel.errors import InputError, one_of


@dataclass(frozen=True)
class ReadOptions:
    """The options of `reading.read`, which describes them."""

    encoding: str | None = None
    row_names: str | bool | None = None
    missing_values: Any = None
    keep_na: bool = False
    keep_case: bool = False
    decimal: str | None = None
    sheet: str | None = None
    split_multiallelic: bool = False
    memory_limit: Any = None
    client: Any = None
    scratch_dir: Any = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            one_of("decimal", self.decimal, (".", ","))

    @cached_property
    def missing_texts(self) -> frozenset[str]:
        values = [] if self.missing_values is None else self.missing_values
        listed = [values] if isinstance(values, str | int | float) else values
        return frozenset(
            ["", *["NA"] * (not self.keep_na), *(str(value).strip() for value in listed)]
        )


def library_for(path: Path, module: str, extra: str) -> Any:
    """Import an optional library that reading `path` needs, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("_", "-")
        raise InputError(
            f"Reading {path.name} needs {package}, which cannot be imported ({error}). Install it "
            f"with: pip install {package}   (or this package's extra, smca-accel[{extra}])"
        ) from error
