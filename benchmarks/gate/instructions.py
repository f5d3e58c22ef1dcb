"""The instructions of the products on tensor cores, counted in the compiled code without a GPU."""

import io
import re
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

from smca_accel.accel.cuda.device import STANDARD
from smca_accel.accel.cuda.products import tiled

# The products of float32's precision have four digits.
N_VECTORS, N_DIGITS = 20, 4
# One mma.sync covers 16 x 32 calls in one of three planes, and 32 threads run each instruction.
_CALLS_PER_MMA, _PLANES, _LANES = 512, 3, 32
_INSTRUCTION = re.compile(r"^\s+/\*[0-9a-f]+\*/\s+(.*);", re.MULTILINE)


def instructions(architecture: str) -> dict[str, float]:
    """Count each kernel's inner loop, for a call and a vector. A spilled register is an error."""
    from cuda import core
    from cuda.pathfinder import find_nvidia_binary_utility

    (program, n_groups), log = tiled(N_VECTORS * N_DIGITS), io.StringIO()
    # A cached result would come without the log.
    options = core.ProgramOptions(
        std=STANDARD, arch=architecture, ptxas_options="-v", no_cache=True
    )
    cubin = core.Program(program.text, "c++", options).compile("cubin", logs=log)
    assert set(re.findall(r"(\d+) bytes spill", log.getvalue())) == {"0"}, log.getvalue()
    with TemporaryDirectory() as folder:
        (path := Path(folder, "kernels.cubin")).write_bytes(bytes(cubin.code))
        command = [find_nvidia_binary_utility("nvdisasm"), "--print-code", path]
        _, *sections = re.split(
            r"(?m)^\.text\.(\w+):$", subprocess.check_output(command, text=True)
        )

    counts = {}
    for kernel, code in zip(sections[::2], sections[1::2], strict=True):
        loop = _inner_loop(code)
        n_calls = _CALLS_PER_MMA * sum("IMMA" in line for line in loop) / (_PLANES * program.lanes)
        counts[f"instructions, {kernel}"] = _LANES * len(loop) * n_groups / (n_calls * N_VECTORS)
    return counts


def _inner_loop(code: str) -> list[str]:
    """Return the instructions of the shortest loop that holds all of the matrix products."""
    loops = [
        _INSTRUCTION.findall(code, start, branch.end() + 2)
        for branch in re.finditer(r"BRA[^`;]*`\((\.L_x_\d+)\)", code)
        if (start := code.index(f"{branch[1]}:")) < branch.start()
        and code.count("IMMA", start, branch.start()) == code.count("IMMA")
    ]
    return min(loops, key=len)
