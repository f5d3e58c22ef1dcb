"""The connection to a dask scheduler."""

import logging
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from smca_accel.errors import BackendError


@contextmanager
def connected(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError as error:
        raise BackendError(
            f"--scheduler needs dask.distributed, which cannot be imported ({error}). Install it "
            "with: pip install distributed   (or this package's extra, smca-accel[cluster])"
        ) from error
    from distributed.client import FutureCancelledError
    from distributed.comm import CommClosedError

    # It logs a traceback for each failure that is explained below.
    for name in "distributed", "distributed.client":
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BackendError(
            f"No dask scheduler answers at {address} ({error}). Check the address, which looks "
            "like tcp://host:8786."
        ) from error
    with client:
        try:
            yield client
        except (CancelledError, FutureCancelledError, CommClosedError) as error:
            raise BackendError(
                f"The scheduler at {address} was lost. Start it again, and repeat the command: "
                "with --checkpoint it resumes."
            ) from error
