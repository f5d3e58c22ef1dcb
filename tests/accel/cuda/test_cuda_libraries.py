"""Our calls to CuPy, PyTorch and cuda.core, against the installed libraries.

Whatever needs a driver is replaced by a double that binds its arguments to the real signature.
"""

import ast
import ctypes
import inspect
import re
import sys
from contextlib import contextmanager, nullcontext
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from emulation import compiled, run
from support import genotypes, random_counts

import smca_accel as smca
from smca_accel.accel.cuda import dispatch
from smca_accel.accel.cuda.device import THREADS, Program
from smca_accel.backend import Backend

PROGRAM = Program("packed.cu", "float64")


def signature_of(function):
    """Compiled functions give theirs in the docstring, with C types."""
    try:
        return inspect.signature(function)
    except ValueError:
        parameters = re.search(r"\((.*)\)", function.__doc__.split("\n")[0])[1]
        untyped = re.sub(r"\b[\w.]+ (?=\w+(=|,|$))", "", parameters)
        return inspect.signature(eval(f"lambda {untyped}: None"))


@pytest.fixture
def double(monkeypatch):
    def replace(owner, name, behaviour):
        signature = signature_of(getattr(owner, name))

        def call(*arguments, **keywords):
            signature.bind(*arguments, **keywords)
            return behaviour(*arguments, **keywords)

        monkeypatch.setattr(owner, name, call)

    return replace


def instance_of(kind, **members):
    """A stand-in whose members all exist on `kind`, and whose methods keep their signatures."""

    def checked(name, member):
        real = getattr(kind, name)
        if not callable(member):
            assert not callable(real), f"{name} is a method"
            return member
        return lambda *a, **k: signature_of(real).bind(None, *a, **k) and member(*a, **k)

    return SimpleNamespace(**{name: checked(name, member) for name, member in members.items()})


def test_a_double_refuses_what_the_library_would(cuda_libraries, double):
    cupy, _ = cuda_libraries
    double(cupy, "RawModule", lambda **_: None)
    with pytest.raises(TypeError, match="source"):
        cupy.RawModule(source="")
    with pytest.raises(AttributeError):
        instance_of(cupy.cuda.Device, synchronise=lambda: None)


def test_cupy_is_called_as_it_expects(cuda_libraries, double, monkeypatch):
    cupy, _ = cuda_libraries
    calls = []
    launch = lambda *arguments: signature_of(cupy.RawKernel.__call__).bind(None, *arguments)  # noqa: E731
    module = instance_of(
        cupy.RawModule, get_function=lambda name: lambda *a: calls.append(launch(*a))
    )
    double(cupy, "RawModule", lambda **keywords: calls.append(keywords) or module)
    double(cupy.cuda.runtime, "getDeviceProperties", lambda number: {"name": b"Card"})
    double(cupy.cuda.runtime, "memGetInfo", lambda: (5, 9))
    limits = iter([0, 4])
    pool = instance_of(
        cupy.cuda.MemoryPool, free_bytes=lambda: 2, used_bytes=lambda: 1, get_limit=limits.__next__
    )
    double(cupy, "get_default_memory_pool", lambda: pool)
    double(cupy, "ascontiguousarray", np.ascontiguousarray)
    device = instance_of(cupy.cuda.Device, id=1, compute_capability="89", synchronize=lambda: None)
    assert hasattr(cupy.cuda.Device, "__enter__")
    assert hasattr(cupy._core.flags.Flags, "c_contiguous")
    monkeypatch.setattr(Backend, "activated", lambda _: nullcontext())
    monkeypatch.setattr(dispatch, "_gpus", {})

    gpu = dispatch.gpu_of(Backend("cupy", device, None))
    gpu._start(gpu._load(PROGRAM, "add_slices"), (3, 2, 1), [np.int64(4)])
    gpu.synchronise()

    assert (gpu.describe(), gpu.memory()) == ("Card, sm_89", (7, 9))
    assert gpu.memory().free == 3  # under a limit on the pool
    assert gpu._contiguous(np.ones((2, 3)).T).flags.c_contiguous
    assert calls[0]["code"] == PROGRAM.text
    assert calls[1].args[1:] == ((3, 2, 1), (THREADS, 1, 1), (4,))
    # CuPy's own route to NVRTC takes the source and the options.
    double(
        cupy.cuda.compiler, "_get_arch_for_options_for_nvrtc", lambda _: ("-arch=sm_89", "cubin")
    )
    assert cupy.cuda.compiler.compile_using_nvrtc(PROGRAM.text, calls[0]["options"], arch="89")[0]


