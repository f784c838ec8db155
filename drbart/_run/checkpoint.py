"""A file from which an interrupted run goes on: NumPy's zip of arrays, with a header in JSON."""

import hashlib
import json
import math
import os
import time
from collections.abc import Mapping
from importlib import import_module
from io import BytesIO
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from drbart._data.training import Training
from drbart._errors import InputError, warn
from drbart._files import PathLike, check_writable, reading, replacing
from drbart._spec.model import ModelSpec

_HEADER = "drbart_checkpoint"
_LEAST_SECONDS = 2
_WRITING_SHARE = 0.04
"""The largest share of the run's time that goes on writing checkpoints."""


def identify(model: ModelSpec, training: Training, settings: Mapping[str, Any]) -> dict[str, str]:
    """All that a run's draws depend on, by the names that a refusal uses."""
    rows = hashlib.sha256(repr(training.codebook).encode())
    response = training.response
    for array in response.lower, response.upper, training.covariates, training.weights:
        rows.update(b"" if array is None else np.ascontiguousarray(array).tobytes())
    return {
        "other data": rows.hexdigest(),
        "another model": hashlib.sha256(model.model_dump_json().encode()).hexdigest(),
        **{name: str(value) for name, value in settings.items()},
        "precision": str(jax.dtypes.canonicalize_dtype(float)),
        "checkpoint format": "2",
        "drbart version": import_module("drbart").__version__,
    }


class Checkpoint:
    def __init__(self, path: PathLike, identity: dict[str, str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"checkpoint should be the path of a file, not {path!r}.")
        check_writable(path)
        self.path, self._identity, self._next = path, identity, -math.inf
        self._warned = False

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next

    def write(self, groups: Mapping[str, xr.Dataset]) -> None:
        """A failure is only a warning, since the run is worth more than its checkpoint."""
        began, arrays = time.monotonic(), dict[str, Any]()
        dims: dict[str, dict[str, Any]] = {name: {} for name in groups}
        for name, group in groups.items():
            for key, variable in group.variables.items():
                arrays[f"{name}.{key}"], dims[name][str(key)] = variable.values, variable.dims
        arrays[_HEADER] = json.dumps({"identity": self._identity, "dims": dims})
        try:
            with replacing(self.path) as scratch, scratch.open("wb") as file:
                np.savez(file, **arrays)
            self._warned = False
        except InputError as error:
            if not self._warned:
                warn(
                    f"The checkpoint is not up to date. {error} The run is not affected, and an "
                    "earlier checkpoint is still whole.",
                    UserWarning,
                )
            self._warned = True
        self._next = began + max((time.monotonic() - began) / _WRITING_SHARE, _LEAST_SECONDS)

    def read(self) -> dict[str, xr.Dataset] | None:
        """None if there is no file yet, or an empty one."""
        file = Path(self.path).expanduser()
        if file.exists() and not file.is_file():
            raise InputError(f"The checkpoint '{self.path}' is not a plain file. Name one.")
        if not file.exists() or not file.stat().st_size:
            return None
        with reading(self.path) as stream:
            content = stream.read()
        try:
            with np.load(BytesIO(content)) as arrays:
                header = json.loads(arrays[_HEADER].item())
                self._check(header["identity"])
                return {
                    name: xr.Dataset({key: (own[key], arrays[f"{name}.{key}"]) for key in own})
                    for name, own in header["dims"].items()
                }
        except (InputError, MemoryError):
            raise
        except Exception as error:  # zip, NumPy and JSON each have errors of their own.
            raise InputError(
                f"'{self.path}' is damaged, or is not a checkpoint. It was left as it is. "
                "Give another path, or delete it to start again."
            ) from error

    def _check(self, saved: dict[str, str]) -> None:
        for name, ours in self._identity.items():
            if (theirs := saved.get(name)) != ours:
                what = name if "other" in name else f"{name} {theirs}, and this has {ours}"
                raise InputError(
                    f"The checkpoint '{self.path}' is of a run with {what}. Repeat that run "
                    "exactly to go on with it. To start again, give another path or delete it."
                )
