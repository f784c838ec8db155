"""The saved fit: a netCDF file of groups, with a header in JSON. See docs/reference/files.md."""

import hashlib
import json
from collections.abc import Mapping
from io import BytesIO
from typing import Any, NamedTuple

import h5py
import numpy as np
import xarray as xr

from drbart._data.covariates import Codebook, Covariate
from drbart._data.training import Training
from drbart._errors import InputError
from drbart._files import PathLike, existing_file, reading, replacing
from drbart._spec.model import ModelSpec
from drbart._tables.column import Notation

FORMAT_VERSION = 2
"""The latest format. A fit is written in the earliest that can hold it."""

_GROUPS_OF_FORMAT_2 = {"warp", "tail_limits", "selection"}
_HEADER = "drbart"
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


class Saved(NamedTuple):
    model: dict[str, Any]
    codebook: Codebook
    groups: dict[str, xr.Dataset]
    notations: dict[str, Notation]


def write_fit(
    path: PathLike, model: ModelSpec, training: Training, groups: Mapping[str, xr.Dataset]
) -> None:
    contents = {name: sorted(map(str, group.data_vars)) for name, group in groups.items()}
    header: dict[str, Any] = {"format_version": _format_version(model, training, groups)}
    header |= {"model": _settings(model), "contents": contents}
    header["codebook"] = [covariate._asdict() for covariate in training.codebook]
    header["notations"] = {name: own._asdict() for name, own in training.notations.items()}
    header["sha256"] = _digest(header, groups)
    tree = xr.DataTree.from_dict({name: group.drop_encoding() for name, group in groups.items()})
    tree.attrs[_HEADER] = json.dumps(header)
    encoding = {
        f"/{name}": {
            key: {"zlib": True, "complevel": 1, "shuffle": True}
            for key, array in group.data_vars.items()
            if array.size > 64 and array.dtype.kind in "iuf"
        }
        for name, group in groups.items()
    }
    # HDF5 crashes Python if one of its writes fails, so the file is put together in memory.
    # The buffer is ours, since the memoryview that xarray would return can crash Python 3.12
    # when it is collected together with a traceback.
    tree.to_netcdf(content := BytesIO(), engine="h5netcdf", encoding=encoding)
    with replacing(path) as scratch:
        scratch.write_bytes(content.getvalue())


def _settings(model: ModelSpec) -> dict[str, Any]:
    """The model's settings, less any unused ones that the first format lacks."""
    settings = model.model_dump(mode="json", exclude={"run"})
    for owner, name in (settings, "support"), (settings, "atoms"), (settings["censoring"], "event"):
        if owner is not None and not owner[name]:
            del owner[name]
    return settings


def _format_version(model: ModelSpec, training: Training, groups: Mapping[str, xr.Dataset]) -> int:
    """The earliest format whose readers would give this fit's answers."""
    reweighted = training.weights is not None and training.copies is None
    return 2 if reweighted or _GROUPS_OF_FORMAT_2 & set(groups) else model._format_version()


def read_fit(path: PathLike) -> Saved:
    """Read the file once and whole, so that a save at the same time cannot mix two versions."""
    existing_file(path, "fit file")
    with reading(path) as stream:
        content = stream.read(len(_HDF5_SIGNATURE))
        # Any other kind of file, such as a large table, is refused below on its first bytes.
        if content == _HDF5_SIGNATURE:
            stream.seek(0)
            content = stream.read()
    try:
        header = _read_header(content, path)
        with xr.open_datatree(BytesIO(content), engine="h5netcdf", phony_dims="sort") as tree:
            groups = {name: tree[name].to_dataset().load() for name in header["contents"]}
        if header.pop("sha256") != _digest(header, groups):
            raise ValueError("its contents do not match their checksum")
        entries = ({**entry, "levels": tuple(entry["levels"])} for entry in header["codebook"])
        codebook = tuple(Covariate(**entry) for entry in entries)
        notations = {name: Notation(**own) for name, own in header.get("notations", {}).items()}
    except (InputError, MemoryError):
        raise
    except Exception as error:  # HDF5 reports damage with errors of every kind.
        raise InputError(
            f"'{path}' is damaged, or is not a saved fit ({str(error)[:120]}). "
            "Restore it from a copy, or fit the model again."
        ) from error
    # A fit that lists no atoms has none, though a model that leaves them out would look for some.
    return Saved({"atoms": [], **header["model"]}, codebook, groups, notations)


def _read_header(content: bytes, path: PathLike) -> Any:
    """Use h5py, since h5netcdf prints a traceback of its own if the file's root is damaged."""
    with h5py.File(BytesIO(content)) as root:
        if _HEADER not in root.attrs:
            raise InputError(f"'{path}' was not saved by drbart. Give a file from `fit.save`.")
        header = json.loads(root.attrs[_HEADER])
    if header["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"'{path}' is in format {header['format_version']}, and this drbart reads "
            f"formats up to {FORMAT_VERSION}. Upgrade drbart."
        )
    return header


def _digest(header: dict[str, Any], groups: Mapping[str, xr.Dataset]) -> str:
    digest = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name, variables in sorted(header["contents"].items()):
        for variable in variables:
            values = groups[name][variable].values
            if values.dtype.kind in "iuf":
                digest.update(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data)
    return digest.hexdigest()
