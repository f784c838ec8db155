"""Whether work runs on the CPU or on a GPU: the user's choice, or else that of a cost model."""

import math
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any, Literal, get_args

import jax

from drbart._errors import InputError, one_of
from drbart._machine import cores

Device = Literal["cpu", "gpu"]

_CPU_SECONDS, _GPU_SECONDS = 3e-9, 30e-6
"""One move of a tree: for each row on one core, and at the least on a GPU, whatever the rows."""

_MARGIN = 2
"""How many times as fast a GPU must promise to be, since it also takes longer to compile for."""


def checked_device(device: Any) -> Device | None:
    if device is None:
        return None
    one_of("device", device, get_args(Device))
    if _first(device) is None:
        remedy = "Install drbart's extra 'cuda'" if device == "gpu" else "Unset JAX_PLATFORMS"
        raise InputError(f"JAX finds no {device.upper()}. {remedy}, or choose no device.")
    checked: Device = device
    return checked


def better_for(rows: int, chains: int) -> Device:
    """The CPU runs a chain on each core, in turns. A GPU runs them all at once."""
    on_cpu = _CPU_SECONDS * rows * math.ceil(chains / cores())
    return "gpu" if on_cpu > _MARGIN * _GPU_SECONDS else "cpu"


def placed(chosen: Device | None, better: Device = "cpu") -> AbstractContextManager[Any]:
    """A context in which work runs on the chosen device, or else on the better if there is one.

    A default device that the user gave to JAX counts as a choice.
    """
    default = jax.config.values["jax_default_device"]
    if chosen is None and default is not None:
        return nullcontext()
    present = jax.default_backend() if default is None else getattr(default, "platform", default)
    wanted = chosen or better
    if (present == "cpu") == (wanted == "cpu") or (chosen is None and wanted == "gpu"):
        return nullcontext()
    device = _first(wanted)
    return nullcontext() if device is None else jax.default_device(device)


def _first(kind: Device) -> Any:
    """This process's first device of a kind, or None. Any accelerator counts as a GPU."""
    with suppress(RuntimeError):
        accelerated = kind == "gpu" and jax.default_backend() != "cpu"
        return jax.local_devices(backend=None if accelerated else kind)[0]
    return None