@pytest.fixture
def torch_gpu(torch, cuda_libraries, compiler, double, monkeypatch):
    """The real TorchGpu on CPU tensors, with the emulator behind cuda.core's launch."""
    _, core = cuda_libraries
    on_torch = import_module("smca_accel.accel.cuda.on_torch")
    events = []

    def launch(stream, config, kernel, *arguments):
        assert (stream, events[-1]) == ("stream 7", "current")
        program, name = kernel
        # cuda.core passes a Python int as a pointer, and a NumPy scalar as its own type.
        values = [
            np.ctypeslib.as_array(ctypes.cast(value, ctypes.POINTER(ctypes.c_byte)), (8,)).view(
                parameter.dtype
            )
            if type(value) is int
            else value
            for value, parameter in zip(arguments, program.signatures[name], strict=True)
        ]
        events.append(name)
        run(compiled(program, name), config.grid, config.block[0], values)

    def cubin(program, architecture):
        assert architecture == "sm_89"
        return instance_of(core.ObjectCode, get_kernel=lambda name: (program, name))

    assert inspect.signature(core.Stream.from_handle).bind(7)
    assert (
        "    cuda_stream: _int"
        in Path(torch.__file__).with_name("_C").joinpath("__init__.pyi").read_text()
    )
    device = instance_of(core.Device, set_current=lambda: events.append("current"))
    double(core, "launch", launch)
    double(core, "Device", lambda number: device)
    monkeypatch.setattr(core, "Stream", SimpleNamespace(from_handle="stream {}".format))
    double(on_torch, "compile_cubin", cubin)
    results = {
        "device": nullcontext(),
        "current_stream": SimpleNamespace(cuda_stream=7),
        "get_device_name": "Card",
        "get_device_capability": (8, 9),
        "mem_get_info": (10**6, 10**9),
        "get_per_process_memory_fraction": 1.0,
        "memory_reserved": 30,
        "memory_allocated": 10,
        "synchronize": None,
    }
    for name, result in results.items():
        double(torch.cuda, name, lambda *_, result=result: result)
    with smca.backend_context("torch", "cpu") as backend:
        gpu = on_torch.TorchGpu(backend)
        monkeypatch.setitem(dispatch._gpus, ("torch", "cpu"), gpu)
        yield gpu, events


def test_a_fit_on_tensors_goes_through_cuda_core(torch_gpu, torch, double):
    gpu, events = torch_gpu
    cohort, model = genotypes(random_counts(90, 120)), smca.SparseMCA(2, n_variables=6, n_starts=2)
    with smca.backend_context("numpy"):
        expected = model.fit(cohort).column_vectors_

    model.fit(cohort)
    gpu.synchronise()

    assert model.kernels_ == "packed, cuda"
    assert {"mma_product", "mma_adjoint", "sparse_step"} <= set(events)
    np.testing.assert_allclose(model.column_vectors_, expected, atol=1e-6)
    assert (gpu.describe(), gpu.memory()) == ("Card, sm_89", (10**6 + 20, 10**9))
    double(torch.cuda, "get_per_process_memory_fraction", lambda _: 1e-6)
    assert gpu.memory().free == 990


def test_cuda_core_compiles_once_and_then_reads_its_cache(
    torch, cuda_libraries, tmp_path, monkeypatch
):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    compile_cubin = import_module("smca_accel.accel.cuda.on_torch").compile_cubin
    code = bytes(compile_cubin(PROGRAM, "sm_80").code)
    (entry,) = (
        path for path in tmp_path.rglob("*") if path.is_file() and path.read_bytes() == code
    )
    entry.write_bytes(code + b"cached")
    assert code.startswith(b"\x7fELF")
    assert bytes(compile_cubin(PROGRAM, "sm_80").code).endswith(b"cached")


def test_pytorch_on_a_gpu_without_cuda_core_gets_the_install_command(torch, monkeypatch):
    monkeypatch.delitem(sys.modules, "smca_accel.accel.cuda.on_torch", raising=False)
    monkeypatch.setitem(sys.modules, "cuda", None)
    with pytest.raises(smca.BackendError, match=r"pip install 'cuda-core\[cu1\d\]'"):
        dispatch.gpu_of(Backend("torch", torch.device("cuda:0"), None))


def test_cupy_without_a_gpu_is_an_error(cuda_libraries):
    with pytest.raises(smca.BackendError, match=r"nvidia-smi.*pip install"):
        smca.set_backend("cupy", device="cuda:99")
    assert smca.get_backend().name == "numpy"


@pytest.mark.parametrize(
    ("device", "number"), [(None, None), ("cuda", None), ("cuda:1", 1), (2, 2)]
)
def test_cupy_allocates_inside_the_chosen_device(
    cuda_libraries, double, monkeypatch, device, number
):
    cupy, events = cuda_libraries[0], []

    @contextmanager
    def current(chosen):
        events.append(chosen)
        yield
        events.append("left")

    double(cupy.cuda, "Device", current)
    double(
        import_module("array_api_compat.cupy"),
        "zeros",
        lambda *_, **__: events.append("zeros") or np.zeros(1),
    )
    with smca.backend_context("cupy", device):
        assert events == [number, "zeros", "left"]


def test_cupy_has_every_array_function_that_the_package_calls(cuda_libraries):
    namespace, checked = import_module("array_api_compat.cupy"), set()
    for path in Path(smca.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            source = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
            if found := re.search(r"(?:\bxp|namespace\(\w+\))\.((?:linalg\.)?\w+)$", source):
                function = eval(found[1], vars(namespace).copy())
                if not isinstance(function, namespace.ufunc):
                    keywords = {keyword.arg: None for keyword in node.keywords}
                    signature_of(function).bind(*node.args, **keywords)
                checked.add(found[1])
    assert {"sort", "take_along_axis", "linalg.solve", "where"} <= checked
    assert hasattr(namespace.ndarray, "mT")
