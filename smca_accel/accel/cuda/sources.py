"""The text of the CUDA programs, and the signatures of their kernels."""

import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

from smca_accel.accel import constants

THREADS = 256
# Gaps are multiples of 2⁻⁵³, so a bisection needs no more.
MAX_PASSES = 54
MAX_CONSTRAINTS = 32
WORKSPACE_DOUBLES = 12 * THREADS
LANES = (1, 8)
STANDARD = "c++17"

# A wheel holds the sources in this package, and a checkout at its top.
_FOLDERS = Path(__file__).with_name("kernels"), Path(__file__).parents[3] / "kernels"
_C_TYPES = {
    "float32": "float",
    "float64": "double",
    "uint8": "Byte",
    "int32": "int",
    "int64": "Index",
    "bool": "bool",
}
_KERNEL = re.compile(r"^KERNEL (\w+)\(([^)]*)\)", re.MULTILINE)
_PARAMETER = re.compile(r"\s*(const )?(\w+)(\*)? (?:__restrict__ )?(\w+)")


class Parameter(NamedTuple):
    name: str
    dtype: str
    is_array: bool
    is_written: bool


@dataclass(frozen=True)
class Program:
    """A source file for one choice of types, which is the unit of compilation."""

    file: str
    dtype: str
    lanes: int = 1
    code_dtype: str = "uint8"

    @property
    def text(self) -> str:
        """Self-contained, so that a cache keyed by it sees every change."""
        macros = {
            "T": _C_TYPES[self.dtype],
            "CODE": _C_TYPES[self.code_dtype],
            "LANES": self.lanes,
            "THREADS": THREADS,
            "MAX_PASSES": MAX_PASSES,
            "MAX_CONSTRAINTS": MAX_CONSTRAINTS,
            "WORKSPACE_DOUBLES": WORKSPACE_DOUBLES,
            **{name: value for name, value in vars(constants).items() if name.isupper()},
        }
        header = "".join(f"#define {name} {value}\n" for name, value in macros.items())
        return header + _with_includes(self.file)

    @property
    def signatures(self) -> dict[str, list[Parameter]]:
        """Each kernel's parameters, read from the source."""
        return _signatures(self)


def blocks_for(n_threads: int) -> int:
    return -(-n_threads // THREADS)


@cache
def _signatures(program: Program) -> dict[str, list[Parameter]]:
    dtype_of = {c_type: dtype for dtype, c_type in _C_TYPES.items()}
    dtype_of |= {"T": program.dtype, "CODE": program.code_dtype}
    return {
        kernel: [
            Parameter(name, dtype_of[c_type], bool(star), bool(star) and not const)
            for const, c_type, star, name in _PARAMETER.findall(parameters)
        ]
        for kernel, parameters in _KERNEL.findall(program.text)
    }


@cache
def _with_includes(file: str) -> str:
    folder = next((folder for folder in _FOLDERS if folder.is_dir()), _FOLDERS[0])
    text = (folder / file).read_text(encoding="utf-8")
    return re.sub(r'(?m)^#include "(.+)"$', lambda match: _with_includes(match[1]), text)
