"""A clear message when the device is too small."""

from collections.abc import Iterator
from contextlib import contextmanager

from smca_accel.accel.cuda.device import Gpu
from smca_accel.errors import BackendError


@contextmanager
def room_on(gpu: Gpu, data_bytes: int, working_bytes: int) -> Iterator[None]:
    """Refuse at once if the data alone cannot fit, and explain if the work runs out later.

    `working_bytes` is an estimate, so it never refuses a fit by itself.
    """
    memory = gpu.memory()

    def refusal() -> BackendError:
        return BackendError(
            f"{gpu.describe()} has too little memory. This fit needs {data_bytes:,} bytes for the "
            f"data and about {working_bytes:,} to work in, and {memory.free:,} of "
            f"{memory.total:,} were free. Free the device, fit fewer variables or components, or "
            "use the numpy back end."
        )

    if data_bytes > memory.free:
        raise refusal()
    try:
        yield
    except gpu.out_of_memory as error:
        raise refusal() from error
