"""CPU devices of drbart's own, since JAX fixes the number of its devices and threads as it starts.

The way to make them is not part of JAX's interface. If it has changed, there are none, and drbart
is only slower.
"""

import os
import threading
from contextlib import suppress
from functools import cache
from typing import Any

import jax

from drbart._xla import current_device

_THREADS = "PJRT_NPROC"
"""The environment variable that XLA reads as it makes a pool of threads."""

_LOCK = threading.Lock()


def cpu_devices(count: int) -> list[Any] | None:
    with _LOCK:
        return _devices(count, one_thread=False)


def one_core_compiler() -> Any:
    """A device to compile for in the place of the present one, or None if that will do.

    If a device has several threads, JAX 0.12 gives up fusing any loop in which two operations on
    large arrays could run at once. It does so however little of them is used, and a sweep then
    takes twice as long. A program that is compiled for one thread can be loaded on the other.
    """
    if jax.__version_info__ < (0, 12) or current_device().id != 0:
        return None
    with _LOCK:
        devices = _devices(1, one_thread=True)
    return devices and devices[0]


@cache
def _devices(count: int, one_thread: bool) -> list[Any] | None:
    before = os.environ.get(_THREADS)
    try:
        os.environ |= {_THREADS: "1"} if one_thread else {}
        with suppress(ImportError, AttributeError, TypeError):
            from jaxlib.xla_client import make_cpu_client

            client: Any = make_cpu_client(num_devices=count)
            return list(client.devices())
        return None
    finally:
        os.environ.pop(_THREADS, None)
        os.environ |= {} if before is None else {_THREADS: before}
