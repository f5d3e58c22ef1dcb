"""The kernels compile for real GPUs, which NVRTC can do without one, and ship in the wheel."""

import io
import re
import subprocess
import sys
import zipfile
from itertools import product

import pytest
from support import ROOT

from smca_accel.accel.cuda.device import LANES, STANDARD, TILES, Program

DTYPES = ("float32", "float64")
PROGRAMS = [
    *(Program("packed.cu", *choice) for choice in product(DTYPES, LANES)),
    *(Program("coded.cu", *choice) for choice in product(DTYPES, LANES, ("uint8", "int32"))),
    *(Program(*choice) for choice in product(("shrink.cu", "dual_newton.cu"), DTYPES)),
    *(Program(file, "float64") for file in ("als.cu", "pairs.cu", "signs.cu")),
    *(Program("packed_mma.cu", "float64", tiles) for tiles in TILES),
]


@pytest.mark.compilation("cuda")
@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_89", "sm_90", "sm_120"])
def test_every_kernel_compiles_without_spills(cuda_libraries, architecture):
    _, core = cuda_libraries
    assert {program.file for program in PROGRAMS} == {p.name for p in ROOT.glob("kernels/*.cu")}
    # A cached result would come without the log.
    options = core.ProgramOptions(
        std=STANDARD, arch=architecture, ptxas_options="-v", no_cache=True
    )
    for program in PROGRAMS:
        if (program.file, architecture) == ("packed_mma.cu", "sm_75"):
            continue
        log = io.StringIO()
        core.Program(program.text, "c++", options).compile("cubin", logs=log)
        report = log.getvalue()
        assert set(re.findall(r"entry function '(\w+)'", report)) == set(program.signatures)
        assert set(re.findall(r"(\d+) bytes spill", report)) == {"0"}, (program, report)
        assert "warning" not in report
        # With 128 registers, two blocks of a product fit on a multiprocessor.
        if program.file in ("packed.cu", "coded.cu") and program.dtype == "float32":
            assert max(map(int, re.findall(r"Used (\d+) registers", report))) <= 128


def test_the_wheel_holds_the_sources_inside_the_package(tmp_path):
    command = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    assert [path.name for path in (tmp_path / "site").iterdir() if not path.suffix] == [
        "smca_accel"
    ]

    program = (
        "import smca_accel.accel.cuda.device as s;"
        "print(s.__file__, s.Program('shrink.cu', 'float64').text)"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", program], cwd=tmp_path / "site", text=True
    )
    assert output.startswith(str(tmp_path))
    assert Program("shrink.cu", "float64").text in output
