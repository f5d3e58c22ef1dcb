"""How kernels are compiled, and kept on disk between runs."""

from collections.abc import Callable
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from smca_accel.accel import constants

# The cache below relies on Numba's internals, so other versions get the ordinary one.
_TRIED_VERSIONS = {(0, 68)}
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}

# For functions that only kernels call. Without a Python entry they compile sooner.
helper: Any = numba.njit(no_cpython_wrapper=True, **_OPTIONS)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use. It releases the GIL."""
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    try:
        if numba.version_info.short in _TRIED_VERSIONS:
            compiled._cache = _QuickCache(function)
        else:
            compiled.enable_caching()
    except RuntimeError:  # no folder is writable, so every run compiles
        pass
    return compiled


class _QuickCache(FunctionCache):
    """Loads a kernel without preparing the compiler, which takes longer than many a fit."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        # Numba watches only the kernel's own file, not those of what it calls.
        return super()._index_key(signature, codegen), _digest_of_sources()


@cache
def _digest_of_sources() -> str:
    sources = [*sorted(Path(__file__).parent.glob("*.py")), Path(constants.__file__)]
    return sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
